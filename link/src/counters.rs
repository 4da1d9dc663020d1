//! What a link counts.

use std::ops::{AddAssign, Index, IndexMut};

macro_rules! counters {
    ($(#[doc = $meaning:literal] $variant:ident = $name:literal,)*) => {
        /// Something that is counted.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Counter {
            $(#[doc = $meaning] $variant,)*
        }

        impl Counter {
            /// Every counter.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in tables and JSON.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it counts, for an operator.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning.trim_ascii(),)* }
            }
        }
    };
}

counters! {
    /// Datagrams that the router gave to the link
    Offered = "offered",
    /// Their IP bytes
    OfferedBytes = "offered_bytes",
    /// Those of them that were in a reliable class
    Reliable = "reliable",
    /// Datagrams that came from the other site
    Delivered = "delivered",
    /// The link's own packets that left
    Packets = "packets",
    /// Their bytes, with 80 each for the headers of QUIC, UDP, IP and Ethernet
    PacketBytes = "packet_bytes",
    /// Those that the path lost
    PacketsLost = "packets_lost",
    /// Reliable datagrams, or pieces of them, that were sent again
    Repairs = "repairs",
    /// Connections that were made
    Connections = "connections",
    /// Dropped: `allow` does not pass it for certain
    NotAllowed = "drop_not_allowed",
    /// Dropped: the link was full, and a newer update of the same entity took its place
    Replaced = "drop_replaced",
    /// Dropped: best effort, and the link was full for longer than it may wait
    Congested = "drop_congested",
    /// Dropped: best effort, and still waiting when the link went down
    Down = "drop_down",
    /// Lost: best effort, in a packet that the path lost
    Path = "drop_path",
    /// Dropped: reliable, but 8 MiB of its class were already waiting
    ReliableFull = "drop_reliable_full",
    /// Lost on the way here: reliable, but not repaired by its deadline
    Deadline = "drop_deadline",
    /// Perhaps lost: it was still waiting or unacknowledged when the other site's afspd restarted
    Reset = "drop_reset",
    /// Dropped: some of its IP fragments never reached this router
    Incomplete = "drop_incomplete",
    /// Dropped: afspd was too slow to take it from the kernel, or could not hand it over
    Device = "drop_device",
    /// Dropped: it is of no channel that this router has
    NoChannel = "drop_no_channel",
    /// Dropped: a packet or datagram that could not be decoded
    Malformed = "drop_malformed",
    /// AFSP messages that found a queue full. AFSP sends them again
    Signalling = "drop_signalling",
}

/// A count of each [`Counter`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Index<Counter> for Counters {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.0[counter as usize]
    }
}

impl AddAssign for Counters {
    fn add_assign(&mut self, more: Self) {
        self.0.iter_mut().zip(more.0).for_each(|(count, more)| *count += more);
    }
}
