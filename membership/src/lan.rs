//! The state machine of one link and one IP version.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::groups::{Groups, Host, Member};
use crate::querier::{BRIEF, Querier, ROBUSTNESS};
use crate::wire::{self, Claim, Message, Packet, Query, Version};

/// The time between advertisements, and how many are sent at the start (RFC 4286, 3.1).
const ADVERTISING: Duration = Duration::from_secs(20);
const FIRST_ADVERTISEMENTS: u8 = 3;

/// A router's part on a link.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Whether it takes part in the querier election.
    pub queries: bool,
    /// Whether it asks snooping switches for all multicast.
    pub advertises: bool,
}

/// Messages that are sent a few times.
struct Repeats {
    due: Instant,
    left: u8,
}

/// The listeners on one link, for one IP version. Give it what arrives, and call
/// [`Self::advance`] after that and several times a second.
pub struct Lan {
    settings: Settings,
    querier: Querier,
    /// The groups that it asks about in place of a general query.
    scope: Option<BTreeSet<IpAddr>>,
    groups: Groups,
    /// The groups that are being asked about after a leave.
    checks: BTreeMap<IpAddr, Repeats>,
    advertisements: Repeats,
    advertised: Instant,
    /// When the first general query will have been answered.
    census: Option<Instant>,
}

impl Lan {
    /// A link on which the router has `address`. For IPv4 that may be unspecified, and then any
    /// other router is elected before it. For IPv6 it must be link-local.
    pub fn new(now: Instant, address: IpAddr, settings: Settings) -> Self {
        Self {
            settings,
            querier: Querier::new(now, address, settings.queries),
            scope: None,
            groups: Groups::default(),
            checks: BTreeMap::new(),
            advertisements: Repeats { due: now, left: FIRST_ADVERTISEMENTS },
            advertised: now,
            census: None,
        }
    }

    /// Has it ask about each of `groups`, and never about all. A general query makes a snooping
    /// switch prune every group, and one from 0.0.0.0 gives it no router port (RFC 4541, 2.1.1).
    pub fn ask_only_about(&mut self, groups: impl IntoIterator<Item = IpAddr>) {
        self.scope = Some(groups.into_iter().collect());
    }

    /// Takes over the members that an `earlier` state of the link has of the groups that `matters`
    /// picks.
    pub fn inherit(&mut self, earlier: &Self, matters: impl Fn(IpAddr) -> bool) {
        self.groups = earlier.groups.only(matters);
    }

    /// Starts over after an outage, or with another address of the same IP version. The members
    /// stay until they fail to answer.
    pub fn restart(&mut self, now: Instant, address: IpAddr) {
        self.querier.restart(now, address);
        self.census = None;
        self.advertisements = Repeats { due: now, left: FIRST_ADVERTISEMENTS };
    }

    /// The source of its packets.
    pub fn address(&self) -> IpAddr {
        self.querier.address
    }

    /// The link's querier, if it has one.
    pub fn querier(&self) -> Option<IpAddr> {
        self.querier.elected()
    }

    /// Whether that is this router.
    pub fn is_querier(&self) -> bool {
        self.querier.is_elected()
    }

    /// The oldest version that a router on the link queries in.
    pub fn version(&self) -> Version {
        self.querier.version()
    }

    /// Every join, in the order of the groups.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.groups.members()
    }

    /// Whether hosts that joined before the router listened have had their turn to say so.
    pub fn knows_all(&self, now: Instant) -> bool {
        self.census.is_some_and(|end| end <= now)
    }

    /// Whether [`Self::members`] has changed since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.groups.changed)
    }

    /// Takes in a message. Only groups that `matters` picks are tracked, which bounds the state.
    pub fn receive(
        &mut self,
        now: Instant,
        host: Host,
        message: &Message,
        matters: impl Fn(IpAddr) -> bool,
    ) {
        if host.address.is_ipv4() != self.address().is_ipv4() {
            return;
        }
        match message {
            Message::Query(query) => self.receive_query(now, host.address, query),
            Message::Report(version, claims) => {
                for &(group, claim) in claims.iter().filter(|(group, _)| matters(*group)) {
                    self.receive_record(now, Member { group, host, version: *version }, claim);
                }
            }
            Message::Solicitation => {
                let due = &mut self.advertisements.due;
                *due = now.max(self.advertised + BRIEF).min(*due);
            }
        }
    }

    /// Says that this machine listens to `group` itself. Its reports, which the router does not
    /// hear, may then keep older members from answering. Call it every second while that is so.
    pub fn excuse(&mut self, now: Instant, group: IpAddr) {
        self.groups.excuse(now, group);
    }

    fn receive_query(&mut self, now: Instant, from: IpAddr, query: &Query) {
        match query.group {
            None => {
                self.querier.receive_query(now, from, query);
                self.on_general_query(now, query);
            }
            Some(_) if query.inconclusive => {}
            Some(group) => self.groups.on_group_query(group, self.end(now, query.response)),
        }
    }

    /// However long ago a member was heard, it gets as many queries as the robustness says.
    fn on_general_query(&mut self, now: Instant, query: &Query) {
        self.census.get_or_insert(now + query.response);
        let timers = self.querier.timers();
        self.groups.on_general_query(timers.lifetime(), now + timers.lifetime() - timers.interval);
    }

    fn receive_record(&mut self, now: Instant, member: Member, claim: Claim) {
        if claim == Claim::Listens {
            return self.groups.join(now, member);
        }
        // A host that has sources left says so in its answer, so none need be remembered.
        if self.groups.receive_leave(member, claim) {
            let check = self.checks.entry(member.group).or_insert(Repeats { due: now, left: 0 });
            check.left = ROBUSTNESS;
        }
    }

    /// When a query and its repeats have all timed out.
    fn end(&self, now: Instant, response: Duration) -> Instant {
        now + response.max(BRIEF) * self.querier.timers().robustness.into()
    }

    /// Acts on the time, and gives the packets to send.
    pub fn advance(&mut self, now: Instant) -> Vec<Packet> {
        let mut queries = Vec::from_iter(self.querier.advance(now));
        queries.iter().for_each(|query| self.on_general_query(now, query));
        if let Some((groups, general)) = self.scope.as_ref().zip(queries.first().copied()) {
            // Nobody has left, so others must not shorten their timers.
            let about = |&group| Query { group: Some(group), inconclusive: true, ..general };
            queries = groups.iter().map(about).collect();
        }
        self.check_groups(now, &mut queries);
        self.groups.expire(now);
        let advertisement = self.advertise(now);
        queries
            .iter()
            .map(|query| wire::query(self.address(), query))
            .chain(advertisement)
            .collect()
    }

    fn check_groups(&mut self, now: Instant, queries: &mut Vec<Query>) {
        // IGMPv1 cannot ask about one group.
        if !self.is_querier() || self.version() == Version::V1 {
            self.checks.clear();
        }
        let end = self.end(now, BRIEF);
        self.checks.retain(|_, check| check.left > 0 || check.due > now);
        for (&group, check) in self.checks.iter_mut().filter(|(_, check)| check.due <= now) {
            let is_first = check.left == ROBUSTNESS;
            if is_first {
                self.groups.on_group_query(group, end);
            }
            let inconclusive = !is_first && self.groups.outlasts(group, end);
            queries.push(Query { inconclusive, ..self.querier.query(Some(group), BRIEF) });
            *check = Repeats { due: now + BRIEF, left: check.left - 1 };
        }
    }

    fn advertise(&mut self, now: Instant) -> Option<Packet> {
        if !self.settings.advertises || now < self.advertisements.due {
            return None;
        }
        let left = self.advertisements.left.saturating_sub(1);
        self.advertisements =
            Repeats { due: now + if left > 0 { BRIEF } else { ADVERTISING }, left };
        self.advertised = now;
        let timers = self.querier.timers();
        Some(wire::advertisement(self.address(), ADVERTISING, timers.interval, timers.robustness))
    }
}
