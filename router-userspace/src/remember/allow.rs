//! The links whose `allow` stops a datagram that the kernel has forwarded to them.

use std::sync::Arc;

use afsp_proto::{ChannelId, PortSet};
use router_common::walk::WalkStep;
use router_links::settings::Settings;

use crate::records::Decoder;

/// The `allow` filters of one channel.
pub struct Allow {
    channel: ChannelId,
    links: Arc<Settings>,
    /// The ports that have one.
    ports: PortSet,
    decoder: Decoder,
}

impl Allow {
    pub fn new(channel: ChannelId, links: &Arc<Settings>) -> Self {
        let bounded = links.links.iter().filter(|link| link.allow.is_some());
        let ports = bounded.flat_map(|link| &link.ports).map(|(port, _)| *port).collect();
        let decoder = Decoder::new(&links.channels[channel.0].space);
        Self { channel, links: links.clone(), ports, decoder }
    }

    /// Those of `ports` that a payload may leave by.
    pub fn passes(&self, ports: PortSet, payload: &[u8]) -> PortSet {
        if (ports & self.ports).is_empty() {
            return ports;
        }
        let (records, end) = self.decoder.read(payload);
        let keys = || {
            let records = records.iter().filter(|record| !record.is_companion);
            (end == WalkStep::End).then(|| records.map(|it| |n| *it.keys.get(usize::from(n))?))
        };
        let allows =
            |port: &_| self.links.link_of(*port).is_none_or(|it| it.allows(self.channel, keys()));
        ports.iter().filter(allows).collect()
    }
}
