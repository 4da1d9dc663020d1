//! A worker's thread, and listening to the workers of a pool.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use afsp::{Auth, Error};

use super::channel::Channel;
use super::exercise::Exercise;
use super::{TICK, lock, spawn};
use crate::protocol::{Message, Peers, WorkerCore, WorkerSettings};
use crate::{Options, WorkerStatus};

/// How long a worker that is stopped may take to hand its shards over.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);
const STATUS_INTERVAL: Duration = Duration::from_millis(100);

/// One worker of a pool, with a thread of its own. Dropping it hands its shards over to the others,
/// and blocks for that, at most 5 s.
pub struct Worker {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    status: Mutex<WorkerStatus>,
    /// Keys that the thread has yet to take.
    auth: Mutex<Option<Auth>>,
    is_stopped: AtomicBool,
}

impl Worker {
    /// Joins the pool that [`Options::pool`] names.
    pub fn start(options: Options) -> Result<Self, Error> {
        let no_pool = || Error::Invalid("a worker needs a pool".into());
        let (name, channel) = options.pool.clone().ok_or_else(no_pool)?;
        let (exercise, channel) = (Exercise::join(&options)?, Channel::join(&name, channel)?);
        let settings = WorkerSettings { filter: exercise.filter_hash(), ..options.worker };
        let shared = Arc::new(Shared::default());
        lock(&shared.status).id = channel.id();
        let theirs = shared.clone();
        let thread = spawn(move || run(exercise, channel, settings, &theirs))?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Changes the keys on both channels, as [`afsp::Member::set_auth`] does.
    pub fn set_auth(&self, auth: Auth) {
        *lock(&self.shared.auth) = Some(auth);
    }

    /// How it is doing.
    pub fn status(&self) -> WorkerStatus {
        lock(&self.shared.status).clone()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        // It fails only if the thread has panicked, which has been reported.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(mut exercise: Exercise, mut channel: Channel, settings: WorkerSettings, shared: &Shared) {
    let start = Instant::now();
    let mut core = WorkerCore::new(Duration::ZERO, channel.id(), settings);
    let (mut busy, mut next_status, mut end) = (Duration::ZERO, Duration::ZERO, None);
    while !core.has_left() && end.is_none_or(|end| start.elapsed() < end) {
        let messages = channel.messages(TICK);
        let woken = start.elapsed();
        messages.for_each(|(from, datagram)| core.receive(woken, from, &datagram));
        exercise.read(woken, &mut core.store, |_| {});
        // Not the time now: after a stall, the others must be heard before they are given up.
        core.advance(woken, busy);
        core.outbox.drain(..).for_each(|(to, datagram)| channel.send(to, &datagram));
        let (in_force, reception) = exercise.subscribe_shards(core.wanted());
        core.subscribed(in_force, reception);

        if woken >= next_status {
            next_status = woken + STATUS_INTERVAL;
            if let Some(auth) = lock(&shared.auth).take() {
                exercise.member.set_auth(auth.clone());
                channel.member.set_auth(auth);
            }
            exercise.count(&mut core.store.counters);
            channel.count(&mut core.store.counters);
            let mut status = core.status();
            status.troubles.extend(exercise.trouble().into_iter().chain(channel.trouble()));
            *lock(&shared.status) = status;
        }
        if shared.is_stopped.load(Ordering::Relaxed) {
            core.leave();
            end.get_or_insert(woken + LEAVE_TIMEOUT);
        }
        busy = start.elapsed() - woken;
    }
}

/// Listens on a pool's channel for some time, such as a second, and gives the workers that it heard.
pub fn survey(
    pool: &str,
    channel: afsp::Options,
    time: Duration,
) -> Result<Vec<WorkerStatus>, Error> {
    let (channel, start, mut workers) =
        (Channel::join(pool, channel)?, Instant::now(), Peers::default());
    while let Some(left) = time.checked_sub(start.elapsed()) {
        for (from, datagram) in channel.messages(left) {
            if let Some(Message::Hello(hello)) = Message::read(&datagram) {
                workers.hear(start.elapsed(), from, &hello);
            }
        }
    }
    Ok(workers.statuses())
}
