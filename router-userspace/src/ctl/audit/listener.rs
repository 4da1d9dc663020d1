//! Auditing on a host, with an ordinary UDP socket.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use interest::{Filter, Space};
use router_common::counters::{Counter, Counters};
use router_common::maps::MARK;
use router_common::search::Outcome;
use router_index::Matcher;

use super::report::{Classes, Report, Row};
use crate::ctl::receiver::Receiver;

/// Senders that get a row of their own.
const SENDERS: usize = 1000;

pub struct Listener {
    receiver: Receiver,
    matcher: Matcher,
    /// `None` has the senders past the limit.
    senders: BTreeMap<Option<IpAddr>, Counters>,
}

impl Listener {
    pub fn open(
        channel: SocketAddr,
        only: Option<&str>,
        space: Space,
        filter: Filter,
    ) -> Result<Self> {
        Ok(Self {
            receiver: Receiver::open(channel, only)?,
            matcher: Matcher::new(space, filter)?,
            senders: BTreeMap::new(),
        })
    }

    /// Waits for datagrams, and counts them.
    pub async fn receive(&mut self) -> Result<()> {
        self.receiver.readable().await;
        Ok(self.drain()?)
    }

    fn drain(&mut self) -> io::Result<()> {
        for (datagram, traffic_class) in self.receiver.drain()? {
            let from = datagram.source.ip();
            if !self.receiver.own.contains(&from) {
                self.count(Some(from), &datagram.payload, traffic_class >> 2 == MARK);
            }
        }
        Ok(())
    }

    fn count(&mut self, from: Option<IpAddr>, payload: &[u8], is_marked: bool) {
        let size = payload.len();
        let has_room = self.senders.len() < SENDERS || self.senders.contains_key(&from);
        let counters = self.senders.entry(from.filter(|_| has_room)).or_default();
        counters.add(Counter::ReceivedBytes, size as u64);
        counters.add(Counter::MarkedBytes, if is_marked { size as u64 } else { 0 });
        let class = match self.matcher.matches(payload) {
            (is_wanted, Outcome::Exact) => Counter::class(is_wanted, is_marked),
            _ => Counter::TooManyRecords,
        };
        counters.add(class, 1);
    }

    pub fn report(&mut self) -> Result<Report> {
        self.drain()?;
        let row = |(from, counters): (&Option<IpAddr>, &Counters)| Row {
            name: from.map_or("others".into(), |from| from.to_string()),
            classes: Classes::from_fn(|class| counters.get(class)),
            bytes: counters.get(Counter::ReceivedBytes),
            marked_bytes: counters.get(Counter::MarkedBytes),
        };
        let mut report = Report::new(["Sender", "Payload"], self.senders.iter().map(row).collect());
        let unread: u64 = self.senders.values().map(|it| it.get(Counter::TooManyRecords)).sum();
        let missed = self.receiver.missed();
        let has_marks = report.total.nwnr + report.total.wnr > 0;
        let remarks = [
            (
                self.senders.is_empty(),
                "Nothing has arrived. Does anyone on this link subscribe?".into(),
            ),
            (
                !self.senders.is_empty() && !has_marks,
                "No packet had a mark. Unless marking is on, losses cannot be seen.".into(),
            ),
            (
                unread > 0,
                format!("Not classified, because they cannot be read to their end: {unread}."),
            ),
            (missed > 0, format!("Missed, because they came too fast: {missed}.")),
        ];
        report
            .remarks
            .extend(remarks.into_iter().filter_map(|(holds, text)| holds.then_some(text)));
        Ok(report)
    }
}
