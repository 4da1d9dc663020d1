//! The thread that changes the filters, so that rebuilding a large index does not stall AFSP.

use std::sync::mpsc;
use std::{io, thread};

use afsp::router::Update;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::dataplane::Filters;

/// Boxes that may wait for the thread. Past that the daemon stops reading AFSP for a moment, and
/// its neighbours' changes cancel out at their end.
const BACKLOG: usize = 1 << 19;

pub struct Indexer {
    updates: mpsc::Sender<Update>,
    done: UnboundedReceiver<Update>,
    backlog: usize,
}

fn size(update: &Update) -> usize {
    update.added.len() + update.removed.len()
}

impl Indexer {
    pub fn start(mut filters: Filters) -> io::Result<Self> {
        let ((updates, queue), (report, done)) = (mpsc::channel::<Update>(), unbounded_channel());
        thread::Builder::new().name("index".into()).spawn(move || {
            for update in queue {
                if let Err(error) = filters.apply(&update) {
                    tracing::error!("no memory for a channel's filters ({error}): until a restart, its subscribers get all of it");
                }
                // The boxes go back to be freed by the thread that made them.
                let _ = report.send(update);
            }
        })?;
        Ok(Self { updates, done, backlog: 0 })
    }

    pub fn submit(&mut self, update: Update) {
        self.backlog += size(&update);
        // If the thread has died, `installed` says so.
        let _ = self.updates.send(update);
    }

    pub fn is_swamped(&self) -> bool {
        self.backlog > BACKLOG
    }

    /// The channel and epoch of the next update that has been carried out.
    pub async fn installed(&mut self) -> Option<(usize, u64)> {
        let update = self.done.recv().await?;
        self.backlog -= size(&update);
        Some((update.channel, update.epoch))
    }
}
