//! Other connects that hear the same simulators. Just one may forward each simulator's datagrams,
//! and none may deliver them back. It has no I/O and no clock.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};

/// How often a connect announces itself, and the silence after which it is taken to have ended.
pub const PERIOD: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_millis(1500);
/// A datagram that another has forwarded comes back from the exercise within this time.
const ROUND_TRIP: Duration = Duration::from_secs(5);
const MAX_PEERS: usize = 256;

pub struct Peers {
    /// How an announcement begins. It goes on with a rank, and 1 or 0 for whether it can forward.
    prefix: String,
    /// When this one started, so that a newcomer takes nothing over.
    rank: u64,
    others: HashMap<u64, Peer>,
    /// Hashes of the simulators' datagrams: those since `turned`, and those of the time before.
    heard: [HashSet<u64>; 2],
    turned: Duration,
    hasher: RandomState,
}

struct Peer {
    address: IpAddr,
    can_forward: bool,
    last_heard: Duration,
}

impl Peers {
    pub fn new(channel: SocketAddr, listen: SocketAddr, rank: u64) -> Self {
        let (others, heard, turned, hasher) = Default::default();
        Self {
            prefix: format!("afsp-connect 1 {channel} {listen} "),
            rank,
            others,
            heard,
            turned,
            hasher,
        }
    }

    pub fn announcement(&self, can_forward: bool) -> String {
        format!("{}{} {}", self.prefix, self.rank, u8::from(can_forward))
    }

    /// Takes in an announcement. Gives whether it is from a new peer.
    pub fn receive(&mut self, now: Duration, address: IpAddr, bytes: &[u8]) -> bool {
        let parse = || {
            let (rank, flag) =
                str::from_utf8(bytes).ok()?.strip_prefix(&self.prefix)?.split_once(' ')?;
            Some((rank.parse().ok()?, flag == "1"))
        };
        let Some((rank, can_forward)) = parse() else { return false };
        let has_room = self.others.len() < MAX_PEERS || self.others.contains_key(&rank);
        rank != self.rank
            && has_room
            && self.others.insert(rank, Peer { address, can_forward, last_heard: now }).is_none()
    }

    pub fn expire(&mut self, now: Duration) {
        self.others.retain(|_, peer| now < peer.last_heard + TIMEOUT);
        if now >= self.turned + ROUND_TRIP {
            self.heard = [HashSet::default(), std::mem::take(&mut self.heard[0])];
            self.turned = now;
        }
    }

    /// Notes a simulator's datagram, and gives whether a peer forwards it: the oldest on the
    /// simulator's host, or else the oldest of all. `own` is this one's address, if it can forward.
    pub fn forwards(&mut self, source: IpAddr, payload: &[u8], own: Option<IpAddr>) -> bool {
        if !self.others.is_empty() {
            self.heard[0].insert(self.hasher.hash_one(payload));
        }
        let able = self.others.iter().filter(|(_, peer)| peer.can_forward);
        let all =
            able.map(|(rank, peer)| (*rank, peer.address)).chain(own.map(|it| (self.rank, it)));
        all.min_by_key(|&(rank, address)| (address != source, rank))
            .is_some_and(|it| it.0 != self.rank)
    }

    /// Whether a datagram from the exercise is one that a simulator here has sent.
    pub fn is_echo(&self, payload: &[u8]) -> bool {
        self.heard.iter().any(|set| !set.is_empty() && set.contains(&self.hasher.hash_one(payload)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::ZERO;

    fn host(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    fn peers(port: u16, rank: u64) -> Peers {
        Peers::new(([239, 1, 2, 3], 3000).into(), ([255; 4], port).into(), rank)
    }

    #[test]
    fn just_one_forwards_each_simulator() {
        let hosts = [1, 2, 2, 3].map(host);
        let can_forward = [true, true, true, false];
        let mut all = [0, 1, 2, 3].map(|rank| peers(3000, rank));
        for from in 0..4 {
            let text = all[from].announcement(can_forward[from]);
            all.iter_mut().for_each(|it| _ = it.receive(NOW, hosts[from], text.as_bytes()));
        }
        for (source, expected) in [(1, 0), (2, 1), (3, 0), (9, 0)] {
            let own = |n: usize| can_forward[n].then_some(hosts[n]);
            let forwarders = (0..4).filter(|&n| !all[n].forwards(host(source), b"pdu", own(n)));
            assert_eq!(Vec::from_iter(forwarders), [expected], "for host {source}");
        }
        assert!(all[1].is_echo(b"pdu") && !all[1].is_echo(b"other"));

        all[1].expire(ROUND_TRIP);
        assert!(all[1].is_echo(b"pdu") && !all[1].forwards(host(1), b"pdu", Some(hosts[1])));
        all[1].expire(2 * ROUND_TRIP);
        assert!(!all[1].is_echo(b"pdu"));
    }

    #[test]
    fn alone_it_takes_nothing_for_an_echo() {
        let mut alone = peers(3000, 5);
        for text in [peers(3001, 1).announcement(true), alone.announcement(true), "afsp".into()] {
            assert!(!alone.receive(NOW, host(1), text.as_bytes()), "{text}");
        }
        assert!(!alone.forwards(host(1), b"pdu", Some(host(2))) && !alone.is_echo(b"pdu"));
    }
}
