//! The messages of a pool's channel. They are the structs' own bytes, so workers and their host
//! must have one byte order; the first field tells.

use bytemuck::{Pod, Zeroable, bytes_of, pod_read_unaligned};

use super::{Id, Shards};
use crate::frame::View;
use crate::frame::pdu::Report;
use crate::{Coordinates, Counters, Entity, EntityId};

pub const EVERYONE: Id = 0;
/// With the content header, UDP and IPv6, this fits an MTU of 1,500.
const PAYLOAD: usize = 1384;
pub const REPORTS_IN_A_COPY: usize = (PAYLOAD - 4 - size_of::<Copy>()) / size_of::<Report>();
/// In seconds.
pub const GREATEST_AGE: f64 = 1e6;
/// The bytes at the start of an [`Entity`] that change as it moves.
pub const POSE: usize = std::mem::offset_of!(Entity, appearance);
/// For the records of [`Changes`].
pub const ROOM: usize = PAYLOAD - 4 - size_of::<Changes>();

/// The version, in the high half, and the kind.
const HELLO: u32 = 0x1_0001;
const COPY: u32 = 0x1_0002;
const ACKNOWLEDGEMENT: u32 = 0x1_0003;
const SYNC: u32 = 0x1_0004;
const CHANGES: u32 = 0x1_0005;

/// Datagrams to send, and to whom.
pub type Outbox = Vec<(Id, Vec<u8>)>;

/// Where a worker stands with each shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Claims {
    /// It should own these, by its own list of workers.
    pub assigned: Shards,
    /// It feeds the host with these.
    pub owned: Shards,
    /// Its subscription to these is in force.
    pub heard: Shards,
    /// It keeps the entities of these, and wants their owners' copies.
    pub kept: Shards,
    /// It has all the entities of these.
    pub held: Shards,
    /// It owns these, and their standbys have acknowledged a whole copy from it.
    pub copied: Shards,
    /// A hash of the workers and weights that it knows of.
    pub workers: u64,
    /// How often it has dropped a shard.
    pub epoch: u32,
    /// It is 0 once the worker is leaving.
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Hello {
    pub claims: Claims,
    pub number: u64,
    /// A hash of its filter.
    pub filter: u64,
    pub host: Id,
    pub load: f32,
    pub entities: u32,
    pub shown: u32,
    pub shed: u32,
    /// A [`Reception`].
    pub reception: u32,
    pub counters: Counters,
}

/// Whether a worker can expect the exercise's PDUs.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Reception {
    Good,
    /// A router has refused its subscription.
    Refused,
    /// No router carries the channel for it, and no PDU has come since one did.
    CutOff,
}

impl Hello {
    pub fn has(&self, reception: Reception) -> bool {
        self.reception == reception as u32
    }
}

/// One part of a batch of reports, which follow it with their ages in place of `heard`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Copy {
    pub batch: u64,
    pub part: u16,
    pub parts: u16,
    /// The receiver's epoch when the pass began.
    pub epoch: u32,
    /// With this batch, the receiver has all of these shards.
    pub completed: Shards,
    /// Those of them that it already heard when the pass began, so that it has missed nothing.
    pub handed: Shards,
}

/// The start of a frame. The host's own entities follow it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Sync {
    frame: u32,
    coordinates: u32,
    origin: [f64; 3],
    range: f64,
    rate: f64,
}

/// Whole entities, poses and the ids of those that have gone follow it, in that order.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Changes {
    pub sequence: u32,
    pub frame: u32,
    pub whole: u16,
    pub poses: u16,
    pub shed: u32,
    /// With this datagram, the frame has all of these shards.
    pub completed: Shards,
}

/// The bytes of the records of [`Changes`].
#[derive(Clone, Copy)]
pub struct Records<'a> {
    pub whole: &'a [[u8; size_of::<Entity>()]],
    pub poses: &'a [[u8; POSE]],
    pub gone: &'a [[u8; size_of::<EntityId>()]],
}

pub enum Message<'a> {
    Hello(Box<Hello>),
    Copy(Copy, Vec<Report>),
    Acknowledgement(u64),
    Sync(u32, View),
    Changes(Changes, Records<'a>),
}

impl<'a> Message<'a> {
    pub fn write(&self) -> Vec<u8> {
        use bytemuck::cast_slice;
        let join = |kind: u32, parts: &[&[u8]]| {
            let mut bytes = Vec::with_capacity(PAYLOAD);
            [bytes_of(&kind)].iter().chain(parts).for_each(|part| bytes.extend_from_slice(part));
            bytes
        };
        match self {
            Self::Hello(hello) => join(HELLO, &[bytes_of(&**hello)]),
            Self::Copy(head, reports) => join(COPY, &[bytes_of(head), cast_slice(reports)]),
            Self::Acknowledgement(batch) => join(ACKNOWLEDGEMENT, &[bytes_of(batch)]),
            &Self::Sync(frame, View { ref own, range, coordinates, rate }) => {
                let (coordinates, origin) = match coordinates {
                    Coordinates::Geocentric => (0, [0.0; 3]),
                    Coordinates::Geodetic => (1, [0.0; 3]),
                    Coordinates::Utm => (2, [0.0; 3]),
                    Coordinates::Local(origin) => (3, origin),
                };
                let head = Sync { frame, coordinates, origin, range, rate };
                join(SYNC, &[bytes_of(&head), cast_slice(own)])
            }
            Self::Changes(head, Records { whole, poses, gone }) => join(
                CHANGES,
                &[bytes_of(head), whole.as_flattened(), poses.as_flattened(), gone.as_flattened()],
            ),
        }
    }

    pub fn read(mut bytes: &'a [u8]) -> Option<Self> {
        let bytes = &mut bytes;
        Some(match take(bytes)? {
            HELLO => {
                Self::Hello(Box::new(take(bytes).filter(|it: &Hello| it.claims.weight < 256)?))
            }
            COPY => {
                let head = take(bytes).filter(|it: &Copy| it.part < it.parts && it.parts <= 32)?;
                let reports: Vec<Report> = all(bytes)?;
                reports.iter().all(|it| (0.0..=GREATEST_AGE).contains(&it.heard)).then_some(())?;
                Self::Copy(head, reports)
            }
            ACKNOWLEDGEMENT => Self::Acknowledgement(take(bytes)?),
            SYNC => {
                let Sync { frame, coordinates, origin, range, rate } = take(bytes)?;
                let kinds = [Coordinates::Geocentric, Coordinates::Geodetic, Coordinates::Utm];
                let mut kinds = kinds.into_iter().chain([Coordinates::Local(origin)]);
                let coordinates = kinds.nth(coordinates as usize)?;
                let view = View { own: all(bytes)?, range, coordinates, rate };
                view.check().ok().map(|()| Self::Sync(frame, view))?
            }
            CHANGES => {
                let head: Changes = take(bytes)?;
                let whole = bytes.split_off(..usize::from(head.whole) * size_of::<Entity>())?;
                let poses = bytes.split_off(..usize::from(head.poses) * POSE)?;
                let (gone, []) = bytes.as_chunks() else { return None };
                let (whole, poses) = (whole.as_chunks().0, poses.as_chunks().0);
                Self::Changes(head, Records { whole, poses, gone })
            }
            _ => return None,
        })
    }
}

fn take<T: Pod>(bytes: &mut &[u8]) -> Option<T> {
    bytes.split_off(..size_of::<T>()).map(pod_read_unaligned)
}

fn all<T: Pod>(bytes: &[u8]) -> Option<Vec<T>> {
    bytes.chunks(size_of::<T>()).map(|mut it| take(&mut it)).collect()
}
