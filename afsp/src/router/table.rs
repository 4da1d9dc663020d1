//! A channel's boxes: which ports want each, and which want a larger one that contains it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::ControlFlow;

use interest::{BoxMap, Hyperbox};

use crate::Port;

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

    /// The ports that want the whole of `inner` in one box.
    pub fn ports_around(&self, inner: &Hyperbox) -> u64 {
        let mut ports = 0;
        let _: ControlFlow<()> = self.boxes.around(inner, |_, standing| {
            ports |= standing.asked;
            ControlFlow::Continue(())
        });
        ports
    }

    /// Tells `changed` the old and new standing of every box that is affected.
    pub fn add(
        &mut self,
        port: Port,
        new: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        match self.boxes.get_mut(new) {
            Some(standing) if standing.asked & port.bit() != 0 => {
                *self.repeats.entry((port, new.clone())).or_default() += 1;
                return;
            }
            Some(_) => {}
            None => self
                .boxes
                .insert(new.clone(), Standing { asked: 0, covered: self.ports_around(new) }),
        }
        self.boxes.inside(new, |inner, standing| {
            let before = *standing;
            *if inner == new { &mut standing.asked } else { &mut standing.covered } |= port.bit();
            if *standing != before {
                changed(inner, before, *standing);
            }
        });
    }

    /// Undoes one [`Self::add`].
    pub fn remove(
        &mut self,
        port: Port,
        old: &Hyperbox,
        mut changed: impl FnMut(&Hyperbox, Standing, Standing),
    ) {
        if let Entry::Occupied(mut repeats) = self.repeats.entry((port, old.clone())) {
            *repeats.get_mut() -= 1;
            if *repeats.get() == 0 {
                repeats.remove();
            }
            return;
        }
        let Some(standing) = self.boxes.get_mut(old) else { return };
        let before = *standing;
        standing.asked &= !port.bit();
        changed(old, before, *standing);
        if standing.asked == 0 {
            self.boxes.remove(old);
        }
        if before.covered & port.bit() != 0 {
            return;
        }

        let mut inside = Vec::new();
        self.boxes.inside(old, |inner, _| inside.extend((inner != old).then(|| inner.clone())));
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
