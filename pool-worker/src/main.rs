//! The afsp-pool binary.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    cli::main("afsp-pool", pool_worker::Arguments::parse().run())
}
