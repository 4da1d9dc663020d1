//! The thread that signals, receives and sends heartbeats, whatever the application is doing.

use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::sync::Notify;
use tokio::{runtime, time};

use super::content::Content;
use super::error::{Error, failed_to};
use super::interface::Place;
use super::objects::would_block;
use super::sockets::Sockets;
use super::state::State;
use super::{Options, Shared, lock};
use crate::{Channel, Client, NodeId, Status};

/// Datagrams read or sent before anything else gets a turn.
const BATCH: usize = 64;
/// Batches after which time-outs no longer wait for the socket to be empty.
const BACKLOG: usize = 1024;
const RESCAN: Duration = Duration::from_secs(1);
/// How long the removals may take when a member leaves.
const FAREWELL: Duration = Duration::from_secs(1);

/// The runtime lives and dies on the new thread, since the caller's may have one of its own.
pub fn start(options: Options) -> Result<(Arc<Shared>, JoinHandle<()>), Error> {
    let (report, outcome) = mpsc::channel();
    let work = move || {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let opened = runtime.map_err(failed_to("start a runtime")).and_then(|runtime| {
            let (worker, client) = runtime.block_on(async { open(options) })?;
            Ok((runtime, worker, client))
        });
        match opened {
            Ok((runtime, worker, client)) => {
                let _ = report.send(Ok(worker.0.clone()));
                runtime.block_on(worker.run(client));
            }
            Err(error) => drop(report.send(Err(error))),
        }
    };
    let thread = thread::Builder::new().name("afsp".into()).spawn(work);
    let thread = thread.map_err(failed_to("start a thread"))?;
    Ok((outcome.recv().unwrap_or(Err(Error::Closed))?, thread))
}

fn open(options: Options) -> Result<(Worker, Client), Error> {
    let Options { channel: address, auth, space, interface, ttl, object_timeout } = options;
    let content = Content::load(&space)?;
    let place = Place::find(address, interface.as_deref())?;
    let sender = NodeId::random().map_err(failed_to("draw a random number"))?.0 as u32;
    let client = Client::start(auth, Some(&place.name)).map_err(failed_to("start signalling"))?;
    let shared = Shared {
        channel: Channel { address, space: content.space.clone() },
        content,
        sockets: Sockets::open(address, place, ttl)?,
        signalling: client.shared.clone(),
        state: Mutex::new(State::new(sender, object_timeout)),
        news: Notify::new(),
        rescheduled: Notify::new(),
        stop: Notify::new(),
    };
    Ok((Worker(Arc::new(shared)), client))
}

struct Worker(Arc<Shared>);

impl Drop for Worker {
    /// Also after a panic, so that nobody waits for ever.
    fn drop(&mut self) {
        lock(&self.0.state).has_left = true;
        self.0.news.notify_waiters();
    }
}

impl Worker {
    async fn run(self, client: Client) {
        tokio::select! {
            () = self.0.stop.notified() => {}
            () = self.receive() => {}
            () = self.beat() => {}
            () = self.watch_routers() => {}
            () = self.watch_interface() => {}
        }
        let _ = self.0.sockets.listen(false);
        let _ = time::timeout(FAREWELL, self.remove_objects()).await;
        client.close().await;
    }

    async fn receive(&self) {
        let Shared { sockets, state, content, news, .. } = &*self.0;
        let (mut buffer, mut backlog) = (vec![0; 1 << 16], 0);
        loop {
            let mut is_drained = false;
            for _ in 0..BATCH {
                match sockets.receiver.try_recv_from(&mut buffer) {
                    Ok((length, source)) if !sockets.is_own(source) => {
                        lock(state).hear(Instant::now(), content, source, &buffer[..length]);
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        is_drained = true;
                        break;
                    }
                    _ => {}
                }
            }
            backlog = if is_drained { 0 } else { (backlog + 1) % BACKLOG };
            let deadline = {
                let State { scope, queue, .. } = &mut *lock(state);
                // After a stall, objects must be heard before they are timed out.
                if backlog == 0 {
                    scope.expire(Instant::now(), queue);
                }
                if !queue.is_empty() {
                    news.notify_waiters();
                }
                scope.deadline()
            };
            if is_drained {
                tokio::select! {
                    _ = sockets.receiver.readable() => {}
                    () = sleep_until(deadline) => {}
                }
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    async fn beat(&self) {
        let Shared { sockets, state, rescheduled, .. } = &*self.0;
        let batch = || {
            let State { objects, counters, .. } = &mut *lock(state);
            for _ in 0..BATCH {
                match objects.beat(Instant::now(), |bytes: &[u8]| sockets.emit(bytes)) {
                    Some(outcome) if would_block(&outcome) => {
                        return Err(io::ErrorKind::WouldBlock.into());
                    }
                    Some(outcome) => counters.unsent += u64::from(outcome.is_err()),
                    None => break,
                }
            }
            Ok(objects.deadline())
        };
        while let Ok(deadline) = sockets.sender.async_io(Interest::WRITABLE, batch).await {
            // A timer would allow just one batch a millisecond.
            if deadline.is_some_and(|due| due <= Instant::now()) {
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                () = rescheduled.notified() => {}
                () = sleep_until(deadline) => {}
            }
        }
    }

    async fn watch_routers(&self) {
        let Shared { signalling, state, channel, news, .. } = &*self.0;
        let (mut heard, mut known) = (signalling.news.subscribe(), Status::NoRouter);
        loop {
            let deadline = {
                let (mut state, host) = (lock(state), signalling.host());
                let status = host.status(channel.address);
                if let Status::Refused(refusal) = &status
                    && status != known
                {
                    state.refusal = Some(refusal.clone());
                }
                known = status;
                let is_unwanted = |offer: &_| host.is_unwanted(channel.address, offer);
                state.publications.review(Instant::now(), is_unwanted)
            };
            news.notify_waiters();
            tokio::select! {
                _ = heard.changed() => {}
                () = sleep_until(deadline) => {}
            }
        }
    }

    async fn watch_interface(&self) {
        loop {
            time::sleep(RESCAN).await;
            self.0.sockets.follow();
        }
    }

    async fn remove_objects(&self) {
        let Shared { sockets, state, .. } = &*self.0;
        let objects = Vec::from_iter(lock(state).objects.iter());
        for (id, _) in objects {
            let remove = || lock(state).objects.remove(id, |bytes: &[u8]| sockets.emit(bytes));
            // Where it fails, receivers are left to their time-outs.
            let _ = self.0.when_writable(remove).await;
        }
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
