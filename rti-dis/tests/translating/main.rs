//! Translators between simulators and federates, all through distributors on loopback.

/// One test that runs some functions at once, each on a thread of its name. They mostly wait to join,
/// and the harness would run only one for each core.
macro_rules! scenarios {
    ($($name:ident,)*) => {
        #[test]
        fn scenarios() {
            std::thread::scope(|scope| {
                $(std::thread::Builder::new().name(stringify!($name).into()).spawn_scoped(scope, $name).unwrap();)*
            });
        }
    };
}

mod fom;
mod from_dis;
mod from_hla;
mod pdus;
mod rig;
mod round_trip;
mod side_by_side;
