//! The afsp-connect binary, for systems where afspctl does not build.

use std::process::ExitCode;

use clap::Parser;

/// Gives the simulators here an exercise on a UDP port, through a distributor.
#[derive(Parser)]
#[command(name = "afsp-connect", version)]
struct Arguments {
    #[command(flatten)]
    connect: connect::Connect,
}

fn main() -> ExitCode {
    cli::main("afsp-connect", Arguments::parse().connect.run())
}
