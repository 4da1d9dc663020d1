//! Emptying a socket in the background.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use crate::wait::{PATIENCE, wait_until};

/// Room for a burst of tens of thousands of packets, should the thread be kept waiting.
const SOCKET_BUFFER: usize = 32 << 20;
const LONGEST_PACKET: usize = 1 << 17;
/// How soon the thread notices that it is no longer needed, in milliseconds.
const POLL_PERIOD: u8 = 20;
/// The silence after which nothing more is taken to be on its way.
const QUIET: Duration = Duration::from_millis(200);

/// Reads one packet with the help of a buffer, and makes an item of it unless it is of no interest.
type Read<T> = Box<dyn Fn(&Socket, &mut [u8]) -> io::Result<Option<T>> + Send>;

pub struct Collector<T> {
    shared: Arc<Shared<T>>,
    thread: Option<JoinHandle<()>>,
}

struct Shared<T> {
    socket: Socket,
    stop: AtomicBool,
    store: Mutex<Store<T>>,
}

struct Store<T> {
    read: Read<T>,
    buffer: Vec<u8>,
    items: Vec<T>,
    failure: Option<io::Error>,
}

impl<T> Shared<T> {
    /// The store, with all that the socket holds by now.
    fn drain(&self) -> MutexGuard<'_, Store<T>> {
        let mut guard = self.store.lock().unwrap_or_else(PoisonError::into_inner);
        let store = &mut *guard;
        while store.failure.is_none() {
            match (store.read)(&self.socket, &mut store.buffer) {
                Ok(item) => store.items.extend(item),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => store.failure = Some(error),
            }
        }
        guard
    }
}

impl<T: Clone + Send + 'static> Collector<T> {
    pub fn start(socket: Socket, read: Read<T>) -> Result<Self> {
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)?;
        socket.set_nonblocking(true)?;
        let store = Store { read, buffer: vec![0; LONGEST_PACKET], items: vec![], failure: None };
        let shared = Arc::new(Shared { socket, stop: false.into(), store: store.into() });
        let theirs = Arc::clone(&shared);
        let thread = thread::spawn(move || {
            while !theirs.stop.load(Ordering::Relaxed) && theirs.drain().failure.is_none() {
                let readable = PollFd::new(theirs.socket.as_fd(), PollFlags::POLLIN);
                let _ = poll(&mut [readable], POLL_PERIOD);
            }
        });
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn count(&self) -> usize {
        self.store().items.len()
    }

    pub fn items(&self) -> Vec<T> {
        self.store().items.clone()
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.store().items)
    }

    /// Takes the items once there are `expected` and no more are coming, or patience runs out.
    pub fn settle(&self, expected: usize) -> Vec<T> {
        let (mut count, mut since) = (0, Instant::now());
        // A shortfall is for the caller to judge, who can tell what is missing.
        let _ = wait_until("silence", PATIENCE, || {
            let now = self.count();
            if now != count {
                (count, since) = (now, Instant::now());
            }
            since.elapsed() >= if count >= expected { QUIET } else { 10 * QUIET }
        });
        self.take()
    }

    /// A broken socket must not pass for a quiet one.
    fn store(&self) -> MutexGuard<'_, Store<T>> {
        let store = self.shared.drain();
        assert!(store.failure.is_none(), "a testbed socket failed: {:?}", store.failure);
        store
    }
}

impl<T> Drop for Collector<T> {
    /// Waits for the thread, so that the socket is closed and its groups are left on return.
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
