//! What the RTI tells a federate, and the queue in which that waits.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::connection::lock;
use crate::{
    AttributeHandle, FederateHandle, InteractionClassHandle, ObjectClassHandle, ObjectHandle,
    ParameterHandle, Ranges, Transportation,
};

/// With so many bytes waiting, the RTI reads no more, and the limits of its member apply.
const ROOM: usize = 64 << 20;

/// A callback of the standard's federate ambassador.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the standard's arguments")]
pub enum Callback {
    /// The answer to [`crate::Rti::register_synchronization_point`].
    SynchronizationPointRegistered { label: String, failure: Option<RegistrationFailure> },
    /// This federate is to achieve a point.
    AnnounceSynchronizationPoint { label: String, tag: Vec<u8> },
    /// All have achieved it, or have gone.
    FederationSynchronized { label: String, failed: Vec<FederateHandle> },
    /// The answer to [`crate::Rti::reserve_names`], which has all or none.
    NamesReserved { names: Vec<String>, succeeded: bool },
    /// Start or stop registration: whether anybody may want a published class.
    ObjectClassRelevance { class: ObjectClassHandle, is_wanted: bool },
    /// Turn interactions on or off.
    InteractionRelevance { class: InteractionClassHandle, is_wanted: bool },
    /// It comes once for each object that is registered while its switch is on.
    TurnUpdatesOn { object: ObjectHandle, attributes: Vec<AttributeHandle> },
    /// An object is now known, as the nearest class that is subscribed to.
    Discover { object: ObjectHandle, class: ObjectClassHandle, name: String },
    /// `regions` is empty for the default region, or unless its switch is on.
    Reflect {
        object: ObjectHandle,
        values: Vec<(AttributeHandle, Vec<u8>)>,
        tag: Vec<u8>,
        transportation: Transportation,
        regions: Vec<Ranges>,
    },
    /// It has been deleted, or its owner has gone.
    Remove { object: ObjectHandle, tag: Vec<u8> },
    /// Attributes have come into scope, or have gone out of it.
    Scope { object: ObjectHandle, attributes: Vec<AttributeHandle>, is_in_scope: bool },
    /// Another federate asks for an update of this one's object.
    Provide { object: ObjectHandle, attributes: Vec<AttributeHandle>, tag: Vec<u8> },
    /// A directed one has a `target`.
    Interaction {
        class: InteractionClassHandle,
        target: Option<ObjectHandle>,
        values: Vec<(ParameterHandle, Vec<u8>)>,
        tag: Vec<u8>,
        transportation: Transportation,
        sender: FederateHandle,
        regions: Vec<Ranges>,
    },
    /// Not in the standard: a trouble for the log, such as a federate that is lost.
    Warning(String),
}

/// Why a synchronization point was not registered.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum RegistrationFailure {
    /// A point with its label is pending.
    LabelNotUnique,
    /// A federate of its set is not joined.
    SetMemberNotJoined,
}

impl Callback {
    pub(crate) fn weight(&self) -> usize {
        fn of<T>(values: &[(T, Vec<u8>)], tag: &[u8]) -> usize {
            size_of_val(values) + tag.len() + values.iter().map(|it| it.1.len()).sum::<usize>()
        }
        size_of::<Self>()
            + match self {
                Self::Reflect { values, tag, .. } => of(values, tag),
                Self::Interaction { values, tag, .. } => of(values, tag),
                Self::Provide { attributes, tag, .. } => size_of_val(&attributes[..]) + tag.len(),
                Self::TurnUpdatesOn { attributes, .. } | Self::Scope { attributes, .. } => {
                    size_of_val(&attributes[..])
                }
                Self::Remove { tag, .. } | Self::AnnounceSynchronizationPoint { tag, .. } => {
                    tag.len()
                }
                Self::NamesReserved { names, .. } => {
                    size_of_val(&names[..]) + names.iter().map(String::len).sum::<usize>()
                }
                Self::Discover { name: text, .. }
                | Self::SynchronizationPointRegistered { label: text, .. }
                | Self::Warning(text) => text.len(),
                _ => 0,
            }
    }
}

/// It has a lock of its own, so a send that waits does not hold up the callbacks.
#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<Waiting>,
    arrived: Condvar,
}

#[derive(Default)]
struct Waiting {
    callbacks: VecDeque<Callback>,
    bytes: usize,
    is_closed: bool,
    wakers: Vec<Waker>,
}

impl Waiting {
    fn pop(&mut self) -> Option<Callback> {
        self.callbacks.pop_front().inspect(|callback| self.bytes -= callback.weight())
    }
}

impl Queue {
    fn change(&self, change: impl FnOnce(&mut Waiting)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.arrived.notify_all();
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn append(&self, callbacks: &mut Vec<Callback>) {
        if !callbacks.is_empty() {
            self.change(|state| {
                state.bytes += callbacks.iter().map(Callback::weight).sum::<usize>();
                state.callbacks.extend(callbacks.drain(..));
            });
        }
    }

    pub fn clear(&self) {
        self.change(|state| (state.callbacks, state.bytes) = Default::default());
    }

    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).is_closed
    }

    pub fn is_full(&self) -> bool {
        lock(&self.state).bytes >= ROOM
    }

    pub fn next(&self, limit: Duration) -> Option<Callback> {
        let mut state = lock(&self.state);
        if state.callbacks.is_empty() && !limit.is_zero() {
            let is_empty = |state: &mut Waiting| state.callbacks.is_empty() && !state.is_closed;
            let waited = self.arrived.wait_timeout_while(state, limit, is_empty);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.pop()
    }

    pub fn poll_ready(&self, context: &Context) -> Poll<()> {
        let mut state = lock(&self.state);
        if !state.callbacks.is_empty() || state.is_closed {
            return Poll::Ready(());
        }
        if !state.wakers.iter().any(|waker| waker.will_wake(context.waker())) {
            state.wakers.push(context.waker().clone());
        }
        Poll::Pending
    }
}
