//! The thread that changes the filters, so that rebuilding a large index does not stall AFSP.

use std::sync::{Arc, Mutex, mpsc};
use std::{io, thread};

use afsp_proto::router::Update;
use afsp_proto::{ChannelId, PortSet};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::dataplane::Filters;

/// While the filters have no more boxes than this, even rebuilding them is quick, and the usual
/// change costs less than waking the thread.
const MAX_INLINE_BOXES: usize = 4096;

pub struct Indexer {
    /// Only the thread locks them while there is a backlog, so the lock is never contended.
    filters: Arc<Mutex<Filters>>,
    updates: mpsc::Sender<Update>,
    done: UnboundedReceiver<Installed>,
    /// The updates queued for the thread.
    backlog: usize,
    /// The boxes in the filters, once the backlog is cleared.
    boxes: usize,
}

/// Names an update that has been carried out.
pub struct Installed {
    pub channel: ChannelId,
    pub epoch: u64,
}

impl From<Update> for Installed {
    fn from(Update { channel, epoch, .. }: Update) -> Self {
        Self { channel, epoch }
    }
}

fn apply(filters: &Mutex<Filters>, update: &Update) {
    let mut filters = filters.lock().expect("nothing is applied after a failure of the thread");
    if let Err(error) = filters.apply(update) {
        tracing::error!(
            event = "memory",
            "no memory for a channel's filters ({error}): until a restart, its subscribers get all of it"
        );
    }
}

impl Indexer {
    pub fn start(filters: Filters) -> io::Result<Self> {
        let ((updates, queue), (report, done)) = (mpsc::channel::<Update>(), unbounded_channel());
        let filters = Arc::new(Mutex::new(filters));
        let shared = filters.clone();
        thread::Builder::new().name("index".into()).spawn(move || {
            for update in queue {
                apply(&shared, &update);
                let _ = report.send(update.into());
            }
        })?;
        Ok(Self { filters, updates, done, backlog: 0, boxes: 0 })
    }

    /// Carries out an update at once if that is quick, and else leaves it to the thread.
    pub fn submit(&mut self, update: Update) -> Option<Installed> {
        let peak = self.boxes + update.added.len();
        self.boxes = peak - update.removed.len();
        if self.backlog == 0 && peak <= MAX_INLINE_BOXES {
            apply(&self.filters, &update);
            return Some(update.into());
        }
        self.backlog += 1;
        // If the thread has died, `installed` says so.
        let _ = self.updates.send(update);
        None
    }

    /// Whether the search of a payload would run out of steps. False while there is a backlog.
    pub fn hits_step_limit(&self, channel: ChannelId, payload: &[u8], candidates: PortSet) -> bool {
        self.backlog == 0
            && self.filters.lock().is_ok_and(|it| it.hits_step_limit(channel, payload, candidates))
    }

    /// The next update that the thread has carried out.
    pub async fn installed(&mut self) -> Option<Installed> {
        self.done.recv().await.inspect(|_| self.backlog -= 1)
    }
}
