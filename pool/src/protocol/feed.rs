//! From a worker's frames to the changes that its host is sent.

use std::collections::hash_map::Entry;
use std::time::Duration;

use bytemuck::{bytes_of, cast};
use foldhash::HashMap;

use super::wire::{Changes, Message, POSE, ROOM, Records};
use super::{Id, Outbox, Shards, shard_of};
use crate::frame::Scene;
use crate::{Entity, EntityId};

/// Each entity is also sent whole at this interval, which repairs any loss.
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Feed {
    sent: HashMap<EntityId, Sent>,
    sequence: u32,
}

struct Sent {
    entity: Entity,
    frame: u32,
    refresh: Duration,
}

impl Feed {
    pub fn send(
        &mut self,
        now: Duration,
        (host, frame): (Id, u32),
        scene: &Scene,
        owned: Shards,
        out: &mut Outbox,
    ) {
        let (mut whole, mut poses) = (Vec::new(), Vec::new());
        for (&entity, number) in scene.entities.iter().zip(0..) {
            let sent = match self.sent.entry(entity.id) {
                Entry::Occupied(sent) => sent.into_mut(),
                Entry::Vacant(new) => {
                    let refresh = now + REFRESH / 32 * (1 + number % 32);
                    new.insert(Sent { entity, frame, refresh });
                    whole.push(cast(entity));
                    continue;
                }
            };
            let (old, new) = (bytes_of(&sent.entity), bytes_of(&entity));
            if now >= sent.refresh || old[POSE..] != new[POSE..] {
                sent.refresh = now + REFRESH;
                whole.push(cast(entity));
            } else if old != new {
                poses.extend(new.first_chunk::<POSE>());
            }
            (sent.entity, sent.frame) = (entity, frame);
        }
        // The entities of a shard that has been handed over have not gone.
        let absent = self.sent.extract_if(|_, sent| sent.frame != frame).map(|(id, _)| id);
        let gone = Vec::from_iter(absent.filter(|id| owned.contains(shard_of(*id))).map(cast));

        let mut rest = Records { whole: &whole, poses: &poses, gone: &gone };
        loop {
            let room = &mut { ROOM };
            let records = Records {
                whole: take(&mut rest.whole, room),
                poses: take(&mut rest.poses, room),
                gone: take(&mut rest.gone, room),
            };
            let is_last = rest.whole.len() + rest.poses.len() + rest.gone.len() == 0;
            self.sequence = self.sequence.wrapping_add(1);
            let head = Changes {
                sequence: self.sequence,
                frame,
                whole: records.whole.len() as u16,
                poses: records.poses.len() as u16,
                shed: scene.shed as u32,
                completed: if is_last { owned } else { Shards::NONE },
            };
            out.push((host, Message::Changes(head, records).write()));
            if is_last {
                return;
            }
        }
    }

    /// Has every entity sent as if it were new.
    pub fn restart(&mut self) {
        self.sent = HashMap::default();
    }
}

fn take<'a, T>(records: &mut &'a [T], room: &mut usize) -> &'a [T] {
    let taken;
    (taken, *records) = records.split_at(records.len().min(*room / size_of::<T>()));
    *room -= size_of_val(taken);
    taken
}
