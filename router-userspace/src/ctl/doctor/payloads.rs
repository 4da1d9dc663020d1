//! Checks of payloads for senders' mistakes, which the kernel does not count.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use interest::Space;

use super::finding::{Finding, Level};
use crate::records::{Anomaly, Decoder};

/// The anomalies in each channel's datagrams.
#[derive(Default)]
pub struct PayloadStats(Vec<ChannelStats>);

struct ChannelStats {
    name: String,
    /// Groups and UDP ports. `None` matches any group.
    addresses: Vec<(Option<IpAddr>, u16)>,
    decoder: Decoder,
    datagrams: u64,
    /// How many datagrams have each, and who sent the first.
    anomalies: BTreeMap<Anomaly, (u64, IpAddr)>,
}

impl PayloadStats {
    pub fn include(&mut self, name: &str, group: Option<IpAddr>, port: u16, space: &Space) {
        let (name, decoder, anomalies) = (name.into(), Decoder::new(space), BTreeMap::new());
        let addresses = vec![(group, port)];
        self.0.push(ChannelStats { name, addresses, decoder, datagrams: 0, anomalies });
    }

    /// Gives the last channel another address.
    pub fn add_address(&mut self, address: SocketAddr) {
        if let Some(channel) = self.0.last_mut() {
            channel.addresses.push((Some(address.ip()), address.port()));
        }
    }

    /// Finds the channel by UDP port first: cells and subnets have addresses of their own, and a
    /// capture may be from another site.
    pub fn add(&mut self, source: IpAddr, destination: SocketAddr, payload: &[u8]) {
        let similarity = |group: Option<IpAddr>| {
            let is_of_its_kind =
                group.is_some_and(|it| it.is_multicast()) == destination.ip().is_multicast();
            (group == Some(destination.ip()), is_of_its_kind)
        };
        let channels = self.0.iter_mut().filter_map(|channel| {
            let at_port = channel.addresses.iter().filter(|(_, port)| *port == destination.port());
            Some((at_port.map(|(group, _)| similarity(*group)).max()?, channel))
        });
        let Some((_, channel)) = channels.max_by_key(|(similarity, _)| *similarity) else {
            return;
        };
        channel.datagrams += 1;
        let (records, _) = channel.decoder.read(payload);
        let mut anomalies: Vec<_> =
            records.into_iter().flat_map(|record| record.anomalies).collect();
        anomalies.sort_unstable();
        anomalies.dedup();
        for anomaly in anomalies {
            channel.anomalies.entry(anomaly).or_insert((0, source)).0 += 1;
        }
    }

    pub fn findings(&self, is_of_capture: bool) -> Vec<Finding> {
        let mut findings = Vec::new();
        for ChannelStats { name, datagrams, anomalies, .. } in
            self.0.iter().filter(|it| it.datagrams > 0)
        {
            if anomalies.is_empty() {
                let text = format!("no anomaly in the datagrams that were read: {datagrams}");
                findings.push(Finding::ok("payloads", name, text));
            }
            for (anomaly, (count, source)) in anomalies {
                let (level, check, remedy) = advice(*anomaly);
                let what = anomaly.description();
                let text = format!(
                    "in {count} of {datagrams} datagrams, the first from {source}, a record {what}"
                );
                findings.push(Finding::note(check, name, text, remedy).at(level));
            }
        }
        if findings.is_empty() && is_of_capture {
            let text = "it has no datagram to the UDP port of a channel";
            findings.push(Finding::note("payloads", "capture", text, "name the port with --port"));
        }
        findings
    }
}

fn advice(anomaly: Anomaly) -> (Level, &'static str, &'static str) {
    let bundles = "none is needed for delivery, but where another record may follow, the datagram goes to every subscriber";
    let passes = "none is needed for delivery, but such records are filtered less; check the sender and the space";
    match anomaly {
        Anomaly::LengthZero => (Level::Note, "length-zero", bundles),
        Anomaly::LengthPastEnd => (Level::Note, "length-past-end", bundles),
        Anomaly::CutOff => (Level::Note, "cut-off", passes),
        Anomaly::NotANumber => (Level::Note, "not-a-number", passes),
        Anomaly::Degrees => {
            let remedy = "have the sender convert to earth-centred metres; until then no `near` filter matches it";
            (Level::Fault, "degrees", remedy)
        }
    }
}
