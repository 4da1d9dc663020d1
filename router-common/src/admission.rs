//! The forwarding decision that precedes any filter. The programs and `afspctl explain` share it.

use crate::counters::Counter;
use crate::maps::Channel;

impl Channel {
    /// The ports on the tree, less `ingress`, or `None` if that is off it. `ingress` is the bit of
    /// the port of arrival, or 0 for any port on the tree.
    #[inline(always)]
    pub fn others_on_tree(&self, ingress: u64) -> Option<u64> {
        let active = self.active.get();
        (active & ingress == ingress).then_some(active & !ingress)
    }

    /// Those of them that subscribe to anything.
    #[inline(always)]
    pub fn subscribers(&self, ingress: u64) -> Option<u64> {
        Some(self.others_on_tree(ingress)? & self.interested.get())
    }

    /// The ports whose filters a packet is tested against, or the counter for why it is not
    /// forwarded. `subscribers` is an argument because a fragment may belong to several channels.
    #[inline(always)]
    pub fn admit(
        &self,
        subscribers: Option<u64>,
        is_leased: bool,
        is_refused: bool,
        ttl: u32,
    ) -> Result<u64, Counter> {
        match subscribers {
            _ if !is_leased => Err(Counter::LeaseExpired),
            None => Err(Counter::OffTree),
            Some(_) if is_refused => Err(Counter::OneWay),
            Some(0) => Err(Counter::NoSubscriber),
            Some(_) if ttl < self.min_ttl => Err(Counter::TtlExpired),
            Some(ports) => Ok(ports),
        }
    }

    /// Whether a packet's TTL is raised as it enters the channel. `is_own` says that this machine
    /// has sent it.
    #[inline(always)]
    pub fn raises_ttl(&self, ingress: u64, is_own: bool, ttl: u32) -> bool {
        ttl == 1 && (is_own || self.addressed & ingress != 0)
    }

    /// In filter-only and host mode, the ports whose filters apply. The others get everything.
    #[inline(always)]
    pub fn filtered_ports(&self) -> u64 {
        self.active.get() & !self.open.get()
    }
}
