//! From what the library gives to the package's dataclasses.
// An event that the library gains must get a class.
#![warn(clippy::wildcard_enum_match_arm)]

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::time::UNIX_EPOCH;

use afsp::{Class, Cutoff, Departure, Event, Message, Sighting};
use pyo3::exceptions::PyNotImplementedError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyTuple};

/// Makes an instance of a class of a module of the package, from its fields in order.
macro_rules! make {
    ($py:expr, $module:ident.$class:ident($($field:expr),* $(,)?)) => {{
        static CLASS: pyo3::sync::PyOnceLock<Py<PyAny>> = pyo3::sync::PyOnceLock::new();
        let class = CLASS.import($py, concat!("afsp.", stringify!($module)), stringify!($class));
        class?.call1(($($field,)*))
    }};
}
pub(crate) use make;

/// What a call gives.
pub enum Outcome {
    Done,
    Event(Event),
    Sighting(Sighting),
    Callback(crate::rti::Named),
}

impl From<()> for Outcome {
    fn from((): ()) -> Self {
        Self::Done
    }
}

impl<'py> IntoPyObject<'py> for Outcome {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        match self {
            Self::Done => Ok(PyBool::new(py, true).to_owned().into_any()),
            Self::Event(it) => event(py, it),
            Self::Sighting(it) => sighting(py, it),
            Self::Callback(it) => it.convert(py),
        }
    }
}

/// As the module `socket` has it.
pub fn address(address: SocketAddr) -> (String, u16) {
    (address.ip().to_string(), address.port())
}

fn event(py: Python, event: Event) -> PyResult<Bound<PyAny>> {
    let published = |class: Class| (class != Class::ANY).then_some(class.0);
    match event {
        Event::Message(it) => message(py, it),
        Event::Datagram(it) => {
            make!(py, _events.Datagram(PyBytes::new(py, &it.payload), address(it.source)))
        }
        Event::Entered(class, object) => make!(py, _events.Entered(class.0, object.0)),
        Event::Left(class, object, departure) => {
            let reason = match departure {
                Departure::Moved => "moved",
                Departure::Removed => "removed",
                Departure::Unsubscribed => "unsubscribed",
                Departure::TimedOut => "timed-out",
                _ => return Err(unknown(departure)),
            };
            make!(py, _events.Left(class.0, object.0, reason))
        }
        Event::Unwanted(class) => make!(py, _events.Unwanted(published(class))),
        Event::Wanted(class) => make!(py, _events.Wanted(published(class))),
        Event::ObjectUnwanted(object) => make!(py, _events.ObjectUnwanted(object.0)),
        Event::ObjectWanted(object) => make!(py, _events.ObjectWanted(object.0)),
        Event::Refused(refusal) => make!(py, _events.Refused(refusal.to_string())),
        Event::Missed(missed) => {
            let (class, object, sequence) = match missed.message {
                Some((class, object, n)) => (Some(class.0), object.map(|id| id.0), Some(n)),
                None => (None, None, None),
            };
            make!(py, _events.Missed(missed.sender.0, class, object, sequence))
        }
        Event::SenderLost(sender) => make!(py, _events.SenderLost(sender.0)),
        Event::ReceiverLost(receiver, cutoff) => {
            let reason = if cutoff == Cutoff::Slow { "slow" } else { "silent" };
            make!(py, _events.ReceiverLost(receiver.0, reason))
        }
        _ => Err(unknown(event)),
    }
}

fn message(py: Python, it: Message) -> PyResult<Bound<PyAny>> {
    let time = it.time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    make!(
        py,
        _events.Message(
            it.class.0,
            PyBytes::new(py, &it.payload),
            it.object.map(|id| id.0),
            PyTuple::new(py, it.position)?,
            it.sender.0,
            address(it.source),
            it.sequence,
            time.map(|time| time.as_secs_f64()),
            it.state,
            it.is_late,
            it.is_directed,
        )
    )
}

fn sighting(py: Python, sighting: Sighting) -> PyResult<Bound<PyAny>> {
    let (change, id, it) = match sighting {
        Sighting::Found(id, service) => ("found", id, service),
        Sighting::Changed(id, service) => ("changed", id, service),
        Sighting::Lost(id, service) => ("lost", id, service),
    };
    let id = BuildHasherDefault::<DefaultHasher>::new().hash_one(id);
    let service = make!(py, _discovery.Service(id, it.qualifier, it.contact, it.status))?;
    make!(py, _discovery.Sighting(change, service))
}

fn unknown(what: impl std::fmt::Debug) -> PyErr {
    PyNotImplementedError::new_err(format!("the package has no name for {what:?}"))
}
