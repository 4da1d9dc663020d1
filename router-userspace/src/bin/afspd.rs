//! The afspd binary.

use std::process::ExitCode;

use clap::Parser;
use router_userspace::daemon;

fn main() -> ExitCode {
    router_userspace::main("afspd", daemon::run(daemon::Arguments::parse()))
}
