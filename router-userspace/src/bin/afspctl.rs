//! The afspctl binary.

use std::process::ExitCode;

use clap::Parser;
use router_userspace::ctl;

fn main() -> ExitCode {
    router_userspace::main("afspctl", ctl::run(ctl::Arguments::parse()))
}
