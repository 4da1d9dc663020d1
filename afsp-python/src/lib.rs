//! `afsp._native`, the private module under the Python package in `afsp/`, whose types are in
//! `afsp/_native.pyi`. No thread of the library ever takes the GIL.

mod arguments;
mod call;
mod capture;
mod discovery;
mod errors;
mod events;
mod loopback;
mod member;
mod owned;
mod pool;
mod rti;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        call::{Call, Waker},
        capture::Capture,
        discovery::{Advertisement, Client, Monitor},
        loopback::lone_loopback,
        member::Member,
        pool::{Entities, Host, geocentric},
        rti::Rti,
    };

    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "Python's name for it")]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
