//! A channel's boxes: which ports want each, and which want a larger one that contains it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use interest::{BoxMap, Hyperbox, Kin};

use crate::Port;
use crate::delta::Delta;

/// Boxes that are fetched together.
const IN_STEP: usize = 32;

/// The standing of one box.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Standing {
    /// The ports that asked for this very box.
    pub asked: u64,
    /// The ports that asked for another that contains it.
    pub covered: u64,
}

impl Standing {
    /// Whether the box is one of the outermost that `ports` want.
    pub fn matters_to(self, ports: u64) -> bool {
        self.asked & ports != 0 && self.covered & ports == 0
    }
}

#[derive(Default)]
pub struct Table {
    boxes: BoxMap<Standing>,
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
    pub fn ports(&self) -> u64 {
        self.counts.keys().map(|port| port.bit()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Hyperbox, Standing)> {
        self.boxes.iter()
    }

    /// Visits the boxes that contain `inner`, until `visit` breaks.
    pub fn around(
        &self,
        inner: &Hyperbox,
        visit: impl FnMut(&Hyperbox, &Standing) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.boxes.around(inner, visit)
    }

    /// The ports that want the whole of `inner` in one box.
    pub fn ports_around(&self, inner: &Hyperbox) -> u64 {
        let mut ports = 0;
        let _: ControlFlow<()> = self.boxes.around(inner, |_, standing| {
            ports |= standing.asked;
            ControlFlow::Continue(())
        });
        ports
    }

    /// Adds boxes for a port, and then removes others. Tells `changed` the old and new standing
    /// of every box that is affected.
    pub fn change(
        &mut self,
        port: Port,
        delta: &Delta,
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        for some in Vec::from_iter(&delta.added).chunks(IN_STEP) {
            self.boxes.prefetch(some);
            some.iter().for_each(|member| self.add(port, member, &mut changed));
        }
        let mut outer = Vec::new();
        for some in Vec::from_iter(&delta.removed).chunks(IN_STEP) {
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
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        let (mut covered, mut known) = (0, None);
        self.boxes.relatives(new, |member, standing, kin| {
            let before = *standing;
            match kin {
                Kin { around: true, inside: true } => {
                    standing.asked |= port.bit();
                    known = Some(before);
                }
                Kin { inside: true, .. } => standing.covered |= port.bit(),
                Kin { .. } => covered |= standing.asked,
            }
            if *standing != before {
                changed(member, before, *standing);
            }
        });
        match known {
            Some(before) if before.asked & port.bit() != 0 => {
                *self.repeats.entry((port, new.clone())).or_default() += 1;
            }
            Some(_) => {}
            None => {
                let standing = Standing { asked: port.bit(), covered };
                self.boxes.insert(new.clone(), standing);
                changed(new, Standing::default(), standing);
            }
        }
    }

    /// Undoes one [`Self::add`], and says whether that may leave other boxes uncovered.
    fn remove(
        &mut self,
        port: Port,
        old: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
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
        let (mut has_inner, mut left) = (false, Standing::default());
        self.boxes.inside(old, |member, standing| {
            if member == old {
                let before = *standing;
                standing.asked &= !port.bit();
                left = *standing;
                changed(old, before, left);
            } else {
                has_inner = true;
            }
        });
        if left.asked == 0 {
            self.boxes.remove(old);
        }
        has_inner && left.covered & port.bit() == 0
    }

    /// Searches for another cover of each box inside `removed`: once, however many of those it
    /// was in.
    fn uncover(
        &mut self,
        port: Port,
        removed: &[&Hyperbox],
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        let mut inside = Vec::new();
        for old in removed {
            self.boxes.inside(old, |member, standing| {
                if standing.covered & port.bit() != 0 {
                    inside.push((member.clone(), *standing));
                    standing.covered &= !port.bit();
                }
            });
        }
        for (inner, before) in inside {
            let cover = self.boxes.around(&inner, |outer, standing| {
                let covers = standing.asked & port.bit() != 0 && *outer != inner;
                if covers { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            if cover.is_continue() {
                changed(
                    &inner,
                    before,
                    Standing { covered: before.covered & !port.bit(), ..before },
                );
            } else if let Some(standing) = self.boxes.get_mut(&inner) {
                *standing = before;
            }
        }
    }
}
