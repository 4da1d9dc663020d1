//! The state of a distributor, for `status`, the metrics and `doctor`.

use std::net::SocketAddr;

use afsp_proto::router::report::Summary;
use router_links::report::{Link, Refused};
use serde::{Deserialize, Serialize};

/// A summary.
#[derive(Clone, Deserialize, Serialize)]
pub struct Report {
    /// Where members connect.
    pub listen: SocketAddr,
    /// What other distributors' members are told to connect to.
    pub contact: String,
    /// Whether members' connections are encrypted.
    pub encrypted: bool,
    /// How many are connected.
    pub members: usize,
    /// The other distributors that it knows of.
    pub others: usize,
    /// The members that it has turned away, or cut off for breaking the protocol.
    pub refused: Option<Refused>,
    /// What became of the datagrams.
    pub counters: Counters,
    /// Its AFSP router.
    pub router: Summary,
    /// Its links.
    pub links: Vec<Link>,
}

impl Report {
    /// Subtracts the counts of `before`.
    pub fn subtract(&mut self, before: &Self) {
        self.counters.subtract(&before.counters);
        self.refused = self.refused.take().and_then(|it| it.since(before.refused.as_ref()));
        self.links.iter_mut().zip(&before.links).for_each(|(link, old)| link.subtract(old));
    }
}

/// One member.
#[derive(Clone, Deserialize, Serialize)]
pub struct Member {
    /// Where it connects from.
    pub address: SocketAddr,
    /// The channel's name.
    pub channel: String,
    /// The name of its key.
    pub key: Option<String>,
    /// How long it has been connected.
    pub up_seconds: u64,
    /// The boxes that it has stated.
    pub boxes: usize,
    /// The datagrams that it has sent.
    pub sent: u64,
    /// Those that were written to its connection.
    pub delivered: u64,
    /// Those that were dropped from its queue.
    pub drop_slow: u64,
    /// What waits there.
    pub queued_bytes: usize,
    /// Why it does not get what it has asked for.
    pub problems: Vec<String>,
}

macro_rules! counters {
    ($(#[doc = $meaning:literal] $name:ident,)*) => {
        /// Counts since a distributor started.
        #[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
        #[serde(default)]
        pub struct Counters {
            $(#[doc = $meaning] pub $name: u64,)*
        }

        impl Counters {
            /// Each with its name and meaning.
            pub fn all(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
                [$((stringify!($name), $meaning.trim_ascii(), self.$name),)*].into_iter()
            }

            fn subtract(&mut self, before: &Self) {
                $(self.$name = self.$name.saturating_sub(before.$name);)*
            }
        }
    };
}

counters! {
    /// Datagrams from members and links
    received,
    /// Those that nobody wanted
    unwanted,
    /// Those that could not be read to their end, and so went to all who want anything
    unreadable,
    /// Copies written to members
    delivered,
    /// Copies given to links
    forwarded,
    /// Connections that members have made
    connections,
    /// Dropped: its member was 4 MiB or 2 s behind
    drop_slow,
    /// Dropped: still waiting when its member's connection ended
    drop_disconnected,
    /// Dropped: it came by a link that is not on the channel's tree
    drop_off_tree,
    /// Not given to another link: its TTL had run out
    drop_ttl,
    /// Dropped: it came by a link with a wrong UDP checksum
    drop_checksum,
    /// AFSP messages that were rejected, or that found a member's queue full
    drop_signalling,
}
