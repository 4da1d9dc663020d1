//! What the command-line programs share. It builds on any system, and is no stable interface.

mod address;
pub mod metrics;
pub mod options;
mod signals;

use std::io;
use std::process::ExitCode;

pub use self::address::{check_group, parse_channel};
pub use self::signals::{Hangups, stop_signal};

/// Runs a program to its end, and reports an error as one message.
pub fn main(name: &str, program: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(program);
        // A job may have long to run, and a successor must start within the lease.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of standard output has exited, as `head` does.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{name}: {error:#}");
            ExitCode::FAILURE
        }
    }
}
