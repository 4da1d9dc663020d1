//! The library for applications: [`afsp_proto::member`] on sockets, with a thread of its own.
//! `docs/reference/library.md` is its manual.

pub mod blocking;
mod declarations;
mod interface;
mod options;
mod sockets;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;
use std::{fmt, io};

use tokio::io::Interest;
use tokio::sync::Notify;

pub use self::options::Options;
use self::sockets::Sockets;
use crate::{Auth, Counters, Error, Event, ObjectId, Outgoing, Status, client};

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

/// `state` is locked before `signalling` or `sockets`, never after.
struct Shared {
    sockets: Sockets,
    signalling: Arc<client::Shared>,
    state: Mutex<State>,
    /// Wakes those who wait for an event or a status.
    news: Notify,
    /// Tells the worker of a heartbeat that is due before any other.
    rescheduled: Notify,
    stop: Notify,
}

struct State {
    member: afsp_proto::member::Member,
    has_left: bool,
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

    /// Waits until `look` finds something.
    async fn until<T>(&self, mut look: impl FnMut(&mut State) -> Option<T>) -> Result<T, Error> {
        loop {
            let news = self.news.notified();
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
        let waited = self.sockets.sender.async_io(Interest::WRITABLE, attempt).await;
        waited.unwrap_or(Err(Error::Closed))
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

    /// Sends an update or an interaction of a published class, in the space `objects`. It waits
    /// only for room in the socket, and sends whether or not the class [is wanted](Self::is_wanted).
    pub async fn send(&self, message: Outgoing<'_>) -> Result<(), Error> {
        let Shared { sockets, rescheduled, .. } = &*self.shared;
        let send = || {
            let member = &mut self.shared.open()?.member;
            let before = member.heartbeat_deadline();
            member.send(Instant::now(), message, sockets)?;
            if member.heartbeat_deadline().is_some_and(|due| before.is_none_or(|old| due < old)) {
                rescheduled.notify_one();
            }
            Ok(())
        };
        self.shared.when_writable(send).await
    }

    /// Ends an object of this member, and tells those who have it in scope.
    pub async fn remove(&self, object: ObjectId) -> Result<(), Error> {
        let remove = || self.shared.open()?.member.remove(object, &self.shared.sockets);
        self.shared.when_writable(remove).await
    }

    /// Sends `payload` as it is, in a space other than `objects`. It need not be published.
    pub async fn send_datagram(&self, payload: &[u8]) -> Result<(), Error> {
        let send = || self.shared.open()?.member.send_datagram(payload, &self.shared.sockets);
        self.shared.when_writable(send).await
    }

    /// Waits for the next event. A member never hears itself. Once it has left, this gives the
    /// events that were waiting, and then [`Error::Closed`].
    pub async fn recv(&self) -> Result<Event, Error> {
        self.shared.until(|state| state.member.next_event()).await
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
        self.shared.until(verdict).await?
    }

    /// How the subscriptions and publications stand now. With none, they are in force.
    pub fn status(&self) -> Status {
        self.shared.status(&lock(&self.shared.state))
    }

    /// What has been dropped, and why.
    pub fn counters(&self) -> Counters {
        lock(&self.shared.state).member.counters()
    }

    /// Changes the keys, without a break if the new first key has the name of the old.
    pub fn set_auth(&self, auth: Auth) {
        self.shared.signalling.change(|host| host.set_auth(auth));
    }

    /// Removes this member's objects, says goodbye to the routers, and ends every wait. It blocks
    /// while that is sent, for about a second at most. Dropping the member does the same.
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
        let channel = &self.shared.sockets.channel;
        f.debug_struct("Member").field("channel", channel).finish_non_exhaustive()
    }
}
