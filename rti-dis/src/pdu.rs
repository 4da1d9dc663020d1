//! PDUs: bundles, headers and time stamps.

use std::time::{Duration, SystemTime};

use bytes::BytesMut;
use dis_rs::BodyInfo;
use dis_rs::model::{Pdu, PduBody, PduHeader};
use dis_rs::timestamp::Timestamp;

pub const HEADER: usize = 12;

pub const ENTITY_STATE: u8 = 1;
const FIRE: u8 = 2;
const DETONATION: u8 = 3;
const COLLISION: u8 = 4;
const START: u8 = 13;
const STOP: u8 = 14;
pub const TRANSMITTER: u8 = 25;
pub const SIGNAL: u8 = 26;
pub const ENTITY_STATE_UPDATE: u8 = 67;
pub const TRANSLATED: [u8; 9] = [
    ENTITY_STATE,
    TRANSMITTER,
    SIGNAL,
    ENTITY_STATE_UPDATE,
    FIRE,
    DETONATION,
    COLLISION,
    START,
    STOP,
];

/// The length of a variable parameter record, and one of their kinds.
const PARAMETER: usize = 16;
const SEPARATION: u8 = 2;

/// A stamp that is further back than this is of a clock that was set, or a recording that began again.
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// A DIS time stamp: 31 bits of time past the hour, and a bit that says whether that is UTC.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Stamp(pub u32);

impl Stamp {
    /// A relative one, since this host's clock may not be synchronized.
    pub fn now() -> Self {
        Self(0).plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub fn plus(self, time: Duration) -> Self {
        let units = (time.as_secs_f64() % 3600.0 / 3600.0 * f64::from(1_u32 << 31)) as u32;
        Self(self.0.wrapping_add(units << 1))
    }

    /// Whether what has this stamp was overtaken by what has the `other`.
    pub fn is_before(self, other: Self) -> bool {
        (1..Self(0).plus(LONGEST_DELAY).0).contains(&(other.0 & !1).wrapping_sub(self.0 & !1))
    }
}

/// The bytes of one PDU, which has a whole header.
#[derive(Clone, Copy)]
pub struct Raw<'a>(pub &'a [u8]);

/// The PDUs of a datagram. `None` is a rest that is no PDU.
pub fn split(datagram: &[u8]) -> impl Iterator<Item = Option<Raw<'_>>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = datagram.get(at..).filter(|rest| at == 0 || rest.iter().any(|it| *it != 0))?;
        let length = match *rest {
            [1..=7, _, _, _, _, _, _, _, 0, 0, ..] => rest.len(),
            [1..=7, _, _, _, _, _, _, _, a, b, ..] => {
                rest.len().min(u16::from_be_bytes([a, b]).into())
            }
            _ => 0,
        };
        if length < HEADER {
            at = usize::MAX;
            return Some(None);
        }
        // A wrong length must not hide a PDU of the same version and exercise that follows.
        let implied = Raw(rest).parameters().map(|(offset, count)| offset + PARAMETER * count);
        let is_followed = |at: &usize| rest.get(*at..at + 2) == Some(&rest[..2]);
        let length = implied.filter(is_followed).unwrap_or(length);
        at += length;
        if datagram.get(at) == Some(&0) {
            at = at.next_multiple_of(8);
        }
        Some(Some(Raw(&rest[..length])))
    })
}

impl Raw<'_> {
    pub fn version(self) -> u8 {
        self.0[0]
    }

    pub fn exercise(self) -> u8 {
        self.0[1]
    }

    pub fn kind(self) -> u8 {
        self.0[2]
    }

    pub fn stamp(self) -> Stamp {
        Stamp(self.bytes(4).map_or(0, u32::from_be_bytes))
    }

    pub fn bytes<const N: usize>(self, offset: usize) -> Option<[u8; N]> {
        self.0.get(offset..)?.first_chunk().copied()
    }

    /// The offset and the number of its variable parameter records, which end it, if it is of a type
    /// that dis-rs is to read.
    fn parameters(self) -> Option<(usize, usize)> {
        let count = |offset| self.bytes(offset).map(|[count]| usize::from(count));
        Some(match self.kind() {
            ENTITY_STATE => (144, count(19)?),
            ENTITY_STATE_UPDATE => (72, count(19)?),
            FIRE => (96, 0),
            DETONATION => (104, count(101)?),
            COLLISION => (60, 0),
            START => (44, 0),
            STOP => (40, 0),
            // After its modulation parameters and any beam.
            TRANSMITTER => (104 + count(100)? + if self.bytes(70)? == [0, 0] { 0 } else { 40 }, 0),
            _ => return None,
        })
    }

    pub fn parse(self) -> Option<PduBody> {
        let (offset, count) = self.parameters()?;
        // dis-rs would read any rest as more PDUs, and panics at some.
        let mut bytes = self.0.get(..offset + PARAMETER * count)?.to_vec();
        // It takes a separation record to be a byte shorter. RPR has none, so it may be unknown.
        let kinds = bytes[offset..].iter_mut().step_by(PARAMETER);
        kinds.filter(|kind| **kind == SEPARATION).for_each(|kind| *kind = u8::MAX);
        Some(dis_rs::parse(&bytes).ok()?.into_iter().next()?.body)
    }
}

/// Its version, exercise and stamp are for [`address`] to set.
pub fn serialize(body: PduBody) -> Option<Vec<u8>> {
    let header = PduHeader::new_v7(0, body.body_type());
    let pdu = Pdu::finalize_from_parts(header, body, Timestamp::default());
    let mut bytes = BytesMut::with_capacity(pdu.pdu_length().into());
    pdu.serialize(&mut bytes).ok()?;
    Some(bytes.into())
}

pub fn address(pdu: &mut [u8], version: u8, exercise: u8, stamp: Stamp) {
    pdu[..2].copy_from_slice(&[version, exercise]);
    pdu[4..8].copy_from_slice(&stamp.0.to_be_bytes());
}
