//! Test data that is not part of the repository.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// The file `name` in `../shared/captures`, beside the workspace. If it is absent, this says that
/// the test is skipped, and the caller should return.
///
/// # Panics
///
/// If it is absent while the environment variable `CI` is set: there, no test may be skipped.
pub fn shared_capture(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures").join(name);
    if path.is_file() {
        return Some(path);
    }
    assert!(env::var_os("CI").is_none(), "{} is absent, and CI skips no test", path.display());
    // Not `eprintln!`, whose output is hidden when a test passes.
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let _ = writeln!(io::stderr(), "SKIPPED {test}: {} is absent", path.display());
    None
}
