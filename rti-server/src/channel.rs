//! The options that say how to reach a federation's channel.

use std::net::SocketAddr;

use afsp::{Auth, Options};
use clap::Args;
use cli::options::ClientOptions;

#[derive(Args)]
pub struct ChannelOptions {
    /// The multicast group and UDP port that all federates share
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    #[arg(default_value = "239.255.15.16:15164")]
    pub channel: SocketAddr,
    #[command(flatten)]
    pub access: ClientOptions,
    /// Use a distributor, and no multicast. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]", conflicts_with = "interface")]
    distributor: Vec<String>,
    /// Use the nearest distributor that has this qualifier, or any
    #[arg(long, value_name = "QUALIFIER", num_args = 0..=1, default_missing_value = "")]
    #[arg(conflicts_with = "interface")]
    discover: Option<String>,
}

impl ChannelOptions {
    pub fn with(&self, auth: Auth) -> Options {
        let options = Options::new(self.channel, auth);
        let options = self.access.interface.iter().fold(options, Options::interface);
        let options = self.distributor.iter().fold(options, Options::distributor);
        self.discover.iter().fold(options, Options::discover_distributor)
    }
}
