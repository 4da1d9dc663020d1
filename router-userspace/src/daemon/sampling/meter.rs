//! Summing a channel's samples in periods, each with what the counters say of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::router::Mode;
use afsp_proto::{ChannelId, Port};
use anyhow::Result;
use foldhash::HashMap;
use interest::Space;
use router_common::counters::{Counter, Counters};
use router_common::maps::{Channel, PacketSample};

use super::payload;
use crate::breakdown::traffic::{Counted, Period, Route, Total};
use crate::breakdown::{Amount, Label, Labeller};
use crate::daemon::Daemon;
use crate::dataplane::{self, Plan};

/// How long periods are kept.
const HISTORY: Duration = Duration::from_secs(10);
/// The most routes and labels in one period. Further records go unlabelled.
const SUMS: usize = 1 << 15;
/// Packets that are counted but not sampled.
const UNREAD: [Counter; 4] =
    [Counter::Fragment, Counter::Batch, Counter::Malformed, Counter::Replayed];

/// A channel's counters on each interface, at one time.
pub struct Reading {
    time: Duration,
    interfaces: Vec<(Port, String, Counters)>,
}

impl Reading {
    pub(super) fn take(daemon: &Daemon, channel: ChannelId) -> Result<Self> {
        let read = |(port, name): (Port, &str)| {
            Ok((port, name.into(), daemon.dataplane.counters.get(channel, port)?))
        };
        let interfaces = daemon.interfaces.names().map(read).collect::<Result<_>>()?;
        Ok(Self { time: dataplane::now(), interfaces })
    }
}

pub struct Meter {
    labeller: Labeller,
    mode: Mode,
    /// The bytes of a packet's IP and UDP headers.
    headers: u32,
    periods: VecDeque<Arc<Period>>,
    /// The rest is of the period that has yet to end.
    start: Reading,
    sums: HashMap<(Route, Label), Amount>,
    is_exact: bool,
    has_cut_samples: bool,
}

impl Meter {
    pub(super) fn new(plan: &Plan, channel: ChannelId, start: Reading) -> Self {
        let channel = &plan.channels[channel.0];
        Self {
            labeller: Labeller::new(&channel.space),
            mode: plan.mode,
            headers: if channel.address.is_ipv4() { 28 } else { 48 },
            periods: VecDeque::new(),
            start,
            sums: HashMap::default(),
            is_exact: true,
            has_cut_samples: false,
        }
    }

    pub fn space(&self) -> &Space {
        &self.labeller.space
    }

    /// The periods that have ended after a time.
    pub fn since(&self, time: Duration) -> Vec<Arc<Period>> {
        self.periods.iter().filter(|period| period.end > time).cloned().collect()
    }

    pub(super) fn start(&self) -> Duration {
        self.start.time
    }

    pub(super) fn note_loss(&mut self) {
        self.is_exact = false;
    }

    /// Adds a sample that was taken of `share` of the packets.
    pub(super) fn add(&mut self, sample: &PacketSample, channel: &Channel, share: f64) {
        let (route, mut headers) = (self.route(sample, channel), self.headers);
        self.has_cut_samples |= payload(sample).len() == PacketSample::SNAP_LENGTH;
        for (mut label, bytes) in self.labeller.split(payload(sample)) {
            if self.sums.len() >= SUMS && !self.sums.contains_key(&(route, label)) {
                (label, self.is_exact) = (Label::default(), false);
            }
            let amount = Amount::record(bytes + std::mem::take(&mut headers));
            *self.sums.entry((route, label)).or_default() += amount * share.recip();
        }
    }

    fn route(&self, sample: &PacketSample, channel: &Channel) -> Route {
        let (port, wanted) = (sample.port as u8, sample.passed);
        let is_egress = sample.port & PacketSample::EGRESS != 0;
        let sent = match self.mode {
            _ if channel.marking.get() == 0 => wanted,
            Mode::Router => channel.subscribers(1 << port).unwrap_or(0),
            _ if is_egress => 1 << port,
            _ => 1 << Mode::LOCAL.0,
        };
        Route { from: (!is_egress).then_some(port), wanted, sent }
    }

    pub(super) fn end_period(&mut self, end: Reading, share: f64) {
        let mut has_unread = std::mem::take(&mut self.has_cut_samples);
        let change = |port: Port, counter: Counter| {
            let [old, new] = [&self.start, &end].map(|reading| {
                reading.interfaces.iter().find(|it| it.0 == port).map(|it| it.2.get(counter))
            });
            old.zip(new).map_or(0, |(old, new)| new.saturating_sub(old))
        };
        let total = |port, packets, bytes| Total {
            packets: change(port, packets),
            bytes: change(port, bytes),
        };
        let counted = |&(port, ref name, _): &(Port, String, Counters)| {
            has_unread |= UNREAD.iter().any(|&counter| change(port, counter) > 0);
            // A filter counts an arrival at the port that it guards, and sees no other.
            let arrivals = match self.mode {
                Mode::Router => Some(port),
                Mode::Host if port != Mode::LOCAL => Some(Mode::LOCAL),
                _ => None,
            };
            let received = |port| total(port, Counter::Received, Counter::ReceivedBytes);
            Counted {
                port: port.0,
                name: name.clone(),
                received: arrivals.map(received).unwrap_or_default(),
                sent: total(port, Counter::Sent, Counter::SentBytes),
            }
        };
        let interfaces = end.interfaces.iter().map(counted).collect();
        self.periods.retain(|period| period.start + HISTORY > end.time);
        self.periods.push_back(Arc::new(Period {
            start: self.start.time,
            end: end.time,
            is_exact: self.is_exact,
            has_unread,
            interfaces,
            records: self.sums.drain().map(|((route, label), sum)| (route, label, sum)).collect(),
        }));
        (self.start, self.is_exact) = (end, share == 1.0);
    }
}
