//! The thread that signals, receives and sends heartbeats, whatever the application is doing.

use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use afsp_proto::NodeId;
use afsp_proto::member::{Member, Transport};
use tokio::io::Interest;
use tokio::sync::Notify;
use tokio::{runtime, time};

use super::interface::LocalInterface;
use super::sockets::Sockets;
use super::{Options, Shared, State, failed_to, lock};
use crate::{Channel, Client, Error, Space};

/// Datagrams read or sent before anything else gets a turn.
const BATCH: usize = 64;
/// Batches after which time-outs no longer wait for the socket to be empty.
const BACKLOG: usize = 1024;
const RESCAN: Duration = Duration::from_secs(1);
/// How long the removals may take when a member leaves.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

/// The runtime lives and dies on the new thread, since the caller's may have one of its own.
pub fn start(options: Options) -> Result<(Arc<Shared>, JoinHandle<()>), Error> {
    let (report, outcome) = mpsc::channel();
    let work = move || {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let opened =
            runtime.map_err(failed_to("start a runtime")).map_err(Error::Io).and_then(|runtime| {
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
    let thread = thread.map_err(failed_to("start a thread")).map_err(Error::Io)?;
    Ok((outcome.recv().unwrap_or(Err(Error::Closed))?, thread))
}

fn open(options: Options) -> Result<(Worker, Client), Error> {
    let Options { channel: address, auth, space, interface, ttl, object_timeout } = options;
    let channel = Channel { address, space: Space::load(&space)? };
    let interface = LocalInterface::find(address, interface.as_deref())?;
    let sender =
        NodeId::random().map_err(failed_to("draw a random number")).map_err(Error::Io)?.0 as u32;
    let client = Client::start(auth, Some(&interface.name))
        .map_err(failed_to("start signalling"))
        .map_err(Error::Io)?;
    let shared = Shared {
        sockets: Sockets::open(address, interface, ttl).map_err(Error::Io)?,
        signalling: client.shared.clone(),
        state: Mutex::new(State {
            member: Member::new(channel, sender, object_timeout)?,
            has_left: false,
        }),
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
            () = self.send_heartbeats() => {}
            () = self.watch_routers() => {}
            () = self.watch_interface() => {}
        }
        self.0.sockets.leave();
        let _ = time::timeout(LEAVE_TIMEOUT, self.remove_objects()).await;
        client.close().await;
    }

    async fn receive(&self) {
        let Shared { sockets, state, news, .. } = &*self.0;
        let (mut buffer, mut backlog) = (vec![0; 1 << 16], 0);
        loop {
            let mut is_drained = false;
            for _ in 0..BATCH {
                match sockets.receiver.try_recv_from(&mut buffer) {
                    Ok((length, source)) if !sockets.is_own(source) => {
                        lock(state).member.receive(Instant::now(), source, &buffer[..length]);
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
                let member = &mut lock(state).member;
                // After a stall, objects must be heard before they are timed out.
                if backlog == 0 {
                    member.expire(Instant::now());
                }
                if member.has_queued_events() {
                    news.notify_waiters();
                }
                member.expiry_deadline()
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

    async fn send_heartbeats(&self) {
        let Shared { sockets, state, rescheduled, .. } = &*self.0;
        let batch = || {
            let member = &mut lock(state).member;
            member.send_heartbeats(Instant::now(), BATCH, sockets)?;
            Ok(member.heartbeat_deadline())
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
        let Shared { signalling, state, news, .. } = &*self.0;
        let mut heard = signalling.news.subscribe();
        loop {
            let deadline = lock(state).member.poll_host(Instant::now(), &signalling.host());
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
        let objects = Vec::from_iter(lock(state).member.objects());
        for id in objects {
            let remove = || lock(state).member.remove(id, sockets);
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
