//! What the data plane counts, for each channel and port, on each CPU.

use bytemuck::{Pod, Zeroable};

use crate::MAX_PORTS;

macro_rules! counters {
    ($(#[doc = $meaning:literal] $variant:ident = $name:literal,)*) => {
        /// Something that is counted.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Counter {
            $(#[doc = $meaning] $variant,)*
        }

        impl Counter {
            /// Every counter, in the order of [`Counters`].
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

// Those of a usual packet come first, so that they share cache lines.
counters! {
    /// Packets that arrived
    Received = "received",
    /// Their IP bytes
    ReceivedBytes = "received_bytes",
    /// Handled by the XDP program
    ByXdp = "by_xdp",
    /// Handled by the TC program
    ByTc = "by_tc",
    /// Classified by a search of the index
    Searched = "searched",
    /// Forwarded with no search: the previous router had already filtered it
    Prefiltered = "prefiltered",
    /// Dropped: matched no filter of another interface
    Unwanted = "drop_unwanted",
    /// Arrived, and were copied to at least one interface
    Forwarded = "forwarded",
    /// Packets that left
    Sent = "sent",
    /// Their IP bytes
    SentBytes = "sent_bytes",
    /// Dropped: no other interface has a subscriber to the channel
    NoSubscriber = "drop_no_subscriber",
    /// Dropped: the TTL was 1; raise the sender's multicast TTL, or set `forward-ttl-1` on the channel
    TtlExpired = "drop_ttl",
    /// Dropped: the interface is off the channel's tree, as it must be to prevent a loop
    OffTree = "drop_off_tree",
    /// Dropped, to prevent a loop: it came from a router with which signalling has failed
    OneWay = "drop_one_way",
    /// Dropped: the IP checksum or a length was wrong
    Malformed = "drop_malformed",
    /// Not forwarded: afspd was not running to renew its lease
    LeaseExpired = "drop_lease",
    /// Wanted here but not sent: its headers alone fill this interface's MTU, so it cannot be fragmented
    TooBig = "drop_mtu",
    /// Wanted here but not sent: a queue was full, or the link down
    SendFailed = "drop_send_failed",
    /// Counted as sent, but the driver did not take it from native XDP: its transmit ring was full
    TransmitRing = "drop_xdp_transmit",
    /// Dropped on its way out, in filter-only or host mode: matched no filter of this interface
    Filtered = "drop_filtered",
    /// Sent unfiltered in filter-only or host mode: what this interface's hosts want is not known
    Unsure = "passed_unsure",
    /// Not forwarded here: it has a VLAN tag, so only that VLAN's own interface may forward it
    OfVlan = "of_vlan",
    /// Sent in fragments, by the daemon: larger than this interface's MTU
    Fragmented = "fragmented",
    /// Sent to every subscriber unread: a fragment
    Fragment = "unread_fragment",
    /// Sent to every subscriber unread: more than 64 records
    TooManyRecords = "unread_records",
    /// Sent to every subscriber unread: a record's length is wrong, and may hide another record
    WrongLength = "unread_length",
    /// Sent to every subscriber unread: several datagrams merged by segmentation offload
    Batch = "unread_batch",
    /// Sent to every subscriber: the search ran out of steps
    TooCostly = "unread_search_limit",
    /// Sent to every subscriber: the filters kept changing during the search
    IndexBusy = "unread_index_busy",
    /// Also given to this machine's own network stack
    Local = "local",
    /// The IP bytes of the packets in `drop_filtered`
    FilteredBytes = "drop_filtered_bytes",
    /// Left with a mark, and would not have left if marking were off
    Marked = "marked",
    /// Their IP bytes
    MarkedBytes = "marked_bytes",
    /// While marking: wanted, and came without a mark
    Wr = "wr",
    /// While marking: not wanted, and came with a mark
    Nwnr = "nwnr",
    /// While marking: not wanted, but came without a mark
    Nwr = "nwr",
    /// While marking: wanted, but came with a mark, so a filter would have dropped it
    Wnr = "wnr",
    /// Sent here by this machine's own applications, and counted as received too
    Own = "own",
    /// Left with another source address, since its own is within this interface's subnet
    SourceReplaced = "source_replaced",
    /// Lost between this machine's own applications and the channel: the kernel's input queue was full
    Backlog = "drop_backlog",
    /// Sent from memory to a new interest, and counted as sent too
    Replayed = "replayed",
    /// Remembered and newly wanted here, but not sent: the entity has moved on, timed out or been deactivated
    ReplayOutdated = "replay_outdated",
    /// Remembered and newly wanted here, but not sent: a queue was full, or the link down
    ReplayFailed = "drop_replay",
    /// Not remembered: afspd was too far behind, and so forgot the channel's other records too
    RememberMissed = "remember_missed",
    /// Not remembered: the channel's memory was full
    RememberFull = "remember_full",
    /// Records that were filtered by what they inherit, or by their shape
    Inherited = "inherited",
    /// Records that passed every test of what they would inherit: their provider is unknown or stale
    NoProvider = "no_provider",
    /// Also sent where no filter passes it: as a departure, or as a provider that is needed there
    ExtraProvider = "extra_provider",
}

impl Counter {
    /// The four classes of a packet under marking.
    pub const CLASSES: [Self; 4] = [Self::Wr, Self::Nwnr, Self::Nwr, Self::Wnr];

    /// One of [`Self::CLASSES`]. A marked packet counts as not received.
    #[inline(always)]
    pub fn class(is_wanted: bool, is_marked: bool) -> Self {
        match (is_wanted, is_marked) {
            (true, false) => Self::Wr,
            (false, true) => Self::Nwnr,
            (false, false) => Self::Nwr,
            (true, true) => Self::Wnr,
        }
    }

    /// The counter of the same packets' bytes, for those that count copies.
    #[inline(always)]
    pub fn bytes(self) -> Option<Self> {
        match self {
            Self::Sent => Some(Self::SentBytes),
            Self::Filtered => Some(Self::FilteredBytes),
            Self::Marked => Some(Self::MarkedBytes),
            _ => None,
        }
    }
}

/// The counters of one channel on one port.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Counters(pub [u64; Counter::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self::zeroed()
    }
}

impl Counters {
    /// The place of a channel's and port's counters in their map.
    #[inline(always)]
    pub fn key(channel: u32, port: u32) -> u32 {
        channel * MAX_PORTS as u32 + port
    }

    /// Reads a counter.
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    /// Adds to a counter.
    #[inline(always)]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }
}
