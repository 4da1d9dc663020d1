//! Who queries on a link, when, and in which version (RFC 9776, 6.6.2, 7.3.1 and 8).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::wire::{Query, Version};

/// The usual time between general queries.
const QUERY_INTERVAL: Duration = Duration::from_secs(125);
pub const ROBUSTNESS: u8 = 2;
const RESPONSE: Duration = Duration::from_secs(10);
/// The response time of urgent queries, and the time between them.
pub const BRIEF: Duration = Duration::from_secs(1);

/// A querier's timer values.
#[derive(Clone, Copy)]
pub struct Timers {
    pub robustness: u8,
    pub interval: Duration,
    response: Duration,
}

impl Timers {
    const OWN: Self = Self { robustness: ROBUSTNESS, interval: QUERY_INTERVAL, response: RESPONSE };

    fn of(query: &Query) -> Self {
        Self {
            robustness: query.robustness.max(ROBUSTNESS),
            interval: if query.interval.is_zero() { QUERY_INTERVAL } else { query.interval },
            // A querier may hurry its first queries, and allow the usual time later.
            response: query.response.max(RESPONSE),
        }
    }

    /// The Group Membership Interval.
    pub fn lifetime(self) -> Duration {
        self.interval * self.robustness.into() + 2 * self.response
    }

    /// The Other Querier Present Interval.
    fn other_querier_interval(self) -> Duration {
        self.interval * self.robustness.into() + self.response / 2
    }
}

struct OtherQuerier {
    address: IpAddr,
    timers: Timers,
    until: Instant,
}

pub struct Querier {
    pub address: IpAddr,
    stands: bool,
    other_querier: Option<OtherQuerier>,
    /// The oldest version that some router queries in, and until when that is assumed.
    older: Option<(Version, Instant)>,
    due: Instant,
    /// When one more query would not be too soon.
    rested: Instant,
    /// The queries since it started or took over.
    sent: u8,
}

impl Querier {
    pub fn new(now: Instant, address: IpAddr, stands: bool) -> Self {
        Self { address, stands, other_querier: None, older: None, due: now, rested: now, sent: 0 }
    }

    pub fn restart(&mut self, now: Instant, address: IpAddr) {
        *self = Self::new(now, address, self.stands);
    }

    pub fn is_elected(&self) -> bool {
        self.stands && self.other_querier.is_none()
    }

    pub fn elected(&self) -> Option<IpAddr> {
        self.other_querier
            .as_ref()
            .map(|other_querier| other_querier.address)
            .or(self.stands.then_some(self.address))
    }

    pub fn timers(&self) -> Timers {
        self.other_querier.as_ref().map_or(Timers::OWN, |other_querier| other_querier.timers)
    }

    pub fn version(&self) -> Version {
        self.older.map_or(Version::V3, |(version, _)| version)
    }

    /// Takes in another router's general query.
    pub fn receive_query(&mut self, now: Instant, from: IpAddr, query: &Query) {
        let timers = Timers::of(query);
        let until = now + timers.other_querier_interval();
        // A switch with no address stands in for a querier, and yields to any (RFC 4541, 2.1.1).
        let rank = |address: IpAddr| (address.is_unspecified(), address);
        if query.version < Version::V3 && query.version <= self.version() && !from.is_unspecified()
        {
            self.older = Some((query.version, until));
        }
        let beats_us = !self.stands || rank(from) < rank(self.address);
        if beats_us
            && self
                .other_querier
                .as_ref()
                .is_none_or(|other_querier| rank(from) <= rank(other_querier.address))
        {
            self.other_querier = Some(OtherQuerier { address: from, timers, until });
        } else if rank(from) > rank(self.address) && !from.is_unspecified() {
            // It would otherwise take itself for the querier until the next round.
            self.due = self.due.min(self.rested.max(now));
        }
    }

    /// The general query that is due, if one is.
    pub fn advance(&mut self, now: Instant) -> Option<Query> {
        self.older.take_if(|(_, until)| *until <= now);
        if self.other_querier.take_if(|other_querier| other_querier.until <= now).is_some() {
            // The members are about to expire.
            (self.due, self.sent) = (now, 0);
        }
        if !self.is_elected() || now < self.due {
            return None;
        }
        // Hosts go without until they answer the first. The third is for a switch whose port was
        // slow to open.
        let (response, pause) = match self.sent {
            0 => (BRIEF, BRIEF),
            1 => (BRIEF, QUERY_INTERVAL / 4),
            _ => (RESPONSE, QUERY_INTERVAL),
        };
        (self.sent, self.rested, self.due) =
            (self.sent.saturating_add(1), now + BRIEF, now + pause);
        Some(self.query(None, response))
    }

    pub fn query(&self, group: Option<IpAddr>, response: Duration) -> Query {
        let (version, Timers { robustness, interval, .. }) = (self.version(), Timers::OWN);
        Query { version, group, response, inconclusive: false, robustness, interval }
    }
}
