//! The thread that signals, receives, repairs and sends heartbeats, whatever the application is doing.

use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, UNIX_EPOCH};

use afsp_proto::NodeId;
use afsp_proto::member::{Context, Member, MemberId, Transport};
use tokio::sync::Notify;
use tokio::{runtime, time};

use super::carrier::Carrier;
use super::interface::LocalInterface;
use super::sockets::Sockets;
use super::{Options, Shared, State, failed_to, lock};
use crate::{Channel, Client, Error, Space, client};

/// Datagrams read before anything else gets a turn.
const BATCH: usize = 64;
/// Batches after which time-outs no longer wait for the socket to be empty.
const BACKLOG: usize = 1024;
/// A member that takes a stream and sends nothing pauses for so long after each read, if four
/// datagrams come in that time. As in interrupt moderation, waking costs more than a datagram.
const PAUSE: Duration = Duration::from_millis(1);
/// The same for a batched member with no stream. Nothing repairs what overflows its socket.
const SHORT_PAUSE: Duration = Duration::from_micros(250);
const RESCAN: Duration = Duration::from_secs(1);
/// How long the removals and the reliable messages may take when a member leaves.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);
/// How often it says goodbye to other members, and at what interval.
const GOODBYES: (usize, Duration) = (4, Duration::from_millis(5));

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

/// What holds the member's AFSP sessions.
enum Signaller {
    Lan(Client),
    Distributor(distributor::client::Client),
}

fn open(options: Options) -> Result<(Worker, Signaller), Error> {
    let Options { channel: address, auth, space, interface, ttl, settings, remote, is_batched } =
        options;
    let channel = Channel { address, space: Space::load(&space)? };
    let sender =
        NodeId::random().map_err(failed_to("draw a random number")).map_err(Error::Io)?.0 as u32;
    let mut member = Member::new(Instant::now(), channel.clone(), MemberId(sender), settings)?;
    set_time(&mut member);
    let cannot_signal = |error| Error::Io(failed_to("start signalling")(error));
    let (carrier, embedded, signalling, client) = if remote.is_used() {
        let (client, embedded) = remote.open(&channel, &auth)?;
        let signalling = client::Shared::new(auth).map_err(cannot_signal)?;
        (
            Carrier::Distributor(client.sender().clone()),
            embedded,
            signalling,
            Signaller::Distributor(client),
        )
    } else {
        let interface = LocalInterface::find(address, interface.as_deref())?;
        let client = Client::start(auth, Some(&interface.name)).map_err(cannot_signal)?;
        let sockets = Sockets::open(address, interface, ttl).map_err(Error::Io)?;
        (Carrier::Lan(sockets.into()), None, client.shared.clone(), Signaller::Lan(client))
    };
    let shared = Shared {
        channel: address,
        carrier,
        is_batched,
        embedded: Mutex::new(embedded),
        signalling,
        state: Mutex::new(State { member, has_left: false, due: None, has_called: false }),
        news: Notify::new(),
        events: Notify::new(),
        progress: Notify::new(),
        rescheduled: Notify::new(),
        restated: Notify::new(),
        stop: Notify::new(),
    };
    Ok((Worker(Arc::new(shared)), client))
}

fn set_time(member: &mut Member) {
    member.set_time(Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default());
}

struct Worker(Arc<Shared>);

impl Drop for Worker {
    /// Also after a panic, so that nobody waits for ever.
    fn drop(&mut self) {
        lock(&self.0.state).has_left = true;
        [&self.0.news, &self.0.events, &self.0.progress]
            .into_iter()
            .for_each(Notify::notify_waiters);
    }
}

impl Worker {
    async fn run(self, mut signaller: Signaller) {
        let receive = async {
            match (&mut signaller, self.0.carrier.sockets()) {
                (Signaller::Distributor(client), _) => self.receive_from_distributor(client).await,
                (_, Some(sockets)) => self.receive(sockets).await,
                (_, None) => {}
            }
        };
        tokio::select! {
            () = self.leave() => {}
            () = receive => {}
            () = self.transmit() => {}
            () = self.watch_routers() => {}
            () = self.watch_interface() => {}
        }
        self.0.carrier.leave();
        match signaller {
            Signaller::Lan(client) => client.close().await,
            Signaller::Distributor(client) => client.close().await,
        }
        lock(&self.0.embedded).take();
    }

    async fn receive_from_distributor(&self, client: &mut distributor::client::Client) {
        let Shared { carrier, signalling, state, .. } = &*self.0;
        let (mut expiry, mut backlog) = (None, 0);
        loop {
            let (mut count, mut now) = (0, None);
            let mut deliver = |source, bytes: &[u8]| {
                count += 1;
                lock(state).member.receive(
                    *now.get_or_insert_with(Instant::now),
                    source,
                    bytes,
                    carrier,
                );
            };
            tokio::select! {
                biased;
                () = poll_fn(|context| client.poll(context, &signalling.host, &mut deliver)) => {}
                () = signalling.work.notified() => {}
                () = sleep_until(expiry) => {}
            }
            if signalling.host().take_changed() {
                signalling.news.send_replace(());
            }
            backlog = if count < BATCH { 0 } else { (backlog + 1) % BACKLOG };
            expiry = self.answer(backlog == 0).0;
            if count > 0 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Acts on what has arrived. Gives when the next object times out, and how long the member may
    /// pause between reads.
    fn answer(&self, is_drained: bool) -> (Option<Instant>, Option<Duration>) {
        let (mut state, now) = (lock(&self.0.state), Instant::now());
        // After a stall, objects must be heard before they are timed out.
        if is_drained {
            state.member.expire(now);
        }
        // If the socket is full, the other task is woken.
        let _ = state.member.transmit(now, &self.0.carrier);
        let deadline = state.member.expiry_deadline();
        let pause = state.member.has_streams().then_some(PAUSE);
        let pause = pause.or(self.0.is_batched.then_some(SHORT_PAUSE));
        let pause = pause.filter(|_| !std::mem::take(&mut state.has_called));
        self.0.unlock(state);
        self.0.progress.notify_waiters();
        (deadline, pause)
    }

    async fn receive(&self, sockets: &Sockets) {
        let state = &self.0.state;
        let (mut buffer, mut backlog) = (vec![0; 1 << 16], 0);
        // When it last read, and the smoothed time between datagrams.
        let (mut last, mut gap) = (Instant::now(), RESCAN);
        loop {
            let (mut is_drained, mut count) = (false, 0);
            for _ in 0..BATCH {
                match sockets.receiver.try_recv_from(&mut buffer) {
                    Ok((length, source)) if !sockets.is_own(source) => {
                        count += 1;
                        lock(state).member.receive(
                            Instant::now(),
                            source,
                            &buffer[..length],
                            sockets,
                        );
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        is_drained = true;
                        break;
                    }
                    _ => {}
                }
            }
            backlog = if is_drained { 0 } else { (backlog + 1) % BACKLOG };
            let ((deadline, pause), now) = (self.answer(backlog == 0), Instant::now());
            (last, gap) = (now, (gap * 7 + (now - last).min(PAUSE * 4) / count.max(1)) / 8);
            if let Some(pause) = pause.filter(|&pause| is_drained && count > 0 && gap < pause / 4) {
                thread::sleep(pause);
            }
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

    async fn transmit(&self) {
        let Shared { carrier, state, rescheduled, progress, .. } = &*self.0;
        let batch = || {
            let mut state = lock(state);
            let outcome = state.member.transmit(Instant::now(), carrier);
            let due = state.member.deadline();
            state.due = due;
            self.0.unlock(state);
            progress.notify_waiters();
            outcome.map(|()| due)
        };
        while let Ok(deadline) = carrier.when_writable(batch).await {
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
        let Shared { signalling, state, news, restated, carrier: transport, .. } = &*self.0;
        let mut heard = signalling.news.subscribe();
        loop {
            let deadline = {
                let mut state = lock(state);
                let deadline = state.member.poll_host(Context {
                    now: Instant::now(),
                    host: &mut signalling.host(),
                    transport,
                });
                self.0.unlock(state);
                deadline
            };
            signalling.work.notify_one();
            news.notify_waiters();
            tokio::select! {
                _ = heard.changed() => {}
                () = restated.notified() => {}
                () = sleep_until(deadline) => {}
            }
        }
    }

    async fn watch_interface(&self) {
        loop {
            time::sleep(RESCAN).await;
            self.0.carrier.sockets().and_then(Sockets::follow);
            set_time(&mut lock(&self.0.state).member);
        }
    }

    /// Waits for the word to leave, and then takes leave of the other members.
    async fn leave(&self) {
        let Shared { carrier, state, stop, rescheduled, .. } = &*self.0;
        stop.notified().await;
        let finish = async {
            let objects = Vec::from_iter(lock(state).member.objects());
            for id in objects {
                let remove = || lock(state).member.remove(Instant::now(), id, carrier);
                // Where it fails, receivers are left to their time-outs.
                let _ = self.0.when_writable(remove).await;
            }
            while !lock(state).member.flush(Instant::now(), carrier) {
                rescheduled.notify_one();
                time::sleep(GOODBYES.1).await;
            }
        };
        let _ = time::timeout(LEAVE_TIMEOUT, finish).await;
        for _ in 0..GOODBYES.0 {
            if lock(state).member.say_goodbye(Instant::now(), carrier) {
                time::sleep(GOODBYES.1).await;
            }
        }
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
