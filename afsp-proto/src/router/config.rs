//! A router's settings.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use interest::{Cost, Filter, Hyperbox, HyperboxExt, Space};
use serde::{Deserialize, Serialize};

use crate::{Auth, OverLimit, Port, limits};

/// A router's settings. Names have at most [`crate::limits::NAME`] bytes.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its name among its neighbours.
    pub name: String,
    /// A label by which hosts may discover it.
    pub qualifier: String,
    /// The router with the highest is the root of the tree.
    pub priority: u8,
    /// The most boxes that the data plane is given, over all channels and ports.
    pub max_boxes: NonZeroUsize,
    /// Its mode.
    pub mode: Mode,
    /// Its keys.
    pub auth: Auth,
    /// At most 64, in the order of their numbers.
    pub ports: Vec<PortConfig>,
    /// Its channels, in the order of their numbers.
    pub channels: Vec<ChannelConfig>,
}

/// Whether a router forwards, or only filters.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// It forwards.
    #[default]
    Router,
    /// Something else forwards. A link on which nothing is asked for then wants everything.
    FilterOnly,
    /// It filters for its own machine. Its ports are [`Mode::LINK`] and [`Mode::LOCAL`].
    Host,
}

impl Mode {
    /// An end host's interface.
    pub const LINK: Port = Port(0);
    /// Stands for an end host's own applications.
    pub const LOCAL: Port = Port(1);
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Router => "router",
            Self::FilterOnly => "filter-only",
            Self::Host => "host",
        })
    }
}

impl Config {
    pub(super) fn check(&self) -> Result<(), OverLimit> {
        OverLimit::check("the interfaces of a router", self.ports.len(), u64::BITS as usize)?;
        OverLimit::check("the channels of a router", self.channels.len(), limits::CHANNELS)?;
        let channels = self.channels.iter().map(|channel| &channel.name);
        let mut names = channels.chain([&self.name, &self.qualifier]);
        names.try_for_each(|name| OverLimit::check("the bytes in a name", name.len(), limits::NAME))
    }
}

/// One interface.
#[derive(Clone, Debug)]
pub struct PortConfig {
    /// Its name in reports.
    pub name: String,
    /// Trees prefer links of low cost.
    pub cost: u16,
    /// The most boxes in each request sent on this link.
    pub max_boxes: Option<NonZeroUsize>,
}

/// One channel.
#[derive(Clone, Debug)]
pub struct ChannelConfig {
    /// Its name.
    pub name: String,
    /// Its group and UDP port.
    pub address: SocketAddr,
    /// Its content space.
    pub space: Space,
    /// What simplification keeps small.
    pub cost: Cost,
    /// Standing subscriptions.
    pub interests: Vec<(Port, Filter)>,
    /// Whether its filters mark instead of dropping, until someone switches that.
    pub marking: bool,
    /// Its address on the ports that name one.
    pub local_addresses: BTreeMap<Port, SocketAddr>,
}

impl ChannelConfig {
    /// Whether a key's `channels` has its name or address. Without any, a key has all.
    pub(crate) fn is_among(&self, channels: Option<&[String]>) -> bool {
        let is_this = |name: &String| *name == self.name || name.parse() == Ok(self.address);
        channels.is_none_or(|names| names.iter().any(is_this))
    }

    /// Whether the space has every dimension that `boxes` bound.
    pub(super) fn can_read<'a>(&self, boxes: impl IntoIterator<Item = &'a Hyperbox>) -> bool {
        let dimensions = self.space.dimensions().len();
        boxes.into_iter().all(|member| u64::from(member.mask()) >> dimensions == 0)
    }
}
