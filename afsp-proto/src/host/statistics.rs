//! A member's delivery statistics, which its routers add up for their operator.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Host;
use crate::wire::facts::Totals;
use crate::wire::wire_struct;

macro_rules! statistics {
    ($(#[doc = $meaning:literal] $name:ident,)*) => {
        /// One member's totals since it joined, or the sums of several members'.
        #[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
        #[serde(default)]
        pub struct Statistics {
            $(#[doc = $meaning] pub $name: u64,)*
        }
        wire_struct!(Statistics { $($name),* });

        impl Statistics {
            /// Each count, after its name and its meaning.
            pub fn counts(&self) -> [(&'static str, &'static str, u64); 8] {
                [$((stringify!($name), $meaning.trim_ascii(), self.$name),)*]
            }

            /// Applies `operation` to each count and its like in `other`.
            pub fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
                Self { $($name: operation(self.$name, other.$name),)* }
            }
        }
    };
}

statistics! {
    /// Wanted datagrams that did not arrive at first
    lost,
    /// Repair requests that were sent
    requests,
    /// Datagrams that were sent again
    repairs,
    /// Reliable messages that a receiver was told it had missed
    missed,
    /// Receivers that a sender gave up as dead or slow
    cut_off,
    /// Senders that fell silent
    senders_lost,
    /// Times that requests found a sender's repair budget empty
    throttled,
    /// Reliable or state-consistent datagrams taken as best effort, since a key refuses the control boxes
    degraded,
}

impl Host {
    /// States a member's totals to the routers. It has no effect on a channel that is not stated.
    pub fn set_statistics(&mut self, channel: SocketAddr, statistics: Statistics) {
        let Some(membership) = self.channels.get_mut(&channel) else { return };
        if membership.totals.map(|it| it.statistics).unwrap_or_default() == statistics {
            return;
        }
        // Totals that fall have started over.
        let goes_on = |old: &Totals| statistics.combine(old.statistics, u64::max) == statistics;
        self.serial += 1;
        let series = membership.totals.filter(goes_on).map_or(self.serial, |old| old.series);
        membership.totals = Some(Totals { series, statistics });
        self.endpoint.sessions.with_router_outboxes(|outbox| membership.state(channel, outbox));
    }
}
