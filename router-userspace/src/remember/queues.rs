//! The entities that wait to be replayed on one channel. Recipients take turns.

use std::collections::BTreeMap;
use std::time::Duration;

use afsp_proto::{Port, PortSet};
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::entity::EntityId;
use super::{MAX_WAITING, Renumbering};

/// Who on a port gets a replay.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Recipient {
    /// All who listen there.
    Link,
    /// The host with this MAC address, since others there have had the record.
    Host([u8; 6]),
    /// This machine's own sockets, likewise.
    Machine,
}

/// Each entity has the time since which the recipient has wanted it.
type Queue = IndexMap<EntityId, Duration, RandomState>;

#[derive(Default)]
struct PortQueues {
    recipients: IndexMap<Recipient, Queue, RandomState>,
    turn: usize,
}

#[derive(Default)]
pub struct Queues {
    ports: BTreeMap<Port, PortQueues>,
    len: usize,
}

impl Queues {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The ports on which anything waits.
    pub fn ports(&self) -> PortSet {
        self.ports.keys().copied().collect()
    }

    /// Returns whether there was room.
    pub fn push(&mut self, port: Port, to: Recipient, id: EntityId, since: Duration) -> bool {
        if self.len >= MAX_WAITING {
            return false;
        }
        let recipients = &mut self.ports.entry(port).or_default().recipients;
        let is_for_all = recipients.get(&Recipient::Link).is_some_and(|it| it.contains_key(&id));
        let queue = recipients.entry(if is_for_all { Recipient::Link } else { to }).or_default();
        self.len += usize::from(queue.insert(id, since).is_none());
        true
    }

    pub fn pop(&mut self, port: Port) -> Option<(Recipient, EntityId, Duration)> {
        let PortQueues { recipients, turn } = self.ports.get_mut(&port)?;
        *turn = (*turn + 1) % recipients.len();
        let (&to, queue) = recipients.get_index_mut(*turn)?;
        let (id, since) = queue.pop()?;
        if queue.is_empty() {
            recipients.swap_remove_index(*turn);
        }
        if recipients.is_empty() {
            self.ports.remove(&port);
        }
        self.len -= 1;
        Some((to, id, since))
    }

    pub fn renumber(&mut self, ports: &Renumbering) {
        let old = std::mem::take(&mut self.ports).into_iter();
        self.ports = old.filter_map(|(port, it)| Some((ports.port(port)?, it))).collect();
        self.len = self.ports.values().flat_map(|it| it.recipients.values()).map(Queue::len).sum();
    }
}
