//! The counters by channel and interface name, for afspctl, the metrics and the page.

use afsp_proto::{ChannelId, Port};
use anyhow::Result;
use router_common::counters::Counter;

use super::Daemon;
use crate::control::Counters;
use crate::dataplane::CounterMap;

/// The counters of some channels on every interface, to be read on any thread.
pub struct CounterRows {
    map: CounterMap,
    pub channels: Vec<(ChannelId, String)>,
    interfaces: Vec<(Port, String)>,
}

impl CounterRows {
    /// Makes a `row` of each channel's name, each interface's, and their counters.
    pub fn read<T>(
        &self,
        row: impl Fn(&str, &str, router_common::counters::Counters) -> T,
    ) -> Result<Vec<T>> {
        let pairs = self.channels.iter().flat_map(|a| self.interfaces.iter().map(move |b| (a, b)));
        let read = |((number, channel), (port, interface)): (&(_, String), &(_, String))| {
            Ok(row(channel, interface, self.map.get(*number, *port)?))
        };
        pairs.map(read).collect()
    }

    pub fn report(&self) -> Result<Vec<Counters>> {
        self.report_from(0)
    }

    /// On a large router, the zeros would take tens of megabytes.
    pub fn report_nonzero(&self) -> Result<Vec<Counters>> {
        self.report_from(1)
    }

    fn report_from(&self, least: u64) -> Result<Vec<Counters>> {
        self.read(|channel, interface, counters| Counters {
            channel: channel.into(),
            interface: interface.into(),
            counts: Counter::ALL
                .iter()
                .filter(|&&it| counters.get(it) >= least)
                .map(|&it| (it.name().into(), counters.get(it)))
                .collect(),
        })
    }
}

impl Daemon {
    pub(super) fn counters(&self) -> CounterRows {
        let channels = self.router.summary().channels.into_iter().map(|it| it.name);
        CounterRows {
            map: self.dataplane.counters.clone(),
            channels: ChannelId::all().zip(channels).collect(),
            interfaces: self.interfaces.names().map(|(port, name)| (port, name.into())).collect(),
        }
    }
}
