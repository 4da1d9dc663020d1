//! The library for applications: [`afsp_proto::member`] on sockets, with a thread of its own.
//! `docs/reference/library.md` is its manual.

pub mod blocking;
mod carrier;
mod declarations;
mod interface;
mod options;
mod remote;
mod sockets;
mod worker;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;
use std::{fmt, io};

use afsp_proto::member::Member as Core;
use tokio::sync::Notify;

use self::carrier::Carrier;
pub use self::interface::LocalInterface;
pub use self::options::Options;
use self::remote::Embedded;
use crate::{Auth, Counters, Error, Event, MemberId, ObjectId, Outgoing, Status, client};

/// An application's place in one channel: what it publishes, subscribes to, sends and receives.
///
/// It needs no privilege. It has a thread of its own, so its futures run on any executor, and all
/// are safe to cancel. [`blocking::Member`] needs none. Threads may share either.
///
/// ```no_run
#[doc = include_str!("../../examples/publish.rs")]
/// ```
pub struct Member {
    shared: Arc<Shared>,
    worker: Mutex<Option<JoinHandle<()>>>,
}

/// `state` is locked before `signalling` or `carrier`, never after.
struct Shared {
    channel: SocketAddr,
    carrier: Carrier,
    is_batched: bool,
    embedded: Mutex<Option<Embedded>>,
    signalling: Arc<client::Shared>,
    state: Mutex<State>,
    /// Wake those who wait for a status, and for an event.
    news: Notify,
    events: Notify,
    /// Wakes those who wait for reliable messages to leave, or to be acknowledged.
    progress: Notify,
    /// Tells the worker that it must send sooner than it meant to, or tell the routers something.
    rescheduled: Notify,
    restated: Notify,
    stop: Notify,
}

struct State {
    member: Core,
    has_left: bool,
    /// When the worker means to send next.
    due: Option<Instant>,
    /// Whether the application has sent since the worker last received.
    has_called: bool,
}

/// Adds to an error of the operating system what was being done.
fn failed_to(action: impl fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    /// The state, unless the member has left.
    fn open(&self) -> Result<MutexGuard<'_, State>, Error> {
        Some(lock(&self.state)).filter(|state| !state.has_left).ok_or(Error::Closed)
    }

    /// Makes a call that may send, and wakes whoever must know of its effects.
    fn call<T>(&self, call: impl FnOnce(&mut Core) -> Result<T, Error>) -> Result<T, Error> {
        let mut state = self.open()?;
        let outcome = call(&mut state.member);
        state.has_called = true;
        self.unlock(state);
        outcome
    }

    /// Wakes whoever must know of a change, once they would not have to wait for the lock.
    fn unlock(&self, mut state: MutexGuard<State>) {
        let State { member, due, .. } = &mut *state;
        let sooner = member.deadline().filter(|new| due.is_none_or(|old| *new < old));
        *due = sooner.or(*due);
        let (must_poll_host, has_event) = (member.must_poll_host(), member.has_event());
        drop(state);
        if sooner.is_some() {
            self.rescheduled.notify_one();
        }
        if must_poll_host {
            self.restated.notify_one();
        }
        if has_event {
            self.events.notify_waiters();
        }
    }

    /// Makes a call each time that the streams have moved on, until it no longer would block.
    async fn when_free(
        &self,
        mut call: impl FnMut(&mut Core) -> Result<(), Error>,
    ) -> Result<(), Error> {
        loop {
            let progress = self.progress.notified();
            match self.call(&mut call) {
                Err(Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    progress.await
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits until `look` finds something.
    async fn until<T>(
        &self,
        news: &Notify,
        mut look: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, Error> {
        loop {
            let news = news.notified();
            {
                let mut state = lock(&self.state);
                match look(&mut state) {
                    Some(found) => return Ok(found),
                    None if state.has_left => return Err(Error::Closed),
                    None => {}
                }
            }
            news.await;
        }
    }

    /// Tries to send until the socket has room.
    async fn when_writable(
        &self,
        mut send: impl FnMut() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let attempt = || match send() {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            outcome => Ok(outcome),
        };
        // The wait itself fails only once the worker's runtime has ended.
        self.carrier.when_writable(attempt).await.unwrap_or(Err(Error::Closed))
    }

    fn status(&self, state: &State) -> Status {
        state.member.status(&self.signalling.host())
    }
}

impl Member {
    /// Opens the channel's sockets and starts to look for routers. It does not wait for one: with
    /// none, the members on one link still hear each other.
    pub fn join(options: Options) -> Result<Self, Error> {
        options.check()?;
        let (shared, worker) = worker::start(options)?;
        Ok(Self { shared, worker: Mutex::new(Some(worker)) })
    }

    /// What other members know it by, until it leaves.
    pub fn id(&self) -> MemberId {
        lock(&self.shared.state).member.id()
    }

    /// Sends an update or an interaction of a published class, in the space `objects`, whether or
    /// not the class [is wanted](Self::is_wanted). A reliable one waits while its receivers are
    /// behind, and any other only for room in the socket.
    pub async fn send(&self, message: Outgoing<'_>) -> Result<(), Error> {
        let send = |member: &mut Core| member.send(Instant::now(), message, &self.shared.carrier);
        match message.is_reliable() {
            true => self.shared.when_free(send).await,
            false => self.shared.when_writable(|| self.shared.call(send)).await,
        }
    }

    /// Waits until every receiver that this member knows of has all its reliable messages, or has
    /// been [cut off](Event::ReceiverLost).
    pub async fn flush(&self) -> Result<(), Error> {
        let flush = |member: &mut Core| match member.flush(Instant::now(), &self.shared.carrier) {
            true => Ok(()),
            false => Err(Error::Io(io::ErrorKind::WouldBlock.into())),
        };
        self.shared.when_free(flush).await
    }

    /// Ends an object of this member, and tells those who have it in scope.
    pub async fn remove(&self, object: ObjectId) -> Result<(), Error> {
        let remove =
            |member: &mut Core| member.remove(Instant::now(), object, &self.shared.carrier);
        self.shared.when_writable(|| self.shared.call(remove)).await
    }

    /// Sends `payload` as it is, in a space other than `objects`. It need not be published.
    pub async fn send_datagram(&self, payload: &[u8]) -> Result<(), Error> {
        let send = || self.shared.open()?.member.send_datagram(payload, &self.shared.carrier);
        self.shared.when_writable(send).await
    }

    /// Waits for the next event. A member never hears itself. Once it has left, this gives the
    /// events that were waiting, and then [`Error::Closed`].
    pub async fn recv(&self) -> Result<Event, Error> {
        self.shared.until(&self.shared.events, |state| state.member.next_event()).await
    }

    /// Waits until [`Self::recv`] would not, and takes nothing.
    pub async fn readable(&self) {
        let _ = self
            .shared
            .until(&self.shared.events, |state| state.member.has_event().then_some(()))
            .await;
    }

    /// Waits until every router has all the subscriptions and publications so far, or one has
    /// refused them. While no router carries the channel, it goes on waiting.
    pub async fn in_force(&self) -> Result<(), Error> {
        let verdict = |state: &mut State| match self.shared.status(state) {
            _ if state.has_left => None,
            Status::InForce => Some(Ok(())),
            Status::Refused(refusal) => Some(Err(Error::Refused(refusal))),
            _ => None,
        };
        self.shared.until(&self.shared.news, verdict).await?
    }

    /// How the subscriptions and publications stand now. With none, they are in force.
    pub fn status(&self) -> Status {
        self.shared.status(&lock(&self.shared.state))
    }

    /// What has been dropped, and why.
    pub fn counters(&self) -> Counters {
        let mut counters = lock(&self.shared.state).member.counters();
        counters.unsent += self.shared.carrier.distributor().map_or(0, |it| it.discarded());
        counters.overrun += self.shared.carrier.sockets().map_or(0, |it| it.overflows());
        counters
    }

    /// The distributor that it is connected to, or why there is none.
    pub fn distributor(&self) -> Result<SocketAddr, Error> {
        let none = || Error::Invalid("the member does not use a distributor".into());
        let outcome = self.shared.carrier.distributor().ok_or_else(none)?.distributor();
        outcome.map_err(|problem| Error::Io(io::Error::new(io::ErrorKind::NotConnected, problem)))
    }

    /// Changes the keys, without a break if the new first key has the name of the old. A member that
    /// [serves](Options::serve) should call [`Self::try_set_auth`].
    pub fn set_auth(&self, auth: Auth) {
        let _ = self.try_set_auth(auth);
    }

    /// The same. It fails, and changes nothing, if the keys do not suit the channel or the links of
    /// its own distributor.
    pub fn try_set_auth(&self, auth: Auth) -> Result<(), Error> {
        lock(&self.shared.embedded).iter().try_for_each(|it| it.set_auth(auth.clone()))?;
        self.shared.carrier.distributor().inspect(|it| it.set_auth(&auth));
        self.shared.signalling.change(|host| host.set_auth(auth));
        Ok(())
    }

    /// Removes this member's objects, says goodbye, and ends every wait. It blocks while that and
    /// its reliable messages are sent, for about a second at most: [`Self::flush`] first for longer.
    /// Dropping the member does the same.
    pub fn leave(&self) {
        let mut worker = lock(&self.worker);
        lock(&self.shared.state).has_left = true;
        self.shared.stop.notify_one();
        // It fails only if the worker has panicked, which has been reported.
        let _ = worker.take().map(JoinHandle::join);
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.leave();
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let channel = &self.shared.channel;
        f.debug_struct("Member").field("channel", channel).finish_non_exhaustive()
    }
}
