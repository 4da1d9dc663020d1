//! The command line of afspd.

use std::net::SocketAddr;
use std::path::PathBuf;

use afsp_proto::NodeId;
use afsp_proto::router::Router;
use anyhow::Result;
use clap::Parser;
use tracing::warn;

use super::log;
use crate::config::{self, Config};

/// A router that filters multicast by its content.
#[derive(Parser)]
#[command(name = "afspd", version)]
pub struct Arguments {
    /// The config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Serve the live page, on loopback unless an address is given
    #[arg(long, value_name = "ADDR:PORT", value_parser = config::parse_page)]
    #[arg(num_args = 0..=1, default_missing_value = config::PAGE)]
    page: Option<SocketAddr>,
    /// How to write the log
    #[arg(long, value_enum, default_value = "text")]
    pub(super) log_format: log::Format,
    /// Log debug messages, including a line from the kernel for every packet, which is slow
    #[arg(long)]
    pub(super) debug: bool,
}

impl Arguments {
    /// Reads the config, and checks all that can be checked without the kernel.
    pub(super) fn read_config(&self) -> Result<Config> {
        let mut config = Config::load(&self.config)?;
        Router::new(NodeId(0), config.router.clone())?;
        for warning in &config.warnings {
            // One line for each event: the rest shows the place, which the first line names.
            let text = warning.to_string();
            warn!(event = "filter-warning", "{}", text.lines().next().unwrap_or_default());
        }
        config.page = self.page.or(config.page);
        Ok(config)
    }
}
