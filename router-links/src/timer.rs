//! A timer for packing and pacing. tokio's own rounds up to a millisecond, and so doubles the wait.

#![allow(unsafe_code, reason = "tokio registers a descriptor only so")]

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

struct Descriptor(TimerFd);

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub struct Timer {
    timer: AsyncFd<Descriptor>,
    armed: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = Descriptor(TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?);
        // SAFETY: the timer owns its descriptor, and never changes it.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
        Ok(Self { timer, armed: None })
    }

    /// It is ready once `due` has come. It may wake the task sooner, which saves setting it again.
    pub fn poll_until(&mut self, context: &mut Context, due: Instant) -> Poll<io::Result<()>> {
        let now = Instant::now();
        if due <= now {
            return Poll::Ready(Ok(()));
        }
        if self.armed.is_none_or(|armed| armed <= now || due < armed) {
            let expiration = Expiration::OneShot((due - now).into());
            self.timer.get_ref().0.set(expiration, TimerSetTimeFlags::empty())?;
            self.armed = Some(due);
        }
        // Each expiry is an event of its own, so the count need not be read.
        loop {
            ready!(self.timer.poll_read_ready(context))?.clear_ready();
        }
    }
}
