//! Proximities and collisions with the host's own entities, and which of them are new.

use foldhash::HashMap;

use crate::{Entity, EntityId, Event};

/// The `near` and `touching` of the entities that have any.
#[derive(Default)]
pub struct Contacts(HashMap<EntityId, [u32; 2]>);

impl Contacts {
    pub fn add(&mut self, &Entity { id, near, touching, .. }: &Entity) {
        if near | touching != 0 {
            let bits = self.0.entry(id).or_default();
            *bits = [bits[0] | near, bits[1] | touching];
        }
    }

    pub fn begun_since(&self, earlier: &Self) -> Vec<Event> {
        let mut events = Vec::new();
        for (&id, now) in &self.0 {
            let before = earlier.0.get(&id).copied().unwrap_or_default();
            for (kind, event) in [Event::Proximity, Event::Collision].into_iter().enumerate() {
                let new = (0..32).filter(|own| (now[kind] & !before[kind]) >> own & 1 != 0);
                events.extend(new.map(|own| event(id, own)));
            }
        }
        events
    }
}
