//! The library for programs that are not async.

use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::{Error, Event, ObjectId, Options, Outgoing};

/// A [`crate::Member`] whose calls block where those wait. It has all the others through `Deref`.
///
/// ```no_run
#[doc = include_str!("../../examples/subscribe.rs")]
/// ```
#[derive(Debug)]
pub struct Member(super::Member);

impl Member {
    /// See [`crate::Member::join`].
    pub fn join(options: Options) -> Result<Self, Error> {
        super::Member::join(options).map(Self)
    }

    /// See [`crate::Member::send`].
    pub fn send(&self, message: Outgoing<'_>) -> Result<(), Error> {
        finish(self.0.send(message))
    }

    /// See [`crate::Member::flush`]. Gives whether that was done within `limit`.
    pub fn flush(&self, limit: Duration) -> Result<bool, Error> {
        wait(self.0.flush(), limit).transpose().map(|done| done.is_some())
    }

    /// See [`crate::Member::remove`].
    pub fn remove(&self, object: ObjectId) -> Result<(), Error> {
        finish(self.0.remove(object))
    }

    /// See [`crate::Member::send_datagram`].
    pub fn send_datagram(&self, payload: &[u8]) -> Result<(), Error> {
        finish(self.0.send_datagram(payload))
    }

    /// See [`crate::Member::recv`].
    pub fn recv(&self) -> Result<Event, Error> {
        finish(self.0.recv())
    }

    /// The same, but `None` if `limit` passes first. A limit of zero polls.
    pub fn recv_timeout(&self, limit: Duration) -> Result<Option<Event>, Error> {
        wait(self.0.recv(), limit).transpose()
    }

    /// See [`crate::Member::in_force`]. After `limit` it fails with [`Error::TimedOut`].
    pub fn in_force(&self, limit: Duration) -> Result<(), Error> {
        wait(self.0.in_force(), limit).unwrap_or_else(|| Err(Error::TimedOut(self.status())))
    }
}

impl Deref for Member {
    type Target = super::Member;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

pub(super) fn finish<T>(future: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    wait(future, Duration::MAX).unwrap_or(Err(Error::Closed))
}

/// Unlike tokio's `block_on`, this has a time limit, and does not panic inside a runtime.
fn wait<T>(future: impl Future<Output = T>, limit: Duration) -> Option<T> {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    // Inside a task, tokio could ask it to yield to the very thread that it blocks.
    let (mut future, start) = (pin!(tokio::task::coop::unconstrained(future)), Instant::now());
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(value);
        }
        thread::park_timeout(limit.checked_sub(start.elapsed())?);
    }
}
