//! The mistakes of senders, which the kernel does not count.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use interest::Space;

use super::finding::{Finding, Level};
use crate::records::{Oddity, Reader};

/// A tally of what is odd in each channel's datagrams.
#[derive(Default)]
pub struct Survey(Vec<Subject>);

struct Subject {
    name: String,
    /// With none, any will do.
    group: Option<IpAddr>,
    port: u16,
    reader: Reader,
    datagrams: u64,
    /// How many datagrams have each, and who sent the first.
    oddities: BTreeMap<Oddity, (u64, IpAddr)>,
}

impl Survey {
    pub fn include(&mut self, name: &str, group: Option<IpAddr>, port: u16, space: &Space) {
        let (name, reader, oddities) = (name.into(), Reader::new(space), BTreeMap::new());
        self.0.push(Subject { name, group, port, reader, datagrams: 0, oddities });
    }

    /// The port alone will do to tell the channel: cells and subnets have addresses of their own,
    /// and a capture may be from another site.
    pub fn add(&mut self, source: IpAddr, destination: SocketAddr, payload: &[u8]) {
        let subjects = self.0.iter_mut().filter(|subject| subject.port == destination.port());
        let likeness = |group: Option<IpAddr>| {
            let is_of_its_kind =
                group.is_some_and(|it| it.is_multicast()) == destination.ip().is_multicast();
            (group == Some(destination.ip()), is_of_its_kind)
        };
        let Some(subject) = subjects.max_by_key(|subject| likeness(subject.group)) else { return };
        subject.datagrams += 1;
        let (records, _) = subject.reader.read(payload);
        let mut oddities: Vec<_> = records.into_iter().flat_map(|record| record.oddities).collect();
        oddities.sort_unstable();
        oddities.dedup();
        for oddity in oddities {
            subject.oddities.entry(oddity).or_insert((0, source)).0 += 1;
        }
    }

    pub fn findings(&self, is_of_capture: bool) -> Vec<Finding> {
        let mut findings = Vec::new();
        for Subject { name, datagrams, oddities, .. } in self.0.iter().filter(|it| it.datagrams > 0)
        {
            if oddities.is_empty() {
                let text = format!("nothing is odd in the datagrams that were read: {datagrams}");
                findings.push(Finding::ok("payloads", name, text));
            }
            for (oddity, (count, source)) in oddities {
                let (level, check, remedy) = advice(*oddity);
                let what = oddity.description();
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

fn advice(oddity: Oddity) -> (Level, &'static str, &'static str) {
    let bundles = "none is needed for delivery, but where another record may follow, the datagram goes to every subscriber";
    let passes = "none is needed for delivery, but such records are filtered less; check the sender and the space";
    match oddity {
        Oddity::LengthZero => (Level::Note, "length-zero", bundles),
        Oddity::LengthPastEnd => (Level::Note, "length-past-end", bundles),
        Oddity::CutOff => (Level::Note, "cut-off", passes),
        Oddity::NotANumber => (Level::Note, "not-a-number", passes),
        Oddity::Degrees => {
            let remedy = "have the sender convert to earth-centred metres; until then no `near` filter matches it";
            (Level::Fault, "degrees", remedy)
        }
    }
}
