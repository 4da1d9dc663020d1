//! A channel's boxes: which ports want each, and which want a larger one that contains it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use interest::{BoxMap, Containment, Hyperbox};

use crate::delta::Delta;
use crate::{Port, PortSet};

/// Boxes that are fetched together.
const PREFETCH: usize = 32;

/// Which ports want one box.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Coverage {
    /// The ports that asked for this very box.
    pub asked: PortSet,
    /// The ports that asked for another that contains it.
    pub covered: PortSet,
}

impl Coverage {
    /// Whether the box is one of the outermost that `ports` want.
    pub fn matters_to(self, ports: PortSet) -> bool {
        !(self.asked & ports).is_empty() && (self.covered & ports).is_empty()
    }
}

#[derive(Default)]
pub struct Table {
    boxes: BoxMap<Coverage>,
    /// How many more times than once a port has asked for a box.
    repeats: HashMap<(Port, Hyperbox), usize>,
    /// How many boxes each port has asked for, if any.
    counts: BTreeMap<Port, usize>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.boxes.len()
    }

    /// The ports that want anything.
    pub fn ports(&self) -> PortSet {
        self.counts.keys().copied().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Hyperbox, Coverage)> {
        self.boxes.iter()
    }

    /// Visits the boxes that contain `inner`, until `visit` breaks.
    pub fn around(
        &self,
        inner: &Hyperbox,
        visit: impl FnMut(&Hyperbox, &Coverage) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.boxes.around(inner, visit)
    }

    /// The ports that want the whole of `inner` in one box.
    pub fn ports_around(&self, inner: &Hyperbox) -> PortSet {
        let mut ports = PortSet::EMPTY;
        let _: ControlFlow<()> = self.boxes.around(inner, |_, coverage| {
            ports |= coverage.asked;
            ControlFlow::Continue(())
        });
        ports
    }

    /// Adds boxes for a port, and then removes others. Tells `changed` the old and new coverage
    /// of every box that is affected.
    pub fn change(
        &mut self,
        port: Port,
        delta: &Delta,
        mut changed: impl FnMut(&Hyperbox, Coverage, Coverage),
    ) {
        for some in Vec::from_iter(&delta.added).chunks(PREFETCH) {
            self.boxes.prefetch(some);
            some.iter().for_each(|member| self.add(port, member, &mut changed));
        }
        let mut outer = Vec::new();
        for some in Vec::from_iter(&delta.removed).chunks(PREFETCH) {
            self.boxes.prefetch(some);
            outer.extend(some.iter().filter(|member| self.remove(port, member, &mut changed)));
        }
        self.uncover(port, &outer, changed);

        let count =
            self.counts.remove(&port).unwrap_or(0) + delta.added.len() - delta.removed.len();
        self.counts.extend((count > 0).then_some((port, count)));
    }

    fn add(
        &mut self,
        port: Port,
        new: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Coverage, Coverage),
    ) {
        let (mut covered, mut known) = (PortSet::EMPTY, None);
        self.boxes.containing_or_inside(new, |member, coverage, containment| {
            let before = *coverage;
            match containment {
                Containment { around: true, inside: true } => {
                    coverage.asked |= port;
                    known = Some(before);
                }
                Containment { inside: true, .. } => coverage.covered |= port,
                Containment { .. } => covered |= coverage.asked,
            }
            if *coverage != before {
                changed(member, before, *coverage);
            }
        });
        match known {
            Some(before) if before.asked.contains(port) => {
                *self.repeats.entry((port, new.clone())).or_default() += 1;
            }
            Some(_) => {}
            None => {
                let coverage = Coverage { asked: PortSet::from(port), covered };
                self.boxes.insert(new.clone(), coverage);
                changed(new, Coverage::default(), coverage);
            }
        }
    }

    /// Undoes one [`Self::add`], and says whether that may leave other boxes uncovered.
    fn remove(
        &mut self,
        port: Port,
        old: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Coverage, Coverage),
    ) -> bool {
        if !self.repeats.is_empty()
            && let Entry::Occupied(mut repeats) = self.repeats.entry((port, old.clone()))
        {
            *repeats.get_mut() -= 1;
            if *repeats.get() == 0 {
                repeats.remove();
            }
            return false;
        }
        let Some(before) = self.boxes.remove(old) else { return false };
        let left = Coverage { asked: before.asked - port, ..before };
        changed(old, before, left);
        let mut has_inner = false;
        if !left.covered.contains(port) {
            self.boxes.inside(old, |_, _| has_inner = true);
        }
        if !left.asked.is_empty() {
            self.boxes.insert(old.clone(), left);
        }
        has_inner
    }

    /// Searches for another cover of each box inside `removed`: once, however many of those it
    /// was in.
    fn uncover(
        &mut self,
        port: Port,
        removed: &[&Hyperbox],
        mut changed: impl FnMut(&Hyperbox, Coverage, Coverage),
    ) {
        let mut inside = Vec::new();
        for old in removed {
            self.boxes.inside(old, |member, coverage| {
                if coverage.covered.contains(port) {
                    inside.push((member.clone(), *coverage));
                    coverage.covered &= !PortSet::from(port);
                }
            });
        }
        for (inner, before) in inside {
            let cover = self.boxes.around(&inner, |outer, coverage| {
                let covers = coverage.asked.contains(port) && *outer != inner;
                if covers { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            if cover.is_continue() {
                changed(&inner, before, Coverage { covered: before.covered - port, ..before });
            } else if let Some(coverage) = self.boxes.get_mut(&inner) {
                *coverage = before;
            }
        }
    }
}
