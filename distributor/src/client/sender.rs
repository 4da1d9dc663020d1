//! What a member's threads have sent, until its connection takes it.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::task::{Context, Waker};

use afsp_proto::{Auth, MemberKey, member_keys};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::lock;
use crate::stream::BATCH;
use crate::wire::{Head, MAX_PAYLOAD};

/// The side of a [`super::Client`] that any thread may use.
pub struct Sender {
    state: Mutex<State>,
    room: Notify,
}

struct State {
    frames: Vec<u8>,
    /// How many those are.
    datagrams: u64,
    discarded: u64,
    /// Whether the last attempt to connect has failed. Until then, what is sent waits.
    has_failed: bool,
    distributor: Result<SocketAddr, String>,
    key: Option<MemberKey>,
    waker: Option<Waker>,
}

impl Sender {
    pub(super) fn new(auth: &Auth) -> Self {
        let state = State {
            frames: Vec::new(),
            datagrams: 0,
            discarded: 0,
            has_failed: false,
            distributor: Err("it is still connecting".into()),
            key: member_keys(auth).into_iter().next(),
            waker: None,
        };
        Self { state: state.into(), room: Notify::new() }
    }

    /// Queues a datagram, or fails with [`io::ErrorKind::WouldBlock`]. While no distributor can be
    /// reached, it is [discarded](Self::discarded).
    pub fn send(&self, payload: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.state);
        if payload.len() > MAX_PAYLOAD {
            let text = format!("cannot send {} bytes; the limit is {MAX_PAYLOAD}", payload.len());
            return Err(io::Error::new(io::ErrorKind::InvalidInput, text));
        } else if state.has_failed {
            state.discarded += 1;
        } else if state.frames.len() >= BATCH {
            return Err(io::ErrorKind::WouldBlock.into());
        } else {
            Head::Send.put(payload, &mut state.frames);
            state.datagrams += 1;
            let waker = state.waker.take();
            drop(state);
            waker.into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    /// Resolves once a send that is made after this call may succeed.
    pub fn room(&self) -> Notified<'_> {
        self.room.notified()
    }

    /// The distributor in use, or why there is none.
    pub fn distributor(&self) -> Result<SocketAddr, String> {
        lock(&self.state).distributor.clone()
    }

    /// How many datagrams have been dropped for want of a distributor.
    pub fn discarded(&self) -> u64 {
        lock(&self.state).discarded
    }

    /// Sets the keys for connections from now on.
    pub fn set_auth(&self, auth: &Auth) {
        lock(&self.state).key = member_keys(auth).into_iter().next();
    }

    pub(super) fn key(&self) -> Option<MemberKey> {
        lock(&self.state).key.clone()
    }

    pub(super) fn has_datagrams(&self) -> bool {
        lock(&self.state).datagrams > 0
    }

    /// Takes all frames, and has the task woken by the next.
    pub(super) fn take(&self, context: &Context) -> Vec<u8> {
        let mut state = lock(&self.state);
        let frames = std::mem::take(&mut state.frames);
        (state.datagrams, state.waker) = (0, Some(context.waker().clone()));
        drop(state);
        if frames.len() >= BATCH {
            self.room.notify_waiters();
        }
        frames
    }

    pub(super) fn set_connected(&self, address: SocketAddr) {
        let mut state = lock(&self.state);
        (state.distributor, state.has_failed) = (Ok(address), false);
    }

    pub(super) fn set_lost(&self, problem: String) {
        lock(&self.state).distributor = Err(problem);
    }

    pub(super) fn set_failed(&self, problem: String) {
        let mut state = lock(&self.state);
        state.discarded += std::mem::take(&mut state.datagrams);
        (state.distributor, state.has_failed, state.frames) = (Err(problem), true, Vec::new());
        self.room.notify_waiters();
    }
}
