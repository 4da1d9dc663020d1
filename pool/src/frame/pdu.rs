//! Reading Entity State and Entity State Update PDUs.

use std::array::from_fn;

use bytemuck::{Pod, Zeroable};
use dead_reckoning::{Algorithm, State};

use crate::{Counters, EntityId};

const HEADER: usize = 12;
const ENTITY_STATE: u8 = 1;
const ENTITY_STATE_UPDATE: u8 = 67;
const FROZEN: u32 = 1 << 21;
const DEACTIVATED: u32 = 1 << 23;
/// A time stamp that is further back than this is of a clock that was set.
const DELAY_SECONDS: u32 = 10;
const LONGEST_DELAY: u32 = u32::MAX / 3600 * DELAY_SECONDS;
/// The same report again after more seconds than this is no duplicate: its simulator's clock stands.
const DUPLICATE_WINDOW: f64 = 1.0;
/// In [`Report::algorithm`]: only updates have come, which do not describe an entity.
const UNDESCRIBED: u32 = 1 << 8;
/// No velocity, acceleration, angle or angular velocity is greater, in metres, radians and seconds.
const GREATEST_RATE: f32 = 1e5;

/// The PDUs of a datagram. `None` is a rest that is no PDU.
pub fn split(datagram: &[u8]) -> impl Iterator<Item = Option<&[u8]>> {
    let mut rest = Some(datagram);
    std::iter::from_fn(move || {
        let bytes = rest.take()?;
        let Some(&[1..=7, .., high, low, _, _]) = bytes.first_chunk::<HEADER>() else {
            return Some(None);
        };
        // A wrong length must not hide a PDU of the same version and exercise that follows.
        let is_followed = |at: &usize| bytes.get(*at..at + 2) == Some(&bytes[..2]);
        let implied = implied_length(bytes).filter(is_followed);
        let length = implied.unwrap_or(u16::from_be_bytes([high, low]).into());
        let (pdu, after) =
            bytes.split_at_checked(length).filter(|_| length >= HEADER).unwrap_or((bytes, &[]));
        rest = after.iter().position(|it| *it != 0).map(|padding| &after[padding..]);
        Some(Some(pdu))
    })
}

/// That of a report with its variable parameters.
fn implied_length(pdu: &[u8]) -> Option<usize> {
    let parameters = pdu.get(19).filter(|_| is_report(pdu))?;
    Some(least_length(pdu) + 16 * usize::from(*parameters))
}

fn least_length(report: &[u8]) -> usize {
    if report[2] == ENTITY_STATE { 144 } else { 72 }
}

/// Whether a PDU from [`split`] is one that [`Report::read`] takes.
pub fn is_report(pdu: &[u8]) -> bool {
    matches!(pdu[2], ENTITY_STATE | ENTITY_STATE_UPDATE)
}

/// The id of a report, unless that is cut short.
pub fn subject(pdu: &[u8]) -> Option<EntityId> {
    let [site, application, entity] = read(pdu.get(..least_length(pdu))?, 12, u16::from_be_bytes);
    Some(EntityId { exercise: pdu[1].into(), site, application, entity })
}

fn read<T, const SIZE: usize, const N: usize>(
    pdu: &[u8],
    offset: usize,
    from: impl Fn([u8; SIZE]) -> T,
) -> [T; N] {
    let fields = &pdu[offset..].as_chunks().0[..N];
    from_fn(|n| from(fields[n]))
}

/// All that is known of an entity from its PDUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Report {
    pub id: EntityId,
    /// When it arrived, in seconds.
    pub heard: f64,
    pub position: [f64; 3],
    pub velocity: [f32; 3],
    pub acceleration: [f32; 3],
    pub orientation: [f32; 3],
    pub angular_velocity: [f32; 3],
    pub stamp: u32,
    pub appearance: u32,
    pub algorithm: u32,
    pub entity_type: [u8; 8],
    pub marking: [u8; 11],
    pub force: u8,
}

impl Report {
    /// Reads a PDU that has a [`subject`].
    pub fn read(pdu: &[u8], id: EntityId, heard: f64) -> Self {
        let unknown =
            Self { id, heard, algorithm: Algorithm::Fpw as u32 | UNDESCRIBED, ..Self::default() };
        let (mut report, motion) = match pdu[2] {
            ENTITY_STATE => {
                let described = Self {
                    force: pdu[18],
                    entity_type: read(pdu, 20, u8::from_be_bytes),
                    algorithm: pdu[88].into(),
                    acceleration: read(pdu, 104, f32::from_be_bytes),
                    angular_velocity: read(pdu, 116, f32::from_be_bytes),
                    marking: read(pdu, 129, u8::from_be_bytes),
                    ..unknown
                };
                (described, 36)
            }
            _ => (unknown, 20),
        };
        [report.stamp] = read(pdu, 4, u32::from_be_bytes);
        report.velocity = read(pdu, motion, f32::from_be_bytes);
        report.position = read(pdu, motion + 12, f64::from_be_bytes);
        report.orientation = read(pdu, motion + 36, f32::from_be_bytes);
        [report.appearance] = read(pdu, motion + 48, u32::from_be_bytes);
        report
    }

    /// With what an update lacks, if only `other` has that.
    pub fn described_by(&self, other: &Self) -> Option<Self> {
        let Self { force, entity_type, algorithm, acceleration, angular_velocity, marking, .. } =
            *other;
        let described = Self {
            force,
            entity_type,
            algorithm,
            acceleration,
            angular_velocity,
            marking,
            ..*self
        };
        (self.algorithm & !other.algorithm & UNDESCRIBED != 0).then_some(described)
    }

    /// Writes an Entity State PDU.
    pub fn write(&self) -> Vec<u8> {
        let mut pdu = vec![0; 144];
        let mut put = |at: usize, bytes: &[u8]| pdu[at..][..bytes.len()].copy_from_slice(bytes);
        let EntityId { exercise, site, application, entity } = self.id;
        put(0, &[7, exercise as u8, ENTITY_STATE, 1, 0, 0, 0, 0, 0, 144]);
        put(4, &self.stamp.to_be_bytes());
        put(12, [site, application, entity].map(u16::to_be_bytes).as_flattened());
        put(18, &[self.force]);
        put(20, &self.entity_type);
        put(36, self.velocity.map(f32::to_be_bytes).as_flattened());
        put(48, self.position.map(f64::to_be_bytes).as_flattened());
        put(72, self.orientation.map(f32::to_be_bytes).as_flattened());
        put(84, &self.appearance.to_be_bytes());
        put(88, &[self.algorithm as u8]);
        put(104, self.acceleration.map(f32::to_be_bytes).as_flattened());
        put(116, self.angular_velocity.map(f32::to_be_bytes).as_flattened());
        put(129, &self.marking);
        pdu
    }

    /// Sets absurd rates to zero, and gives whether the report can be used.
    pub fn check(&mut self, counters: &mut Counters) -> bool {
        let square: f64 = self.position.iter().map(|it| it * it).sum();
        if !(6e6 * 6e6..1e9 * 1e9).contains(&square) && !self.is_deactivated() {
            counters.absurd_positions += 1;
            return false;
        }
        let (algorithm, mut is_absurd) = (self.algorithm(), false);
        for (vector, is_used) in [
            (&mut self.orientation, true),
            (&mut self.velocity, algorithm != Algorithm::Static),
            (&mut self.acceleration, algorithm.accelerates()),
            (&mut self.angular_velocity, algorithm.rotates()),
        ] {
            if !vector.iter().all(|it| it.abs() <= GREATEST_RATE) {
                *vector = [0.0; 3];
                is_absurd |= is_used;
            }
        }
        counters.absurd_rates += u64::from(is_absurd);
        true
    }

    pub fn is_deactivated(&self) -> bool {
        self.appearance & DEACTIVATED != 0
    }

    /// Whether it is older than `other`, or is the same report of a moving entity again, which
    /// would set the entity back.
    pub fn is_overtaken_by(&self, other: &Self) -> bool {
        match (other.stamp & !1).wrapping_sub(self.stamp & !1) {
            0 if self.stamp > 1 && self.is_moving() => {
                let is_same =
                    (self.position, self.appearance) == (other.position, other.appearance);
                is_same && self.heard < other.heard + DUPLICATE_WINDOW
            }
            // An earlier stamp that comes long afterwards is of a recording that is played again.
            1..LONGEST_DELAY if self.heard < other.heard + f64::from(DELAY_SECONDS) => true,
            _ => self.heard < other.heard,
        }
    }

    pub fn is_moving(&self) -> bool {
        self.velocity != [0.0; 3] && self.appearance & FROZEN == 0
    }

    /// A frozen entity, or one with an unknown algorithm, stays where it is.
    pub fn algorithm(&self) -> Algorithm {
        let known = Algorithm::from_number(self.algorithm as u8);
        known.filter(|_| self.appearance & FROZEN == 0).unwrap_or(Algorithm::Static)
    }

    #[inline(always)]
    pub fn state(&self) -> State {
        State {
            position: self.position,
            velocity: self.velocity.map(f64::from),
            acceleration: self.acceleration.map(f64::from),
            orientation: self.orientation.map(f64::from),
            angular_velocity: self.angular_velocity.map(f64::from),
        }
    }
}
