//! Gives the shared library its soname.

/// Its number goes up only when programs built against an earlier header would break.
/// `install.sh` has it too.
const SONAME: &str = "libafsp.so.1";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{SONAME}");
    }
}
