//! `demo`: the product at work, judged by real packets.

mod cast;
mod report;

use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Result, ensure};
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Network, Receiver, Tally, Topology};

use self::cast::Role;
use self::report::{Delivery, Load};

/// How long the hosts send for.
const PLAYING_TIME: Duration = Duration::from_secs(5);
/// The IPv4 and UDP headers.
const HEADERS: usize = 28;
const MTU: u16 = 1500;

pub fn run(capture: Option<&Path>) -> Result<()> {
    let roles = capture.map_or_else(|| Ok(cast::generated()), cast::replaying)?;

    println!("Starting three routers and five hosts:\n\n{}", report::MAP);
    let network = Network::build(Topology::load("chain")?.with_mtu(MTU).bridged())?;
    let outcome = perform(&network, &roles);
    if outcome.is_err() {
        eprint!("{}", network.logs());
    }
    outcome
}

fn perform(network: &Network, roles: &[Role]) -> Result<()> {
    let taps = network.links().map(|link| link.tap()).collect::<Result<Vec<_>>>()?;
    network.start_routers(&Config::default())?;
    network.wait_until_settled()?;

    let mut listeners = Vec::new();
    for role in roles {
        if let Some(filter) = &role.filter {
            // In this order, because a join without a subscription asks for everything.
            let host = network.node(role.host);
            listeners.push((role, filter, host.subscribe(filter)?, host.receiver(CHANNEL)?));
        }
    }

    let total: usize = roles.iter().map(|role| role.packets.len()).sum();
    println!("Every subscription is in force. Sending {total} datagrams in {PLAYING_TIME:?}.\n");
    play(network, roles)?;

    let mut deliveries = Vec::new();
    for (role, filter, _, receiver) in &listeners {
        let others = roles.iter().filter(|other| other.host != role.host);
        let wanted = filter.select(others.flat_map(|other| &other.packets));
        let (tally, fragmented) = judge(&wanted, receiver);
        deliveries.push(Delivery { host: role.host, filter, tally, fragmented });
    }
    let frames: Vec<_> = taps.iter().map(|tap| tap.take()).collect();
    // Plain multicast would carry all that the hosts sent over each link of this tree, once.
    let from_hosts = frames.iter().flatten().filter(|f| !network.node(&f.interface).is_router());
    let flood = Load::of(from_hosts);
    let loads: Vec<_> = network
        .links()
        .zip(&frames)
        .map(|(link, frames)| (link.name(), Load::of(frames)))
        .collect();

    report::print_hosts(&deliveries);
    report::print_links(&loads, flood);
    let missed: usize = deliveries.iter().map(|delivery| delivery.tally.missed).sum();
    ensure!(missed == 0, "{missed} wanted datagrams were not delivered");
    println!("Every host got all that it asked for.");
    Ok(())
}

/// Has all hosts send at once.
fn play(network: &Network, roles: &[Role]) -> Result<()> {
    let send = |role: &Role| {
        let gap = PLAYING_TIME.div_f64(role.packets.len().max(1) as f64);
        network.node(role.host).sender(CHANNEL)?.send_paced(&role.packets, gap)
    };
    thread::scope(|scope| {
        let players: Vec<_> = roles.iter().map(|role| scope.spawn(|| send(role))).collect();
        players.into_iter().try_for_each(|p| p.join().unwrap_or_else(|e| panic::resume_unwind(e)))
    })
}

/// A host's tally, and how many of its unwanted datagrams came in fragments.
fn judge(wanted: &[&Packet], receiver: &Receiver) -> (Tally, usize) {
    let received = receiver.settle(wanted.len());
    let large = received.iter().filter(|payload| HEADERS + payload.len() > MTU.into());
    (Tally::of(wanted, &received), Tally::of(wanted, large).unwanted)
}
