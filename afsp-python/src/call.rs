//! A call that has to wait: a future, which a Python thread or an asyncio loop drives.

use std::io::Write;
use std::net::TcpStream;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{self, Context, Poll, Wake};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::errors::ClosedError;
use crate::events::Outcome;

/// How often a thread that waits lets Python's signal handlers run.
const SLICE: Duration = Duration::from_millis(50);

type Waiting = Pin<Box<dyn Future<Output = PyResult<Outcome>> + Send>>;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a future gives, if it need not wait.
pub fn at_once<T>(future: impl Future<Output = T>) -> Option<T> {
    poll(pin!(future), task::Waker::noop())
}

fn poll<F: Future + ?Sized>(future: Pin<&mut F>, waker: &task::Waker) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(waker)) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    }
}

/// It has no effect until it gives its outcome, so it may be given up at any time.
#[pyclass(frozen, generic, module = "afsp._native")]
pub struct Call(Mutex<Option<Waiting>>);

impl Call {
    pub fn new<T: Into<Outcome>>(
        future: impl Future<Output = PyResult<T>> + Send + 'static,
    ) -> Self {
        Self(Mutex::new(Some(Box::pin(async { future.await.map(T::into) }))))
    }

    fn take(&self) -> PyResult<Waiting> {
        lock(&self.0).take().ok_or_else(|| ClosedError::new_err("the call has ended"))
    }
}

#[pymethods]
impl Call {
    /// Blocks without the GIL. Gives `None` if the time passes first.
    fn wait(&self, py: Python, seconds: f64) -> PyResult<Option<Outcome>> {
        let limit = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        let (mut future, start) = (self.take()?, Instant::now());
        let waker = task::Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            if let Some(outcome) = poll(future.as_mut(), &waker) {
                return outcome.map(Some);
            }
            let Some(left) = limit.checked_sub(start.elapsed()) else { return Ok(None) };
            py.detach(|| thread::park_timeout(left.min(SLICE)));
            py.check_signals()?;
        }
    }

    /// Gives `None` if it must wait. `waker` then tells when to try again.
    fn poll(&self, waker: &Waker) -> PyResult<Option<Outcome>> {
        let mut future = self.take()?;
        let outcome = poll(future.as_mut(), &waker.0.clone().into());
        *lock(&self.0) = outcome.is_none().then_some(future);
        outcome.transpose()
    }

    fn cancel(&self) {
        lock(&self.0).take();
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Wakes an asyncio loop by a byte on one end of a `socket.socketpair()`.
#[pyclass(frozen, module = "afsp._native")]
pub struct Waker(Arc<Writer>);

/// The pair is of TCP on Windows. Elsewhere, the same `send` suits it.
struct Writer(Mutex<Option<TcpStream>>);

impl Wake for Writer {
    fn wake(self: Arc<Self>) {
        // If the socket is full, the loop has been woken.
        let _ = lock(&self.0).as_ref().map(|mut socket| socket.write(&[0]));
    }
}

#[pymethods]
impl Waker {
    /// It takes over what `socket.detach()` gave.
    #[new]
    #[allow(unsafe_code)]
    fn new(socket: u32) -> Self {
        // SAFETY: the one caller has detached the socket, so it is open and has no other owner.
        let socket = unsafe {
            cfg_select! {
                windows => std::os::windows::io::FromRawSocket::from_raw_socket(socket.into()),
                _ => std::os::fd::FromRawFd::from_raw_fd(socket.cast_signed()),
            }
        };
        Self(Arc::new(Writer(Mutex::new(Some(socket)))))
    }

    /// Wakes the loop once more, since the stream does not end while a forked child has it too.
    fn close(&self) {
        self.0.wake_by_ref();
        lock(&self.0.0).take();
    }
}
