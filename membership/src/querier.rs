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

/// The timing that a querier keeps.
#[derive(Clone, Copy)]
pub struct Pace {
    pub robustness: u8,
    pub interval: Duration,
    response: Duration,
}

impl Pace {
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
    fn patience(self) -> Duration {
        self.interval * self.robustness.into() + self.response / 2
    }
}

struct Rival {
    address: IpAddr,
    pace: Pace,
    until: Instant,
}

pub struct Querier {
    pub address: IpAddr,
    stands: bool,
    rival: Option<Rival>,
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
        Self { address, stands, rival: None, older: None, due: now, rested: now, sent: 0 }
    }

    pub fn restart(&mut self, now: Instant, address: IpAddr) {
        *self = Self::new(now, address, self.stands);
    }

    pub fn is_elected(&self) -> bool {
        self.stands && self.rival.is_none()
    }

    pub fn elected(&self) -> Option<IpAddr> {
        self.rival.as_ref().map(|rival| rival.address).or(self.stands.then_some(self.address))
    }

    pub fn pace(&self) -> Pace {
        self.rival.as_ref().map_or(Pace::OWN, |rival| rival.pace)
    }

    pub fn version(&self) -> Version {
        self.older.map_or(Version::V3, |(version, _)| version)
    }

    /// Takes in another router's general query.
    pub fn hear(&mut self, now: Instant, from: IpAddr, query: &Query) {
        let pace = Pace::of(query);
        let until = now + pace.patience();
        // A switch with no address stands in for a querier, and yields to any (RFC 4541, 2.1.1).
        let rank = |address: IpAddr| (address.is_unspecified(), address);
        if query.version < Version::V3 && query.version <= self.version() && !from.is_unspecified()
        {
            self.older = Some((query.version, until));
        }
        let beats_us = !self.stands || rank(from) < rank(self.address);
        if beats_us && self.rival.as_ref().is_none_or(|rival| rank(from) <= rank(rival.address)) {
            self.rival = Some(Rival { address: from, pace, until });
        } else if rank(from) > rank(self.address) && !from.is_unspecified() {
            // It would otherwise take itself for the querier until the next round.
            self.due = self.due.min(self.rested.max(now));
        }
    }

    /// The general query that is due, if one is.
    pub fn advance(&mut self, now: Instant) -> Option<Query> {
        self.older.take_if(|(_, until)| *until <= now);
        if self.rival.take_if(|rival| rival.until <= now).is_some() {
            // The members are about to run out.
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
        let (version, Pace { robustness, interval, .. }) = (self.version(), Pace::OWN);
        Query { version, group, response, inconclusive: false, robustness, interval }
    }
}
