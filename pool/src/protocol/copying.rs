//! Copying a shard's reports to the worker that stands by for it, or is to take it.
//!
//! The owner makes passes. The first has every entity, and each later one those that have changed.
//! A pass goes in batches, each of which is repeated until it is acknowledged.

use std::time::Duration;

use super::wire::{Claims, Copy, GREATEST_AGE, Message, REPORTS_IN_A_COPY};
use super::{Id, Outbox, Shards};
use crate::EntityId;
use crate::frame::Store;
use crate::frame::pdu::Report;

/// A report that is newer than this may die with its worker.
const INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(50);
/// So many datagrams fit in a socket's default buffer.
const BATCH: usize = 32 * REPORTS_IN_A_COPY;

/// Both directions, with one other worker.
#[derive(Default)]
pub struct Copier {
    /// The shards that the peer has had whole, and the store's version up to which it has.
    pub given: Shards,
    version: u64,
    pass: Option<Pass>,
    next_pass: Duration,
    /// The peer's latest batch, and a bit for each of its parts that has come.
    receiving: (u64, u32),
}

struct Pass {
    /// Those that have yet to be acknowledged. The batch is at the end.
    ids: Vec<EntityId>,
    version: u64,
    last: Copy,
    /// The batch's number, and when to send it again.
    sent: Option<(u64, Duration)>,
}

impl Copier {
    /// `batches` counts all of this worker's batches.
    pub fn send(
        &mut self,
        now: Duration,
        (id, peer): (Id, &Claims),
        owned: Shards,
        store: &Store,
        batches: &mut u64,
        out: &mut Outbox,
    ) {
        let shards = owned & peer.kept;
        self.given = self.given & shards;
        if self.pass.is_none() && now >= self.next_pass {
            self.next_pass = now + INTERVAL;
            self.begin(shards, peer, store);
        }
        let Some(Pass { ids, last, sent, .. }) = &mut self.pass else { return };
        let batch = match *sent {
            Some((_, retry)) if now < retry => return,
            Some((batch, _)) => batch,
            None => {
                *batches += 1;
                *batches
            }
        };
        *sent = Some((batch, now + RETRY));
        let (earlier, ids) = ids.split_at(ids.len().saturating_sub(BATCH));
        let head = if earlier.is_empty() { *last } else { Copy::default() };
        let parts = ids.len().div_ceil(REPORTS_IN_A_COPY).max(1) as u16;
        let mut chunks = ids.chunks(REPORTS_IN_A_COPY);
        for part in 0..parts {
            let reports = chunks.next().into_iter().flatten().filter_map(|id| store.report(*id));
            let age = |it: &Report| (now.as_secs_f64() - it.heard).clamp(0.0, GREATEST_AGE);
            let aged = reports.map(|it| Report { heard: age(&it), ..it });
            out.push((
                id,
                Message::Copy(Copy { batch, part, parts, ..head }, aged.collect()).write(),
            ));
        }
    }

    fn begin(&mut self, shards: Shards, peer: &Claims, store: &Store) {
        let known = self.given & peer.held;
        let since = |shard| if known.contains(shard) { self.version } else { 0 };
        let ids = Vec::from_iter(shards.iter().flat_map(|it| store.changed(it, since(it))));
        let handed = (shards & peer.assigned & peer.heard) - peer.owned;
        if !ids.is_empty() || known != shards || handed != Shards::NONE {
            let last = Copy { epoch: peer.epoch, completed: shards, handed, ..Copy::default() };
            self.pass = Some(Pass { ids, version: store.version(), last, sent: None });
        }
    }

    pub fn acknowledged(&mut self, batch: u64) {
        let Some(pass) = &mut self.pass else { return };
        if pass.sent.take_if(|(sent, _)| *sent == batch).is_some() {
            pass.ids.truncate(pass.ids.len().saturating_sub(BATCH));
            if pass.ids.is_empty() {
                (self.given, self.version) = (pass.last.completed, pass.version);
                self.pass = None;
            }
        }
    }

    /// Notes a part from the peer, and gives whether its batch is whole.
    pub fn receive(&mut self, head: &Copy) -> bool {
        self.receiving = self.receiving.max((head.batch, 0));
        let (batch, parts) = &mut self.receiving;
        *batch == head.batch && {
            *parts |= 1 << head.part;
            parts.count_ones() == u32::from(head.parts)
        }
    }
}
