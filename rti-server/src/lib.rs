//! The `afsp-rti` command. It is no stable interface: what is public is for the fuzzer and the man
//! pages. `docs/guide/rti-server.md` is the manual of `serve`.

mod callbacks;
mod channel;
mod connection;
mod fault;
pub mod frame;
mod handles;
mod metrics;
pub mod modules;
mod outbox;
pub mod protobuf;
mod serve;
mod server;
mod services;
mod session;
mod status;

use std::path::PathBuf;

use afsp_rti::Module;
use anyhow::Result;
use clap::{Parser, Subcommand};

pub use self::fault::Fault;

/// An HLA RTI whose subscriptions and regions are filters in the routers.
#[derive(Parser)]
#[command(name = "afsp-rti", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve federates over the HLA 4 Federate Protocol
    Serve(Box<serve::Serve>),
    /// Translate between DIS and an RPR FOM 2 federation
    Dis(Box<rti_dis::Dis>),
    /// List the federations on a channel, and their federates
    Status(status::Status),
    /// Check that some modules make a FOM
    Check {
        /// XML of IEEE 1516-2010 or 1516-2025
        #[arg(required = true, value_name = "FOM")]
        modules: Vec<PathBuf>,
    },
}

impl Arguments {
    /// Runs the command to its end.
    pub async fn run(self) -> Result<()> {
        match self.command {
            Command::Serve(serve) => serve.run().await,
            Command::Dis(dis) => dis.run().await,
            Command::Status(status) => status.run(),
            Command::Check { modules } => {
                let modules: afsp_rti::Result<Vec<_>> = modules.iter().map(Module::load).collect();
                Module::check(&modules?)?;
                println!("the FOM is valid");
                Ok(())
            }
        }
    }
}
