//! Whether a join counts.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use membership::Host;
use serde::{Deserialize, Serialize};

/// Why a join counts, or does not.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    Plain,
    Cell,
    CatchAll,
    Suppression,
    Subscribed,
    Router,
    Configured,
    Untrusted,
}

impl Reason {
    /// For a join of a channel's own group. `afsp_reason` is set if the host is an AFSP subscriber
    /// or router.
    pub fn of_plain(
        afsp_reason: Option<Self>,
        may_suppress: bool,
        configured: bool,
        trusted: bool,
    ) -> Self {
        match afsp_reason {
            Some(_) if may_suppress && trusted && !configured => Self::Suppression,
            Some(reason) => reason,
            None if configured => Self::Configured,
            None if trusted => Self::Plain,
            None => Self::Untrusted,
        }
    }

    pub fn counts(self) -> bool {
        matches!(self, Self::Plain | Self::Cell | Self::CatchAll | Self::Suppression)
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Plain => "draws the whole channel",
            Self::Cell => "draws its cell",
            Self::CatchAll => "draws the records that are in no one cell",
            Self::Suppression => {
                "draws the whole channel, since in this version it suppresses other hosts' reports; \
                 use IGMPv3 or MLDv2, or set `trust-joins = false`"
            }
            Self::Subscribed => "ignored: the host has an AFSP subscription",
            Self::Router => "ignored: it is an AFSP router",
            Self::Configured => "ignored: the config says what this interface's hosts get",
            Self::Untrusted => "ignored: set `trust-joins = true` on the interface to let it count",
        }
    }
}

/// Some of the AFSP neighbours on one link.
#[derive(Default)]
pub struct NeighbourSet {
    addresses: BTreeSet<IpAddr>,
    by_mac: HashMap<[u8; 6], Vec<IpAddr>>,
}

impl NeighbourSet {
    pub fn add(&mut self, address: IpAddr, mac: Option<[u8; 6]>) {
        self.addresses.insert(address);
        if let Some(mac) = mac {
            self.by_mac.entry(mac).or_default().push(address);
        }
    }

    /// Hosts can share a MAC address, as under ipvlan. So that is enough only where the IP
    /// addresses are of different kinds, and would differ for one host too.
    pub fn has(&self, host: Host) -> bool {
        let kind = |address: IpAddr| {
            let is_local = matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
            (address.is_ipv6(), address.is_unspecified(), is_local)
        };
        let same_mac = host.mac.and_then(|mac| self.by_mac.get(&mac));
        self.addresses.contains(&host.address)
            || same_mac
                .is_some_and(|same_mac| same_mac.iter().all(|it| kind(*it) != kind(host.address)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mac_address_names_a_host_unless_its_ip_address_tells_otherwise() {
        let mut neighbours = NeighbourSet::default();
        neighbours.add([10, 0, 0, 2].into(), Some([2; 6]));
        let has = |ip: &str, mac| neighbours.has(Host { address: ip.parse().unwrap(), mac });
        assert!(has("10.0.0.2", None));
        assert!(has("fe80::2", Some([2; 6])) && has("0.0.0.0", Some([2; 6])));
        assert!(!has("10.0.0.3", Some([2; 6])));
        assert!(!has("fe80::2", Some([4; 6])) && !has("fe80::2", None));
    }
}
