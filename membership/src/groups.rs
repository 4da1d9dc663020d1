//! Which hosts listen to which groups.
//!
//! A member expires only after a query that it has not answered. So a link with no querier
//! forgets nobody who has not left.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::wire::{Claim, Version};

/// The members that one [`crate::Lan`] tells apart. Any more are merged into an anonymous host.
pub const MAX_MEMBERS: usize = 16_384;

/// The sender of a report.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Host {
    /// It is unspecified if the host has none yet, or a switch speaks for it.
    pub address: IpAddr,
    /// Not every kind of link has these.
    pub mac: Option<[u8; 6]>,
}

impl Host {
    fn anonymous(like: IpAddr) -> Self {
        let address = match like {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Self { address, mac: None }
    }
}

/// One host's join of one group. A host that changes its version has two for a while, since
/// others may have kept quiet for the older.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Member {
    /// The group.
    pub group: IpAddr,
    /// The host.
    pub host: Host,
    /// The version of its reports.
    pub version: Version,
}

impl Member {
    /// Whether other hosts, which are not listed, may depend on this join.
    pub fn may_hide_others(&self) -> bool {
        self.version < Version::V3 || self.host == Host::anonymous(self.group)
    }

    fn first_of(group: IpAddr) -> Self {
        Self { group, host: Host::anonymous(group), version: Version::V1 }
    }
}

#[derive(Clone)]
struct Entry {
    heard: Instant,
    /// Whether it has said something since that may mean that it has gone.
    doubted: bool,
    expiry: Option<Instant>,
}

#[derive(Default)]
pub struct Groups {
    entries: BTreeMap<Member, Entry>,
    /// No later than any expiry.
    next_sweep: Option<Instant>,
    pub changed: bool,
}

impl Groups {
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.entries.keys().copied()
    }

    /// A copy of the members of some groups.
    pub fn only(&self, matters: impl Fn(IpAddr) -> bool) -> Self {
        let mut entries = self.entries.clone();
        entries.retain(|member, _| matters(member.group));
        Self { entries, next_sweep: self.next_sweep, changed: true }
    }

    fn of(&mut self, group: IpAddr) -> impl Iterator<Item = (&Member, &mut Entry)> {
        let from_first = self.entries.range_mut(Member::first_of(group)..);
        from_first.take_while(move |(member, _)| member.group == group)
    }

    pub fn join(&mut self, now: Instant, mut member: Member) {
        if self.entries.len() >= MAX_MEMBERS && !self.entries.contains_key(&member) {
            member.host = Host::anonymous(member.group);
        }
        let entry = Entry { heard: now, doubted: false, expiry: None };
        self.changed |= self.entries.insert(member, entry).is_none();
    }

    /// Takes in a leave, or what may be one. Says whether the group should be queried.
    pub fn receive_leave(&mut self, member: Member, claim: Claim) -> bool {
        let is_joined = self.of(member.group).next().is_some();
        if claim == Claim::Leaves && !member.may_hide_others() {
            self.changed |= self.entries.remove(&member).is_some();
        }
        // It may have joined before it had an address, or in another version.
        for host in [member.host, Host { mac: member.host.mac, ..Host::anonymous(member.group) }] {
            for version in [Version::V2, Version::V3] {
                if let Some(entry) = self.entries.get_mut(&Member { host, version, ..member }) {
                    entry.doubted = true;
                }
            }
        }
        is_joined
    }

    /// Renews the members of `group` that someone else's report would tell to keep quiet.
    pub fn excuse(&mut self, now: Instant, group: IpAddr) {
        for (member, entry) in self.of(group) {
            if member.version < Version::V3 && !entry.doubted {
                (entry.heard, entry.expiry) = (now, None);
            }
        }
    }

    /// After a general query: each member has `lifetime` from its last report, and until `end`.
    pub fn on_general_query(&mut self, lifetime: Duration, end: Instant) {
        for entry in self.entries.values_mut() {
            let expiry = *entry.expiry.get_or_insert(end.max(entry.heard + lifetime));
            lower(&mut self.next_sweep, expiry);
        }
    }

    /// After a query for `group`: the members in doubt have until `end`. The others would have
    /// said if they had left, so a lost answer does not cost them their join.
    pub fn on_group_query(&mut self, group: IpAddr, end: Instant) {
        // An IGMPv1 host takes its time, whatever the query says (RFC 2236, 5).
        for (member, entry) in self.of(group).filter(|(member, _)| member.version != Version::V1) {
            if entry.doubted || member.may_hide_others() {
                lower(&mut entry.expiry, end);
            }
        }
        lower(&mut self.next_sweep, end);
    }

    /// Whether some member of `group` will outlast `end`.
    pub fn outlasts(&mut self, group: IpAddr, end: Instant) -> bool {
        self.of(group).any(|(_, entry)| entry.expiry.is_none_or(|expiry| expiry > end))
    }

    pub fn expire(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|due| due <= now) {
            let before = self.entries.len();
            self.entries.retain(|_, entry| entry.expiry.is_none_or(|expiry| expiry > now));
            self.changed |= self.entries.len() < before;
            self.next_sweep = self.entries.values().filter_map(|entry| entry.expiry).min();
        }
    }
}

fn lower(time: &mut Option<Instant>, limit: Instant) {
    *time = Some(time.map_or(limit, |time| time.min(limit)));
}
