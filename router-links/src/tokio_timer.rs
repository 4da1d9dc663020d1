//! The timer for packing and pacing, where there is no timerfd.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

pub struct Timer(Pin<Box<tokio::time::Sleep>>);

impl Timer {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Box::pin(tokio::time::sleep(Duration::ZERO))))
    }

    /// It is ready once `due` has come.
    pub fn poll_until(&mut self, context: &mut Context, due: Instant) -> Poll<io::Result<()>> {
        if due <= Instant::now() {
            return Poll::Ready(Ok(()));
        }
        self.0.as_mut().reset(due.into());
        self.0.as_mut().poll(context).map(Ok)
    }
}
