//! A router's traffic: the periods in which the daemon samples it, and their sum by interface.

use std::sync::Arc;
use std::time::Duration;

use afsp_proto::{Port, PortSet};
use indexmap::IndexMap;
use interest::Space;
use serde::{Deserialize, Serialize};

use super::{Amount, Breakdown, Label, Lists};

/// The daemon's answer for one channel.
#[derive(Deserialize, Serialize)]
pub struct Periods {
    pub channel: String,
    /// The text of its space.
    pub space: String,
    pub periods: Vec<Arc<Period>>,
}

/// About a second of one channel.
#[derive(Deserialize, Serialize)]
pub struct Period {
    /// On the daemon's clock, which a reload does not change.
    pub start: Duration,
    pub end: Duration,
    /// Whether every packet that can be sampled was.
    pub is_exact: bool,
    /// Whether there were packets that cannot be sampled, or not whole.
    pub has_unread: bool,
    pub interfaces: Vec<Counted>,
    pub records: Vec<(Route, Label, Amount)>,
}

/// What the counters say of an interface.
#[derive(Deserialize, Serialize)]
pub struct Counted {
    pub port: u8,
    pub name: String,
    pub received: Total,
    pub sent: Total,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Total {
    pub packets: u64,
    pub bytes: u64,
}

/// Where a packet came from and went.
#[derive(Clone, Copy, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct Route {
    pub from: Option<u8>,
    /// A bit for each port that wants it.
    pub wanted: u64,
    /// The same for those that it is sent to, which under marking are more.
    pub sent: u64,
}

/// The sum of some periods of a channel.
#[derive(Default)]
pub struct Account {
    time: Duration,
    is_sampled: bool,
    has_unread: bool,
    /// What each has received and sent.
    interfaces: IndexMap<String, [Way; 2]>,
}

#[derive(Default)]
struct Way {
    total: Total,
    sampled_bytes: f64,
    breakdown: Breakdown,
}

#[derive(Serialize)]
pub struct InterfaceTraffic {
    pub channel: String,
    pub interface: String,
    pub seconds: f64,
    /// Whether the lists count every packet, or are estimated from a sample.
    pub exact: bool,
    pub received: Traffic,
    pub sent: Traffic,
}

#[derive(Serialize)]
pub struct Traffic {
    #[serde(flatten)]
    pub total: Total,
    /// Those of the bytes that are in no list.
    pub unread_bytes: u64,
    #[serde(flatten)]
    pub lists: Lists,
}

impl Account {
    /// Adds a period, for one interface or for all.
    pub fn add(&mut self, period: &Period, only: Option<&str>) {
        self.time += period.end.saturating_sub(period.start);
        self.is_sampled |= !period.is_exact;
        self.has_unread |= period.has_unread;
        for it in period.interfaces.iter().filter(|it| only.is_none_or(|name| name == it.name)) {
            let [received, sent] = self.interfaces.entry(it.name.clone()).or_default();
            received.count(it.received);
            sent.count(it.sent);
            for &(route, label, amount) in &period.records {
                if route.from == Some(it.port) {
                    received.add(label, amount.matched(route.wanted != 0));
                }
                if PortSet(route.sent).contains(Port(it.port)) {
                    sent.add(label, amount.matched(PortSet(route.wanted).contains(Port(it.port))));
                }
            }
        }
    }

    pub fn report(&self, channel: &str, space: &Space, limit: usize) -> Vec<InterfaceTraffic> {
        let traffic = |way: &Way| {
            let counted = way.total.bytes as f64;
            // The counters miss nothing, so an estimate is made to add up to them.
            let is_scaled = self.is_sampled && (!self.has_unread || way.sampled_bytes > counted);
            let scale = if is_scaled && way.sampled_bytes > 0.0 {
                counted / way.sampled_bytes
            } else {
                1.0
            };
            Traffic {
                total: way.total,
                unread_bytes: (counted - scale * way.sampled_bytes).round() as u64,
                lists: way.breakdown.lists(space, limit, scale),
            }
        };
        let row = |(name, [received, sent]): (&String, &[Way; 2])| InterfaceTraffic {
            channel: channel.into(),
            interface: name.clone(),
            seconds: self.time.as_millis() as f64 / 1000.0,
            exact: !self.is_sampled,
            received: traffic(received),
            sent: traffic(sent),
        };
        self.interfaces.iter().map(row).collect()
    }
}

impl Way {
    fn count(&mut self, more: Total) {
        self.total.packets += more.packets;
        self.total.bytes += more.bytes;
    }

    fn add(&mut self, label: Label, amount: Amount) {
        self.sampled_bytes += amount.bytes;
        self.breakdown.add(label, amount);
    }
}
