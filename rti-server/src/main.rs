//! The afsp-rti binary.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    cli::main("afsp-rti", rti_server::Arguments::parse().run())
}
