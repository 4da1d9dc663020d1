//! The `afsp-pool` command. `docs/guide/pool.md` describes it. This library is no stable interface.

mod status;
mod worker;

use std::net::SocketAddr;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use cli::options::ClientOptions;

/// Shares the work of making one simulator's picture of a DIS exercise.
#[derive(Parser)]
#[command(name = "afsp-pool", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Take a share of a pool's entities, until stopped
    Worker(worker::Work),
    /// List a pool's workers, and say what is wrong
    Status(status::Status),
}

impl Arguments {
    /// Runs the command to its end.
    pub async fn run(self) -> Result<()> {
        match self.command {
            Command::Worker(work) => work.run().await,
            Command::Status(status) => status.run(),
        }
    }
}

#[derive(Args)]
#[command(mut_arg("interface", |it| it.help("Use the channels on this interface")))]
struct PoolOptions {
    /// The pool's name, which its workers and its host share
    #[arg(long, value_name = "NAME")]
    pool: String,
    /// The multicast group and UDP port on which they talk
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    #[arg(default_value_t = afsp_pool::POOL_CHANNEL)]
    pool_channel: SocketAddr,
    #[command(flatten)]
    access: ClientOptions,
    /// Use a distributor, and no multicast. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]", conflicts_with = "interface")]
    distributor: Vec<String>,
}

impl PoolOptions {
    fn reach(&self, channel: SocketAddr) -> Result<afsp::Options> {
        let options = afsp::Options::new(channel, self.access.auth()?);
        let options = self.access.interface.iter().fold(options, afsp::Options::interface);
        Ok(self.distributor.iter().fold(options, afsp::Options::distributor))
    }
}
