//! The datagrams by which members repair loss. `docs/reference/delivery-protocol.md` specifies them.
//!
//! They have the last class, which no message has, and an address in place of an object. So routers
//! of any release carry them to the members that subscribe to that address.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::entries::NUMBERS;
use super::header::{self, Header, Kind, UNFRAGMENTED};
use super::message::{Class, MemberId, ObjectId};

const KIND: u8 = 5;
/// The space `objects` has no layout for it, so it has no coordinates.
const RECORD: [u8; 2] = [4, 0];

/// After so much silence, each end gives the other up.
pub const HOLD_TIME: Duration = Duration::from_secs(4);
/// An idle sender and its receivers speak this often.
pub const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// After the first of these with no word, each end asks for one at the interval of the second.
pub const PROBE: [Duration; 2] = [Duration::from_millis(1200), Duration::from_millis(100)];
/// The round-trip time, until it has been measured.
pub const INITIAL_RTT: Duration = Duration::from_millis(100);
/// An object's change is listed after so long.
pub const SETTLE: Duration = Duration::from_millis(300);
/// The stream that is not directed.
pub const MULTICAST: u32 = 0;

/// What flow control counts for a datagram: about what it takes of a socket's buffer.
pub fn cost(bytes: usize) -> u64 {
    bytes as u64 + 768
}

/// A receiver reports each time that the sender's offset has grown by this. A large group does so
/// less often.
pub fn report_stride(receivers: u16) -> u64 {
    u64::from(receivers.max(16)) << 12
}

/// The value of `object` that reaches one member, or with `None` all that subscribe to anything.
pub fn address(to: Option<MemberId>) -> u64 {
    to.map_or(0, |MemberId(id)| 1 << 32 | u64::from(id))
}

/// A control datagram's record.
#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub enum Control<'a> {
    /// From a sender.
    Summary(#[serde(borrow)] Summary<'a>),
    /// From a receiver.
    Report(Report),
    /// A stream's number, and a datagram of it.
    Directed(u32, &'a [u8]),
}

/// What a sender has sent. Times are microseconds of its own clock.
#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Summary<'a> {
    /// Which of the sender's streams.
    pub stream: u32,
    /// When it left.
    pub clock: u64,
    /// The cost of all that the stream has sent.
    pub offset: u64,
    /// How many receivers the sender knows.
    pub receivers: u16,
    /// The round trips over which they spread their requests.
    pub backoff: u8,
    /// Whether all must report now.
    pub is_waiting: bool,
    /// Whether the sender is leaving.
    pub is_last: bool,
    /// Who asked for it, if it is a repair.
    pub requester: Option<u32>,
    /// Receivers that must report now, each with its round-trip time.
    pub polls: Vec<(u32, u32)>,
    /// The segments that have been sent and can be repaired.
    pub held: Range<u64>,
    /// Some reliable messages.
    #[serde(borrow)]
    pub messages: Excerpt<'a>,
    /// How long ago the message before those was sent, if there was one, and the first of them.
    pub ages: (Option<u64>, u64),
    /// The part of the list of objects that still has its removals.
    pub listed: Range<u64>,
    /// Some of that list.
    #[serde(borrow)]
    pub objects: Excerpt<'a>,
}

/// All the entries that have certain numbers.
#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Excerpt<'a> {
    /// Those numbers.
    pub numbers: Range<u64>,
    /// The entries, encoded.
    pub entries: &'a [u8],
}

/// How a receiver stands, and what it lacks.
#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Report {
    /// Which of the sender's streams.
    pub stream: u32,
    /// The newest summary that it has had.
    pub echo: Option<Echo>,
    /// The round-trip time that it was told, in microseconds.
    pub rtt: u32,
    /// What has arrived of the stream.
    pub totals: Totals,
    /// How much of the stream it has lately wanted: 0 for 1/256 or less, and 255 for all.
    pub share: u8,
    /// The first segment that it still needs, if the sender is to keep those from there on.
    pub next: Option<u64>,
    /// Whether it asks for a summary.
    pub is_probe: bool,
    /// A time of the sender's clock. It asks for the first entries from then on.
    pub since: Option<u64>,
    /// What it asks for: a first number, and how many.
    pub requests: Vec<(Need, u64, u64)>,
}

/// A receiver's counts, which wrap around.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Totals {
    /// The datagrams that have arrived.
    pub datagrams: u16,
    /// Their [`cost`].
    pub cost: u32,
    /// The wanted ones that did not at first.
    pub lost: u16,
}

/// A summary, as a receiver had it.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Echo {
    /// [`Summary::clock`].
    pub clock: u64,
    /// [`Summary::offset`].
    pub offset: u64,
    /// When it arrived, by the receiver's clock.
    pub arrival: u64,
    /// The microseconds since.
    pub delay: u64,
}

/// What the numbers of a request count. A sender serves them in this order.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub enum Need {
    /// The entries of reliable messages.
    Entries,
    /// Their segments.
    Segments,
    /// The list of objects.
    Listing,
    /// Objects' latest values, by id less one.
    Objects,
}

impl<'a> Control<'a> {
    /// The datagram.
    pub fn write(&self, sender: MemberId, to: Option<MemberId>) -> Vec<u8> {
        let (kind, class, object) = (Kind::Message, Class::ANY, Some(ObjectId(address(to))));
        let header = Header { kind, class, object, sequence: 0, sender, heartbeat: 0 };
        let mut out = header.write(KIND, 0, UNFRAGMENTED);
        header::put_record(&mut out, RECORD, |out| header::put(out, self));
        out
    }

    /// Gives the sender and the [`address`] too, unless it is malformed or of another kind.
    pub fn read(mut rest: &'a [u8]) -> Option<(MemberId, u64, Self)> {
        let (KIND, Header { sender, object, .. }) = Header::read(&mut rest)? else { return None };
        let (RECORD, mut body) = header::record(&mut rest)? else { return None };
        let control = header::get(&mut body).filter(Self::is_sound)?;
        Some((sender, object.map_or(0, |id| id.0), control))
    }

    fn is_sound(&self) -> bool {
        match self {
            Self::Summary(it) => {
                let ranges = [&it.held, &it.messages.numbers, &it.listed, &it.objects.numbers];
                ranges.iter().all(|range| range.start <= range.end && range.end < NUMBERS)
                    && it.clock.max(it.offset) < NUMBERS
            }
            Self::Report(it) => it.echo.is_none_or(|echo| echo.arrival < NUMBERS),
            Self::Directed(stream, _) => *stream != MULTICAST,
        }
    }
}
