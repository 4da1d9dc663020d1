//! From Python's values to the library's, with errors that name the argument.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use afsp::{Auth, Class, Delivery, Keys};
use pyo3::exceptions::{PyOverflowError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};

use crate::errors::{exception, invalid};

pub type Value<'a, 'py> = &'a Bound<'py, PyAny>;

pub fn unsigned<T: TryFrom<u64>>(name: &str, value: Value) -> PyResult<T> {
    let most = u64::MAX >> (64 - 8 * size_of::<T>());
    let out_of_range = || invalid(format!("{name} is from 0 to {most}, not {value}"));
    match value.extract::<u64>() {
        Ok(number) => T::try_from(number).map_err(|_| out_of_range()),
        Err(error) if error.is_instance_of::<PyOverflowError>(value.py()) => Err(out_of_range()),
        Err(_) => Err(wrong_type(name, "an int", value)),
    }
}

pub fn optional<T: TryFrom<u64>>(name: &str, value: Value) -> PyResult<Option<T>> {
    (!value.is_none()).then(|| unsigned(name, value)).transpose()
}

pub fn class_or_any(value: Value) -> PyResult<Class> {
    Ok(optional("class_id", value)?.map_or(Class::ANY, Class))
}

pub fn duration(name: &str, seconds: Option<f64>) -> PyResult<Option<Duration>> {
    let convert = |seconds| {
        Duration::try_from_secs_f64(seconds)
            .map_err(|_| invalid(format!("{name} cannot be {seconds:?} seconds")))
    };
    seconds.map(convert).transpose()
}

/// Any buffer but `bytes` is copied, since the stable ABI of Python 3.10 cannot read one.
pub fn bytes<'py>(payload: Value<'_, 'py>) -> PyResult<Bound<'py, PyBytes>> {
    if let Ok(bytes) = payload.cast::<PyBytes>() {
        return Ok(bytes.clone());
    }
    let view = PyMemoryView::from(payload).map_err(|_| wrong_type("payload", "bytes", payload))?;
    Ok(view.call_method0("tobytes")?.cast_into()?)
}

pub fn channel(text: &str) -> PyResult<SocketAddr> {
    text.parse().map_err(|_| {
        invalid(format!("{text:?} is not a channel such as 239.1.2.3:3000 or [ff15::3]:3000"))
    })
}

pub fn auth(key_file: Option<PathBuf>) -> PyResult<Auth> {
    let keys = key_file.as_deref().map(Keys::load).transpose().map_err(exception)?;
    Ok(keys.map_or(Auth::None, Auth::Keys))
}

/// `is_repaired` is whether the message has a deadline or an addressee.
pub fn delivery(
    name: Option<&str>,
    interval: Option<Duration>,
    is_repaired: bool,
) -> PyResult<Delivery> {
    match (name, interval) {
        (None | Some("minimum-rate"), Some(interval)) => Ok(Delivery::MinimumRate(interval)),
        (Some("minimum-rate"), None) => Err(invalid("minimum-rate delivery needs an interval")),
        (Some(_), Some(_)) => Err(invalid("only minimum-rate delivery has an interval")),
        (None, None) if is_repaired => Ok(Delivery::Reliable),
        (None | Some("best-effort"), None) => Ok(Delivery::BestEffort),
        (Some("state-consistent"), None) => Ok(Delivery::StateConsistent),
        (Some("reliable"), None) => Ok(Delivery::Reliable),
        (Some(other), None) => Err(invalid(format!(
            "delivery is best-effort, minimum-rate, state-consistent or reliable, not {other:?}"
        ))),
    }
}

fn wrong_type(name: &str, expected: &str, value: Value) -> PyErr {
    let found = value.get_type().name().map(|name| name.to_string()).unwrap_or_default();
    PyTypeError::new_err(format!("{name} must be {expected}, not {found}"))
}

/// The options that members, RTIs and hosts share.
pub fn options(
    channel: SocketAddr,
    auth: Auth,
    interface: Option<&str>,
    distributors: &[String],
) -> afsp::Options {
    let options = afsp::Options::new(channel, auth);
    let options = interface.into_iter().fold(options, afsp::Options::interface);
    distributors.iter().fold(options, afsp::Options::distributor)
}
