//! `demo`: the product at work, judged by real packets.

mod cast;
pub mod pool;
mod report;
pub mod rti;
pub mod sites;
mod watch;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Result, ensure};
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Network, PATIENCE, Process, Receiver, Tally, Topology, wait_for};

use self::cast::{Role, SIGHT, UNMODIFIED, Wish};
use self::report::{Delivery, Load};

/// How long the hosts send for.
const PLAYING_TIME: Duration = Duration::from_secs(5);
/// The IPv4 and UDP headers.
const HEADERS: usize = 28;
const MTU: u16 = 1500;

pub fn run(capture: Option<&Path>, watch: Option<SocketAddr>) -> Result<()> {
    let pages = watch.map(watch::Pages::open).transpose()?;
    let roles = capture.map_or_else(|| Ok(cast::generated()), cast::replaying)?;

    println!("Starting three routers and six hosts:\n\n{}", report::MAP);
    let network =
        Network::build(include_str!("topology.toml").parse::<Topology>()?.with_mtu(MTU).bridged())?;
    let outcome = perform(&network, &roles, pages.is_some())
        .and_then(|_subscriptions| pages.map_or(Ok(()), |pages| pages.show(&network, &roles)));
    if outcome.is_err() {
        eprint!("{}", network.logs());
    }
    outcome
}

/// Gives the subscriptions.
fn perform(network: &Network, roles: &[Role], is_watched: bool) -> Result<Vec<Process>> {
    let taps = network.links().map(|link| link.tap()).collect::<Result<Vec<_>>>()?;
    let follow = format!(
        "[[follow]]\nchannel = 'exercise'\ninterface = '{UNMODIFIED}'\nradius = '{SIGHT}m'"
    );
    for router in network.routers() {
        let config = Config::default().append(if router.name() == "r2" { &follow } else { "" });
        router.launch(&if is_watched { watch::configure(config, router) } else { config })?;
    }
    network.wait_until_settled()?;

    // The others would hear the followed entity, so it comes first.
    let mut listeners = Vec::new();
    for role in roles.iter().rev() {
        let (host, Some(filter)) = (network.node(role.host), role.wish.filter()) else { continue };
        let subscription = match &role.wish {
            Wish::Follow(entity) => publish(network, entity).map(|()| None)?,
            _ => Some(host.subscribe(&filter)?),
        };
        // Not before, because a join without a subscription asks for everything.
        listeners.insert(0, (role, filter, subscription, host.receiver(CHANNEL)?));
    }

    let total: usize = roles.iter().map(|role| role.packets.len()).sum();
    println!("Every subscription is in force. Sending {total} datagrams in {PLAYING_TIME:?}.\n");
    play(network, roles)?;

    let mut deliveries = Vec::new();
    for (role, filter, _, receiver) in &listeners {
        let others = roles.iter().filter(|other| other.host != role.host);
        let wanted = filter.select(others.flat_map(|other| &other.packets));
        let (tally, fragmented) = judge(&wanted, receiver);
        deliveries.push(Delivery { role, tally, fragmented });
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
    Ok(listeners.into_iter().filter_map(|(_, _, subscription, _)| subscription).collect())
}

/// Has the unmodified host send its entity, and waits until its router follows that.
fn publish(network: &Network, entity: &Packet) -> Result<()> {
    network.node(UNMODIFIED).sender(CHANNEL)?.send(entity)?;
    wait_for("the entity to be followed", PATIENCE, || {
        Ok((network.node("r2").query(&["show", "entities"])?[0]["count"] == 1).then_some(()))
    })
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
