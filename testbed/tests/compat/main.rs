//! What later releases keep. These tests need root.
//!
//! Those that are not ignored hold this build to the files in `released`. `cargo xtask compat`
//! holds the release to them too, and runs the two builds together.

#[path = "../product/support/mod.rs"]
#[allow(unused, reason = "another binary uses the rest")]
mod support;

mod builds;
mod listing;
mod site;

mod c_interface;
mod files;
mod flags;
mod mixed;
mod reports;
mod rust_interface;
mod upgrade;
mod vectors;
