//! A channel's boxes: which ports want each, and which want a larger one that contains it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::ControlFlow;

use interest::{BoxMap, Hyperbox, Kin};

use crate::Port;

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
}

impl Table {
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
        added: &[&Hyperbox],
        removed: &[&Hyperbox],
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        for some in added.chunks(IN_STEP) {
            self.boxes.prefetch(some);
            some.iter().for_each(|member| self.add(port, member, &mut changed));
        }
        for some in removed.chunks(IN_STEP) {
            self.boxes.prefetch(some);
            some.iter().for_each(|member| self.remove(port, member, &mut changed));
        }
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

    /// Undoes one [`Self::add`].
    fn remove(
        &mut self,
        port: Port,
        old: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        if !self.repeats.is_empty()
            && let Entry::Occupied(mut repeats) = self.repeats.entry((port, old.clone()))
        {
            *repeats.get_mut() -= 1;
            if *repeats.get() == 0 {
                repeats.remove();
            }
            return;
        }
        let (mut inside, mut left) = (Vec::new(), Standing::default());
        self.boxes.inside(old, |member, standing| {
            if member == old {
                let before = *standing;
                standing.asked &= !port.bit();
                left = *standing;
                changed(old, before, left);
            } else {
                inside.push(member.clone());
            }
        });
        if left.asked == 0 {
            self.boxes.remove(old);
        }
        if left.covered & port.bit() != 0 {
            return;
        }
        for inner in inside {
            let still_covered = self.boxes.around(&inner, |outer, standing| {
                let covers = standing.asked & port.bit() != 0 && *outer != inner;
                if covers { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            if still_covered.is_continue()
                && let Some(standing) = self.boxes.get_mut(&inner)
            {
                let before = *standing;
                standing.covered &= !port.bit();
                changed(&inner, before, *standing);
            }
        }
    }
}
