//! The frame step. It scans every entity's sphere, dead-reckons those that may be in range, and then
//! turns and converts those that are, and finds their contacts with the host's own.

use std::time::Duration;

use dead_reckoning::Vector;
use multiversion::multiversion;

use super::batch::Batch;
use super::geodesy::{dot, minus};
use super::pdu::Report;
use super::table::{Block, LANES, ROUNDING, Record, Table};
use super::{Store, View};
use crate::protocol::Shards;
use crate::{Entity, Own};

/// In metres a second: two satellites that meet head on.
const CLOSING_SPEED: f64 = 16_000.0;
/// Contacts are sought back to the last step, but over no more seconds than these or one frame.
const LONGEST_PERIOD: f64 = 0.5;

/// The result of a step.
#[derive(Default)]
pub struct Scene {
    pub entities: Vec<Entity>,
    /// How many more were in range.
    pub shed: usize,
}

struct Candidate<'a> {
    record: &'a Record,
    position: Vector,
    /// The square of its distance from the nearest own entity.
    square: f64,
}

impl Store {
    /// Makes the scene of `shards`, with at most the nearest `budget` entities.
    pub fn step(
        &mut self,
        now: Duration,
        view: &View,
        shards: Shards,
        budget: usize,
        scene: &mut Scene,
    ) {
        let (now, may_shed) = (now.as_secs_f64(), self.count(shards) > budget);
        let frame = view.rate.recip();
        let period = self.stepped.replace(now).map_or(frame, |last| now - last);
        let period = period.min(LONGEST_PERIOD).max(frame);
        let (mut slots, mut candidates) = (Vec::new(), Vec::new());
        scene.entities.clear();
        for table in shards.iter().map(|shard| &self.tables[shard]) {
            scan(&table.blocks, now as f32, view, &mut slots);
            reckon(table, &slots, now, self.fading, view, &mut candidates);
            // Their records are still in the cache.
            if !may_shed {
                let whole = candidates.len() - candidates.len() % LANES;
                describe(&candidates[..whole], now, period, view, &mut scene.entities);
                candidates.drain(..whole);
            }
        }
        scene.shed = candidates.len().saturating_sub(budget);
        if scene.shed > 0 {
            candidates.select_nth_unstable_by(budget, |a, b| a.square.total_cmp(&b.square));
            candidates.truncate(budget);
        }
        describe(&candidates, now, period, view, &mut scene.entities);
        self.counters.frames += 1;
        self.counters.overloaded_frames += u64::from(scene.shed > 0);
    }
}

/// Finds the entities whose spheres reach into the range.
#[multiversion(targets("x86_64+avx2+bmi1"))]
fn scan(blocks: &[Block], now: f32, view: &View, slots: &mut Vec<usize>) {
    let everywhere = [Own::default()];
    let (own, range) = match view.own.is_empty() {
        true => (&everywhere[..], f32::INFINITY),
        false => (&view.own[..], view.range as f32),
    };
    slots.clear();
    for (number, block) in blocks.iter().enumerate() {
        let mut found = 0_u32;
        for own in own {
            let [x, y, z] = own.position.map(|it| it as f32);
            for lane in 0..LANES {
                let [xs, ys, zs] = &block.centre;
                let (x, y, z) = (xs[lane] - x, ys[lane] - y, zs[lane] - z);
                let reach = (range + block.radius(lane, now)) * (1.0 + ROUNDING);
                found |= u32::from(x * x + y * y + z * z <= reach * reach) << lane;
            }
        }
        while found != 0 {
            slots.push(number * LANES + found.trailing_zeros() as usize);
            found &= found - 1;
        }
    }
}

#[multiversion(targets("x86_64+avx2+bmi1"))]
fn reckon<'a>(
    table: &'a Table,
    slots: &[usize],
    now: f64,
    fading: f64,
    view: &View,
    out: &mut Vec<Candidate<'a>>,
) {
    // A read from each cache line, in a loop with no branch, lets the misses overlap.
    let fetch = |slot: &usize| {
        let Record { report, version, .. } = &table.records[*slot];
        report.heard.to_bits() ^ u64::from(report.orientation[0].to_bits() ^ report.stamp) ^ version
    };
    std::hint::black_box(slots.iter().map(fetch).fold(0, |all, it| all ^ it));
    for record in slots.iter().map(|slot| &table.records[*slot]) {
        let position = record.position(now, fading);
        let (mut square, mut is_own) = (if view.own.is_empty() { 0.0 } else { f64::MAX }, false);
        for own in &view.own {
            let offset = minus(position, own.position);
            square = square.min(dot(offset, offset));
            is_own |= own.id == record.report.id;
        }
        if square < view.range * view.range && !is_own {
            out.push(Candidate { record, position, square });
        }
    }
}

#[multiversion(targets("x86_64+avx2+bmi1"))]
fn describe(candidates: &[Candidate], now: f64, period: f64, view: &View, out: &mut Vec<Entity>) {
    let mut batch = Batch::default();
    // Two entities that touch during a frame are at most so far apart at its end.
    let reach = view.own.iter().map(|it| it.radius.max(it.proximity)).fold(0.0, f64::max);
    let reach = reach + CLOSING_SPEED * period;
    for some in candidates.chunks(LANES) {
        for (lane, candidate) in some.iter().enumerate() {
            batch.put(lane, candidate.record, candidate.position, now);
        }
        batch.convert(view.coordinates);
        batch.orient();
        for (lane, &Candidate { record, position, square }) in some.iter().enumerate() {
            let (near, touching) = match square <= reach * reach && !view.own.is_empty() {
                true => contacts(position, record.velocity(now), &view.own, period),
                false => (0, 0),
            };
            let (position, orientation, zone) = batch.pose(lane);
            let Report { id, appearance, entity_type, marking, force, .. } = record.report;
            out.push(Entity {
                id,
                position,
                orientation,
                zone,
                near,
                touching,
                appearance,
                entity_type,
                marking,
                force,
            });
        }
    }
}

/// By the closest approach during the last frame, so that nothing fast passes through unseen.
fn contacts(position: Vector, velocity: Vector, own: &[Own], period: f64) -> (u32, u32) {
    own.iter().enumerate().fold((0, 0), |(near, touching), (bit, own)| {
        let (offset, speed) = (minus(position, own.position), minus(velocity, own.velocity));
        let ago = dot(offset, speed) / (dot(speed, speed) + f64::MIN_POSITIVE);
        let closest = minus(offset, speed.map(|it| it * ago.clamp(0.0, period)));
        let within = |metres: f64| u32::from(dot(closest, closest) < metres * metres) << bit;
        (near | within(own.proximity), touching | within(own.radius))
    })
}
