//! `remember`: a new interest is sent the last record of each entity that it covers.

mod addresses;
mod histories;
mod interests;
mod operations;
mod outdated;

use std::ops::Range;

use anyhow::Result;
use testbed::dis::{Field, Filter, Packet};
use testbed::{CHANNEL, Config, Network, Node, Process, Receiver};

use crate::support::*;

/// `key` is the value of `remember`. Joins do not count, so a host can listen before it asks.
fn config_with(key: &str) -> Config {
    Config::default().every_interface("trust-joins = false").append(format!("remember = {key}"))
}

fn config() -> Config {
    config_with("true")
}

#[derive(Clone, Copy, Default)]
struct Entity {
    id: u32,
    x: f64,
    speed: f32,
    is_deactivated: bool,
    /// Its timestamp.
    serial: u32,
}

impl Entity {
    fn at(id: u32, x: impl Into<f64>) -> Self {
        Self { id, x: x.into(), ..Self::default() }
    }

    /// An Entity State PDU.
    fn state(self) -> Packet {
        self.pdu(1, 144, [36, 48, 84])
    }

    /// An Entity State Update PDU.
    fn update(self) -> Packet {
        self.pdu(67, 72, [20, 32, 68])
    }

    fn pdu(self, kind: u8, length: u8, [velocity, position, appearance]: [usize; 3]) -> Packet {
        let mut bytes = vec![0; length.into()];
        (bytes[0], bytes[1], bytes[2], bytes[9], bytes[18]) = (7, 1, kind, length, 1);
        let mut put = |at: usize, value: &[u8]| bytes[at..at + value.len()].copy_from_slice(value);
        put(4, &self.serial.to_be_bytes());
        put(14, &self.id.to_be_bytes());
        put(velocity, &self.speed.to_be_bytes());
        put(position, &self.x.to_be_bytes());
        put(appearance, &(u32::from(self.is_deactivated) << 23).to_be_bytes());
        Packet::read(bytes)
    }
}

/// Each is at the x that is its id.
fn parked(ids: Range<u32>) -> Vec<Packet> {
    ids.map(|id| Entity::at(id, id).state()).collect()
}

/// The filter for some of [`parked`].
fn region(ids: Range<u32>) -> Filter {
    Filter::within(Field::X, ids.start, ids.end - 1)
}

fn wait_for_entities(router: Node, count: usize) -> Result<()> {
    eventually(&format!("{} to remember {count} entities", router.name()), || {
        Ok(router.status()?["remembered"][0]["entities"] == count)
    })
}

/// Has `h1` publish [`parked`] entities from 0 on, and waits until `r1` has them.
fn park(network: &Network, count: u32) -> Result<()> {
    network.node("h1").sender(CHANNEL)?.send_bursts(parked(0..count))?;
    wait_for_entities(network.node("r1"), count as usize)
}

/// Listens, and then subscribes.
fn watch(host: Node, filter: &Filter) -> Result<(Receiver, Process)> {
    Ok((host.receiver(CHANNEL)?, host.subscribe(filter)?))
}

/// Subscribes to a region, and checks that just its [`parked`] entities arrive, once.
#[track_caller]
fn assert_gets(host: Node, ids: Range<u32>) -> Result<(Receiver, Process)> {
    let (receiver, process) = watch(host, &region(ids.clone()))?;
    assert_receives(&receiver, parked(ids));
    Ok((receiver, process))
}

#[track_caller]
fn assert_silent(receiver: &Receiver) {
    assert_eq!(receiver.settle(0).len(), 0);
}
