//! One shard's entities: a few columns that each frame scans with vector instructions, and a record
//! for each entity, which it reads only if that may be in range.

use std::array::from_fn;

use dead_reckoning::batch::{Quaternion, displacement};
use dead_reckoning::{Algorithm, Vector};
use foldhash::HashMap;

use super::geodesy::{dot, minus};
use super::pdu::Report;
use crate::EntityId;

pub const LANES: usize = 32;
pub type Lanes<T> = [T; LANES];

/// A report that moves an entity by more metres than this is not smoothed.
const JUMP: f64 = 500.0;
/// More than a few operations on `f32` lose, as a part of their operands.
pub const ROUNDING: f32 = 1e-6;

/// For each of some entities, a growing sphere that holds it. A lane with nothing to show has NaN
/// for its centre.
#[derive(Clone, Default)]
#[repr(align(64))]
pub struct Block {
    pub centre: [Lanes<f32>; 3],
    radius: Lanes<f32>,
    heard: Lanes<f32>,
    speed: Lanes<f32>,
    acceleration: Lanes<f32>,
}

impl Block {
    #[inline(always)]
    pub fn radius(&self, lane: usize, now: f32) -> f32 {
        let seconds = now * (1.0 + ROUNDING) - self.heard[lane];
        self.radius[lane] + displacement(self.speed[lane], self.acceleration[lane], seconds)
    }

    fn set(&mut self, lane: usize, record: &Record) {
        let (report, length) = (&record.report, |it| dot(it, it).sqrt() as f32);
        let centre = if report.is_deactivated() { [f64::NAN; 3] } else { report.position };
        (0..3).for_each(|axis| self.centre[axis][lane] = centre[axis] as f32);
        self.radius[lane] = length(record.correction.map(f64::from)) + ROUNDING * length(centre);
        self.heard[lane] = report.heard as f32;
        [self.speed[lane], self.acceleration[lane]] =
            report.state().rates(record.algorithm).map(length);
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Record {
    pub report: Report,
    pub attitude: [f32; 4],
    /// From the reported position to the one that was shown at that time. Smoothing fades it out.
    correction: [f32; 3],
    pub algorithm: Algorithm,
    /// The store's version when the report was taken.
    pub version: u64,
}

impl Record {
    /// `fading` is the inverse of the smoothing time.
    #[inline(always)]
    pub fn position(&self, now: f64, fading: f64) -> Vector {
        let seconds = now - self.report.heard;
        let reckoned = self.report.state().position_after(self.algorithm, seconds);
        let left = (1.0 - seconds * fading).max(0.0);
        from_fn(|axis| reckoned[axis] + f64::from(self.correction[axis]) * left)
    }

    pub fn velocity(&self, now: f64) -> Vector {
        self.report.state().world_velocity_after(self.algorithm, now - self.report.heard)
    }
}

/// Record `n` has lane `n % LANES` of block `n / LANES`.
#[derive(Default)]
pub struct Table {
    pub blocks: Vec<Block>,
    pub records: Vec<Record>,
    /// How many of those are not deactivated.
    pub active: usize,
    slots: HashMap<EntityId, u16>,
}

impl Table {
    pub const CAPACITY: usize = 1 << u16::BITS;

    pub fn find(&self, id: EntityId) -> Option<usize> {
        self.slots.get(&id).copied().map(usize::from)
    }

    /// Takes the report of the entity in `slot`, or of a new one.
    pub fn put(&mut self, slot: Option<usize>, report: Report, version: u64, fading: f64) {
        let former = slot.map(|slot| &self.records[slot]).filter(|it| !it.report.is_deactivated());
        self.active =
            self.active + usize::from(!report.is_deactivated()) - usize::from(former.is_some());
        let error = former.map(|it| minus(it.position(report.heard, fading), report.position));
        let error = error.filter(|it| dot(*it, *it) < JUMP * JUMP && fading < f64::MAX);
        let record = Record {
            report,
            algorithm: report.algorithm(),
            attitude: Quaternion::new(report.orientation.map(f64::from)).0.map(|it| it as f32),
            correction: error.unwrap_or_default().map(|it| it as f32),
            version,
        };
        let slot = slot.unwrap_or_else(|| self.push(record));
        self.records[slot] = record;
        self.blocks[slot / LANES].set(slot % LANES, &record);
    }

    fn push(&mut self, record: Record) -> usize {
        let slot = self.records.len();
        if slot.is_multiple_of(LANES) {
            // Doubling would leave up to half of the memory unused.
            if self.blocks.len() == self.blocks.capacity() {
                let more = 1 + self.blocks.len() / 8;
                self.blocks.reserve_exact(more);
                self.records.reserve_exact(more * LANES);
            }
            self.blocks.push(Block { centre: [[f32::NAN; LANES]; 3], ..Block::default() });
        }
        self.slots.insert(record.report.id, slot as u16);
        self.records.push(record);
        slot
    }

    /// Moves the last entity into its place.
    pub fn remove(&mut self, slot: usize) {
        let Record { report, .. } = self.records.swap_remove(slot);
        self.slots.remove(&report.id);
        self.active -= usize::from(!report.is_deactivated());
        let last = self.records.len();
        self.blocks[last / LANES].centre[0][last % LANES] = f32::NAN;
        if let Some(moved) = self.records.get(slot) {
            self.slots.insert(moved.report.id, slot as u16);
            self.blocks[slot / LANES].set(slot % LANES, moved);
        }
        self.blocks.truncate(last.div_ceil(LANES));
    }
}
