//! Covers: boxes that stand in for additions while the aggregator is late with them.
//!
//! A cover is the hull of those additions. It goes to the data plane and the peers at once, so a
//! long job makes filters wider than needed, and never leaves them narrower.

use std::collections::BTreeMap;
use std::time::Instant;

use interest::Hyperbox;

use super::aggregator::{Part, Source};
use crate::{Port, PortSet, limits};

/// The covers of one channel.
#[derive(Default)]
pub struct Covers {
    /// Additions that wait for the next job.
    queued: BTreeMap<Source, Additions>,
    /// Those that the aggregator has.
    started: BTreeMap<Source, Additions>,
    /// For each port, a box around all that it wants.
    extents: BTreeMap<Port, Hyperbox>,
}

struct Additions {
    hull: Hyperbox,
    /// When they will be late.
    due: Option<Instant>,
}

/// Makes the box of `key` contain `hull`.
fn widen<K: Ord>(boxes: &mut BTreeMap<K, Hyperbox>, key: K, hull: &Hyperbox) {
    boxes.entry(key).and_modify(|old| *old = old.hull(hull)).or_insert_with(|| hull.clone());
}

fn join(all: &mut BTreeMap<Source, Additions>, source: Source, new: Additions) {
    all.entry(source).and_modify(|old| old.hull = old.hull.hull(&new.hull)).or_insert(new);
}

impl Covers {
    /// Notes additions, all of which are in `hull`. Unless they are `to_be_covered`, nor are the
    /// earlier ones of their source.
    pub fn add(&mut self, source: Source, hull: Hyperbox, to_be_covered: bool) {
        widen(&mut self.extents, source.port, &hull);
        if to_be_covered {
            join(&mut self.queued, source, Additions { hull, due: None });
        } else {
            self.queued.remove(&source);
            self.started.remove(&source);
        }
    }

    /// Notes that all that a port wants is new to the filters.
    pub fn activate(&mut self, port: Port) {
        if let Some(extent) = self.extents.get(&port).cloned() {
            self.add(Source { neighbour: None, port, part: Part::Cover }, extent, true);
        }
    }

    pub fn start_job(&mut self) {
        for (source, additions) in std::mem::take(&mut self.queued) {
            join(&mut self.started, source, additions);
        }
    }

    /// Forgets what has come out of the aggregator. `ports` are all that want anything there, or
    /// are about to.
    pub fn finish_job(&mut self, is_adding: impl Fn(&Source) -> bool, ports: PortSet) {
        self.started.retain(|source, _| is_adding(source));
        self.extents.retain(|port, _| ports.contains(*port));
    }

    /// A box around all that `ports` want, unless that is nothing.
    pub fn extent(&self, ports: PortSet) -> Option<Hyperbox> {
        hull_on(&self.extents, ports)
    }

    /// Starts the clock of new additions. Gives each port's cover, and when the next one is due.
    pub fn review(&mut self, now: Instant) -> (BTreeMap<Port, Hyperbox>, Option<Instant>) {
        let (mut covers, mut next) = (BTreeMap::new(), None::<Instant>);
        for (source, Additions { hull, due }) in self.queued.iter_mut().chain(&mut self.started) {
            match *due.get_or_insert(now + limits::COVER_DELAY) {
                due if due <= now => widen(&mut covers, source.port, hull),
                due => next = Some(next.map_or(due, |next| next.min(due))),
            }
        }
        (covers, next)
    }
}

/// The hull of the boxes of `ports`.
pub fn hull_on(boxes: &BTreeMap<Port, Hyperbox>, ports: PortSet) -> Option<Hyperbox> {
    let boxes = boxes.iter().filter(|(port, _)| ports.contains(**port));
    boxes.map(|(_, hull)| hull.clone()).reduce(|a, b| a.hull(&b))
}
