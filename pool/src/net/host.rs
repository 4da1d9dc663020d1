//! The simulator's side: it gives its own entities, and takes frames.

use std::mem::take;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use afsp::Error;

use super::source::Source;
use super::{lock, spawn};
use crate::frame::{Contacts, View};
use crate::{Counters, Entity, EntityId, Options, Own};

/// Once so many bytes of events wait, further ones are dropped.
const ROOM: usize = 64 << 20;

/// One frame's picture, and what has happened since the last that was taken.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Frame {
    /// It counts from 1. A host that is slow to take frames skips some.
    pub number: u64,
    /// Those in range, in no order.
    pub entities: Arc<[Entity]>,
    /// Each comes once, also if frames are skipped.
    pub events: Vec<Event>,
    /// How many entities in range are left out, since a worker is overloaded. They are its furthest.
    pub shed: usize,
    /// If not, a worker is late or dead, and its entities are where they last were.
    pub is_complete: bool,
}

/// Something that happens once. An own entity is given by its place in [`Host::set_own`].
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// A PDU that passes [`Options::events`], as it was sent.
    Pdu(Vec<u8>),
    /// An entity has come within the proximity of an own entity.
    Proximity(EntityId, usize),
    /// An entity has come within the radius of an own entity.
    Collision(EntityId, usize),
}

/// A simulator's picture of an exercise. It has threads of its own, and threads may share it.
pub struct Host {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Host {
    /// Joins the exercise, and any pool. Until [`Self::set_own`], every entity is in range.
    pub fn start(options: Options) -> Result<Self, Error> {
        options.view.check()?;
        let state = Mutex::new(State { view: options.view.clone(), ..State::default() });
        let shared = Arc::new(Shared { state, news: Condvar::new() });
        let thread = spawn(Source::open(options, shared.clone())?)?;
        Ok(Self { shared, thread: Mutex::new(Some(thread)) })
    }

    /// From the next frame that begins, the picture has the entities within `range` metres of any of
    /// `own`, of which there are at most 32. With none, it has all.
    pub fn set_own(&self, own: &[Own], range: f64) -> Result<(), Error> {
        let mut state = lock(&self.shared.state);
        let view = View { own: own.into(), range, ..state.view };
        view.check().map(|()| state.view = view)
    }

    /// Takes the latest frame. If that has been taken, it waits for the next, and gives `None` if
    /// `limit` passes first.
    pub fn frame(&self, limit: Duration) -> Result<Option<Frame>, Error> {
        let waits = |state: &mut State| state.picture.is_none() && !state.is_closed;
        let waited = self.shared.news.wait_timeout_while(lock(&self.shared.state), limit, waits);
        let state = &mut *waited.unwrap_or_else(PoisonError::into_inner).0;
        if state.is_closed {
            return Err(Error::Closed);
        }
        Ok(state.picture.take().map(|Picture { entities, shed, is_complete }| {
            state.bytes = 0;
            let (number, events) = (state.counters.frames, take(&mut state.events));
            Frame { number, entities, events, shed, is_complete }
        }))
    }

    /// Its own counters, and those of an embedded worker.
    pub fn counters(&self) -> Counters {
        let State { counters, overrun, .. } = *lock(&self.shared.state);
        Counters { overrun: counters.overrun + overrun, ..counters }
    }

    /// Why the picture may lack entities, in words.
    pub fn troubles(&self) -> Vec<String> {
        lock(&self.shared.state).troubles.clone()
    }

    /// Leaves the channels, and ends every wait with [`Error::Closed`]. Dropping it does the same.
    pub fn close(&self) {
        self.shared.close();
        // It fails only if the thread has panicked, which has been reported.
        let _ = lock(&self.thread).take().map(JoinHandle::join);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.close();
    }
}

pub struct Picture {
    pub entities: Arc<[Entity]>,
    pub shed: usize,
    pub is_complete: bool,
}

pub struct Shared {
    pub state: Mutex<State>,
    news: Condvar,
}

#[derive(Default)]
pub struct State {
    pub view: View,
    pub is_closed: bool,
    picture: Option<Picture>,
    /// Those of the last picture.
    contacts: Contacts,
    events: Vec<Event>,
    bytes: usize,
    overrun: u64,
    counters: Counters,
    troubles: Vec<String>,
}

impl Shared {
    /// Contacts become events here, and so a change of worker cannot repeat one. `contacts` are any
    /// that the picture may no longer show.
    pub fn publish(
        &self,
        picture: Picture,
        mut contacts: Contacts,
        counters: Counters,
        troubles: Vec<String>,
    ) {
        picture.entities.iter().for_each(|entity| contacts.add(entity));
        let mut state = lock(&self.state);
        contacts.begun_since(&state.contacts).into_iter().for_each(|event| state.push(event));
        (state.picture, state.contacts) = (Some(picture), contacts);
        (state.counters, state.troubles) = (counters, troubles);
        drop(state);
        self.news.notify_all();
    }

    pub fn close(&self) {
        lock(&self.state).is_closed = true;
        self.news.notify_all();
    }
}

impl State {
    pub fn push(&mut self, event: Event) {
        if self.bytes >= ROOM {
            return self.overrun += 1;
        }
        self.bytes += size_of::<Event>() + if let Event::Pdu(pdu) = &event { pdu.len() } else { 0 };
        self.events.push(event);
    }
}
