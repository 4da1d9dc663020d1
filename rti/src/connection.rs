//! A connection to the RTI, and the thread that answers others whatever the federate is doing.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use afsp::blocking::Member;
use afsp::{Counters, Event, MemberId, Options, Status};

use crate::callbacks::Queue;
use crate::directory::Directory;
use crate::error::require;
use crate::federation::Federate;
use crate::fom::Fom;
use crate::network::Network;
use crate::{Callback, Exception, ResignAction, Result};

/// How often the timers run.
const TICK: Duration = Duration::from_millis(50);
/// Events that are handled before the federate's own calls have a turn.
const BATCH: usize = 256;
/// A LAN on which no router has answered in this time is taken to have none.
const NO_ROUTER: Duration = Duration::from_millis(300);
/// The longest that a service waits for the network.
pub(crate) const TIME_OUT: Duration = Duration::from_secs(10);
/// The longest datagram that no link fragments. Routers cannot filter fragments.
const UNFRAGMENTED: usize = 1232;
/// With a full queue, calls fail once they have added so many bytes of callbacks.
const EXCESS: usize = 16 << 20;

/// One federate's RTI ambassador. Threads may share it.
///
/// Calls that need the consent of others, and calls that subscribe, wait for a round trip. Dropping
/// it resigns and disconnects.
pub struct Rti {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    member: Arc<Member>,
    state: Mutex<State>,
    /// Wakes the calls that wait for others.
    changed: Condvar,
    callbacks: Queue,
    /// The federate's, apart from the state, so that no look-up waits behind a send.
    fom: Mutex<Option<Arc<Fom>>>,
}

pub(crate) struct State {
    pub network: Network,
    pub directory: Directory,
    pub federate: Option<Federate>,
    is_closed: bool,
    /// The bytes of the callbacks that its own calls have made while their queue was full.
    excess: usize,
    /// That of the FOM in [`Shared`].
    digest: Option<u64>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Rti {
    /// Joins the channel that `options` names, whose space must be `objects`. Any number of
    /// federations may share it.
    pub fn connect(options: Options) -> Result<Self> {
        let failed = |error: afsp::Error| Exception::ConnectionFailed.because(error);
        let member = Arc::new(Member::join(options.max_datagram(UNFRAGMENTED)).map_err(failed)?);
        let mut network = Network::new(member.clone());
        member
            .publish(network.directory)
            .and(member.subscribe(network.directory, None))
            .map_err(failed)?;
        await_routers(&member).map_err(|error| Exception::ConnectionFailed.because(error.text))?;
        let directory = Directory::new(&mut network)
            .map_err(|it| Exception::ConnectionFailed.because(it.text))?;
        let state = Mutex::new(State {
            network,
            directory,
            federate: None,
            is_closed: false,
            excess: 0,
            digest: None,
        });
        let shared = Arc::new(Shared {
            member,
            state,
            changed: Condvar::new(),
            callbacks: Queue::default(),
            fom: Mutex::default(),
        });
        let worker = shared.clone();
        let thread = thread::Builder::new().name("afsp-rti".into()).spawn(move || worker.run());
        let thread = thread.map_err(|error| Exception::ConnectionFailed.because(error))?;
        Ok(Self { shared, thread: Mutex::new(Some(thread)) })
    }

    /// Resigns if it is joined, which deletes its objects, and ends every wait.
    pub fn disconnect(&self) {
        let Some(thread) = lock(&self.thread).take() else { return };
        // It fails if it is not joined.
        let _ = self.resign(ResignAction::DeleteObjects);
        let mut state = lock(&self.shared.state);
        state.network.tell(None, &crate::wire::DirectoryMessage::Goodbye);
        state.is_closed = true;
        drop(state);
        self.shared.member.leave();
        self.shared.callbacks.clear();
        // It fails only if the thread has panicked, which has been reported.
        let _ = thread.join();
    }

    /// The next callback, unless none comes within `limit` or it has disconnected.
    pub fn next_callback(&self, limit: Duration) -> Option<Callback> {
        self.shared.callbacks.next(limit)
    }

    /// It is false once it has disconnected.
    pub fn is_connected(&self) -> bool {
        !self.shared.callbacks.is_closed()
    }

    /// Waits, on any executor, until [`Self::next_callback`] would not.
    pub async fn callback_ready(&self) {
        poll_fn(|context| self.shared.callbacks.poll_ready(context)).await;
    }

    /// Waits until the routers have every change of a region so far. A commit does not wait.
    pub fn in_force(&self) -> Result<()> {
        let member = &self.shared.member;
        match member.status() {
            Status::NoRouter | Status::NotCarried => Ok(()),
            _ => Ok(member.in_force(TIME_OUT)?),
        }
    }

    /// Changes the keys, as [`afsp::Member::set_auth`] does.
    pub fn set_auth(&self, auth: afsp::Auth) {
        self.shared.member.set_auth(auth);
    }

    /// What its member has lost, repaired and dropped.
    pub fn counters(&self) -> Counters {
        self.shared.member.counters()
    }

    /// Runs a service, unless its earlier ones have made too many callbacks.
    pub(crate) fn with_state<T>(&self, service: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let callbacks = &self.shared.callbacks;
        self.with_state_always(|state| {
            if state.excess > 0 && !callbacks.is_full() {
                state.excess = 0;
            }
            require!(
                state.excess < EXCESS,
                RTIinternalError,
                "too many callbacks are waiting; take them"
            );
            let outcome = service(state);
            if !state.network.callbacks.is_empty() && callbacks.is_full() {
                state.excess += state.network.callbacks.iter().map(Callback::weight).sum::<usize>();
            }
            outcome
        })
    }

    pub(crate) fn with_state_always<T>(
        &self,
        service: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let mut state = lock(&self.shared.state);
        require!(!state.is_closed, NotConnected, "it has disconnected");
        let outcome = service(&mut state);
        self.shared.publish(&mut state);
        outcome
    }

    pub(crate) fn with_fom<T>(&self, look: impl FnOnce(&Fom) -> Result<T>) -> Result<T> {
        let fom = lock(&self.shared.fom).clone();
        require!(self.is_connected(), NotConnected, "it has disconnected");
        look(&*fom.ok_or_else(not_joined)?)
    }

    /// Runs a service of a joined federate.
    pub(crate) fn with_federate<T>(
        &self,
        service: impl FnOnce(&mut Federate, &mut Network) -> Result<T>,
    ) -> Result<T> {
        self.with_state(|state| service(joined(&mut state.federate)?, &mut state.network))
    }

    /// Waits until `look` finds something, which it must do in the end.
    pub(crate) fn until<T>(
        &self,
        mut look: impl FnMut(&mut State) -> Result<Option<T>>,
    ) -> Result<T> {
        let mut state = lock(&self.shared.state);
        loop {
            require!(!state.is_closed, NotConnected, "it has disconnected");
            let found = look(&mut state);
            self.shared.publish(&mut state);
            if let Some(found) = found? {
                return Ok(found);
            }
            state = self
                .shared
                .changed
                .wait_timeout(state, TICK)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }

    pub(crate) fn forget_callbacks(&self) {
        self.shared.callbacks.clear();
    }
}

pub(crate) fn joined(federate: &mut Option<Federate>) -> Result<&mut Federate> {
    federate.as_mut().ok_or_else(not_joined)
}

fn not_joined() -> crate::Error {
    Exception::FederateNotExecutionMember.because("it has joined no federation")
}

/// Waits until the first subscription is in force, or the LAN seems to have no router for it.
fn await_routers(member: &Member) -> Result<()> {
    let start = Instant::now();
    loop {
        let error = match member.in_force(TICK) {
            Err(error @ afsp::Error::TimedOut(_)) => error,
            outcome => return Ok(outcome?),
        };
        let is_alone = matches!(member.status(), Status::NoRouter | Status::NotCarried);
        match member.distributor() {
            Err(afsp::Error::Invalid(_)) if is_alone && start.elapsed() >= NO_ROUTER => {
                return Ok(());
            }
            Err(problem @ afsp::Error::Io(_)) if start.elapsed() >= TIME_OUT / 2 => {
                return Err(problem.into());
            }
            _ if start.elapsed() >= TIME_OUT => return Err(error.into()),
            _ => {}
        }
    }
}

impl Drop for Rti {
    fn drop(&mut self) {
        self.disconnect();
    }
}

/// Wakes a thread that is parked.
struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Shared {
    /// Hands out what the state has made, before its lock is given up.
    fn publish(&self, state: &mut State) {
        let fom = state.federate.as_ref().map(|it| &it.fom);
        if fom.map(|it| it.digest) != state.digest {
            (*lock(&self.fom), state.digest) = (fom.cloned(), fom.map(|it| it.digest));
        }
        self.callbacks.append(&mut state.network.callbacks);
    }

    /// Waits until the member has an event, a time has come, or a send has unparked the thread.
    fn wait(&self, waker: &Waker, until: Instant) {
        let mut readable = pin!(self.member.readable());
        if self.callbacks.is_full() {
            thread::sleep(Duration::from_millis(1));
        } else if readable.as_mut().poll(&mut Context::from_waker(waker)).is_pending() {
            thread::park_timeout(until.saturating_duration_since(Instant::now()));
        }
    }

    fn run(&self) {
        lock(&self.state).network.timer = Some(thread::current());
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let (mut tick, mut events) = (Instant::now(), Vec::new());
        let mut due = tick;
        loop {
            self.wait(&waker, due);
            let room = if self.callbacks.is_full() { 0 } else { BATCH };
            let mut waiting = std::iter::repeat_with(|| self.member.recv_timeout(Duration::ZERO))
                .take(room)
                .map_while(std::result::Result::transpose);
            if waiting.try_for_each(|event| event.map(|it| events.push(it))).is_err() {
                break;
            }
            let (mut state, now) = (lock(&self.state), Instant::now());
            if state.is_closed {
                break;
            }
            let mut has_news = false;
            for event in events.drain(..) {
                has_news |= state.handle(now, event);
            }
            if now >= tick {
                state.tick(now);
                (tick, has_news) = (now + TICK, true);
            }
            if has_news {
                state.follow_directory(now);
            }
            let network = &mut state.network;
            if network.flush_due().is_some_and(|due| now >= due) {
                let outcome = network.flush();
                network.warn_of(outcome);
            }
            due = network.flush_due().map_or(tick, |flush| flush.min(tick));
            self.publish(&mut state);
            drop(state);
            has_news.then(|| self.changed.notify_all());
        }
        self.callbacks.close();
    }
}

impl State {
    /// Returns whether the directory may have changed.
    fn handle(&mut self, now: Instant, event: Event) -> bool {
        let Self { network, directory, federate, .. } = self;
        match event {
            Event::Message(message) if message.class == network.directory => {
                self.receive_directory(now, &message);
                return true;
            }
            Event::Left(class, object, _) if class == network.directory => {
                self.lose(MemberId((object.0 >> 32) as u32));
                return true;
            }
            Event::SenderLost(member) => {
                self.lose(member);
                return true;
            }
            Event::Refused(refusal) => {
                network.callbacks.push(Callback::Warning(format!("a router refuses: {refusal}")))
            }
            Event::Missed(missed) => {
                let text =
                    format!("reliable messages of {} are lost", directory.describe(missed.sender));
                network.callbacks.push(Callback::Warning(text));
                if let Some(federate) = federate {
                    federate.end_batch(now, missed.sender, network);
                    federate.remove_out_of_scope(missed.sender, network);
                }
            }
            event => federate
                .iter_mut()
                .zip([event])
                .for_each(|(it, event)| it.handle(now, event, network)),
        }
        false
    }

    /// Forgets a connection that has gone, and its objects.
    pub fn lose(&mut self, member: MemberId) {
        let name = self.directory.describe(member);
        if let Some(federate) = &mut self.federate {
            federate.end_batch(Instant::now(), member, &mut self.network);
            let peer = self.directory.peers.get(&member).and_then(|it| it.federate.as_ref());
            if peer.is_some_and(|peer| peer.federation == federate.federation) {
                self.network.callbacks.push(Callback::Warning(format!("{name} is lost")));
            }
            federate.remove_objects_of(member, &mut self.network);
        }
        self.directory.forget(member);
    }

    fn tick(&mut self, now: Instant) {
        self.directory.tick(now, &mut self.network);
        self.repeat_claims(now);
        self.federate.iter_mut().for_each(|federate| federate.tick(now, &mut self.network));
    }

    /// Acts on what other connections have said.
    pub fn follow_directory(&mut self, now: Instant) {
        self.directory.request_models(now, &mut self.network);
        self.conclude_claims();
        if let Some(federate) = &mut self.federate {
            let fom = self.directory.held.get(&federate.federation).map(|held| &held.fom);
            if let Some(fom) = fom.filter(|fom| fom.digest != federate.fom.digest) {
                federate.fom = fom.clone();
                let outcome = federate.resubscribe(&mut self.network);
                self.network.warn_of(outcome);
            }
            self.directory.synchronize(&mut self.network);
        }
    }
}
