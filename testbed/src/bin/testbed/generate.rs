//! `generate`: traffic for a network that is up.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use nix::ifaddrs::getifaddrs;
use testbed::dis::Scenario;
use testbed::{CHANNEL, Sender, inside_testbed};

#[derive(Args)]
pub struct Options {
    /// Where to send
    #[arg(long, value_name = "ADDR:PORT", default_value_t = CHANNEL)]
    channel: SocketAddrV4,
    /// Stop after this many datagrams
    #[arg(long, default_value_t = 100_000)]
    count: usize,
    /// Stop after this long
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Datagrams a second
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How many entities move about
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u16).range(1..))]
    entities: u16,
    /// The site in their ids
    #[arg(long, default_value_t = 1)]
    site: u16,
    /// Decides where they start and how they move
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

pub fn run(options: &Options) -> Result<()> {
    let &Options { channel, count, duration, rate, entities, site, seed } = options;
    ensure!(
        inside_testbed(),
        "this would send to a real network; run it on a node: \
         `cargo xtask testbed exec h1 -- testbed generate`"
    );
    let sender = Sender::open(own_address()?, channel)?;
    let scenario = Scenario { seed, site, entities, ..Scenario::default() };

    let (start, mut sent) = (Instant::now(), 0);
    let packets = scenario.packets().take(count).take_while(|_| start.elapsed() < duration);
    sender.send_paced(packets.inspect(|_| sent += 1), Duration::from_secs(1) / rate)?;
    println!("Sent {sent} datagrams to {channel}.");
    Ok(())
}

fn own_address() -> Result<Ipv4Addr> {
    getifaddrs()?
        .filter_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))
        .find(|address| !address.is_loopback())
        .context("this node has no IPv4 address")
}
