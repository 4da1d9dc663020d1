//! The interface for a machine that has no network.

use pyo3::prelude::*;

use crate::arguments;

/// The name of the loopback interface, if no other is up and has an address for the channel.
///
/// The library never picks it: a service that starts before the network does must fail, and be
/// started again. A script gets a warning.
#[pyfunction]
pub fn lone_loopback(channel: &str) -> PyResult<Option<String>> {
    let (channel, mut all) = (arguments::channel(channel)?, if_addrs::get_if_addrs()?);
    all.retain(|interface| interface.ip().is_ipv4() == channel.is_ipv4());
    let has_network = all.iter().any(|it| !it.is_loopback() && it.is_oper_up());
    Ok(all.into_iter().find(|it| it.is_loopback() && !has_network).map(|it| it.name))
}
