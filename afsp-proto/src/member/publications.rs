//! The classes that a member publishes, and whether anyone wants them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use interest::Hyperbox;

use super::events::Event;
use super::message::Class;

/// How long the routers must say that a class is unwanted. One that has just started may not have
/// heard from every subscriber, which takes a second.
const HOLD_DOWN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Eq, PartialEq)]
enum Demand {
    Wanted,
    HeldDownUntil(Instant),
    Unwanted,
}

#[derive(Default)]
pub struct Publications {
    classes: BTreeMap<Class, (Hyperbox, Demand)>,
    /// The classes that stand otherwise than the application was last told. These are kept out of
    /// the queue, which a member that only sends may never read.
    changed: BTreeSet<Class>,
}

impl Publications {
    pub fn has(&self, class: Class) -> bool {
        self.classes.contains_key(&class)
    }

    pub fn boxes(&self) -> impl Iterator<Item = (Class, Hyperbox)> {
        self.classes.iter().map(|(&class, (bounds, _))| (class, bounds.clone()))
    }

    pub fn insert(&mut self, class: Class, bounds: Hyperbox) {
        self.classes.insert(class, (bounds, Demand::Wanted));
    }

    pub fn remove(&mut self, class: Class) {
        self.classes.remove(&class);
        self.changed.remove(&class);
    }

    pub fn is_wanted(&self, class: Class) -> bool {
        self.classes.get(&class).is_none_or(|(_, demand)| *demand != Demand::Unwanted)
    }

    /// Takes in the routers' Unwanted sets, and says when to do so again if that stays the same.
    pub fn update(
        &mut self,
        now: Instant,
        is_unwanted: impl Fn(&Hyperbox) -> bool,
    ) -> Option<Instant> {
        let mut deadline = None::<Instant>;
        for (&class, (bounds, demand)) in &mut self.classes {
            let old = *demand;
            *demand = match old {
                _ if !is_unwanted(bounds) => Demand::Wanted,
                Demand::Wanted => Demand::HeldDownUntil(now + HOLD_DOWN),
                Demand::HeldDownUntil(end) if now < end => old,
                _ => Demand::Unwanted,
            };
            if let Demand::HeldDownUntil(end) = *demand {
                deadline = Some(deadline.map_or(end, |other| other.min(end)));
            }
            let has_turned = (old == Demand::Unwanted) != (*demand == Demand::Unwanted);
            if has_turned && !self.changed.remove(&class) {
                self.changed.insert(class);
            }
        }
        deadline
    }

    pub fn has_event(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let class = self.changed.pop_first()?;
        Some(if self.is_wanted(class) { Event::Wanted(class) } else { Event::Unwanted(class) })
    }
}
