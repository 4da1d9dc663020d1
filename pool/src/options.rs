//! How to start a host or a worker.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use crate::Coordinates;
use crate::frame::View;
use crate::protocol::WorkerSettings;

/// The channel that `afsp-pool` uses for a pool's own traffic, unless it is given another.
pub const POOL_CHANNEL: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(239, 255, 15, 17), 15166));

/// Fire, Detonation, Collision, Collision-Elastic, and simulation management.
const EVENTS: &str = "pdu in 2..4 or pdu in 11..22 or pdu in 51..66";

/// The settings for [`Host::start`](crate::Host::start) and [`Worker::start`](crate::Worker::start).
///
/// A pool's workers take the rate and the coordinates from their host. That takes the smoothing, the
/// time-outs and the limit from them, and uses its own filter only for events.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) exercise: afsp::Options,
    pub(crate) pool: Option<(String, afsp::Options)>,
    pub(crate) filter: String,
    pub(crate) events: String,
    pub(crate) view: View,
    pub(crate) worker: WorkerSettings,
}

impl Options {
    /// `exercise` says how to join the exercise's channel. Its space is `dis`.
    pub fn new(exercise: afsp::Options) -> Self {
        let (pool, view, worker) = Default::default();
        Self { exercise, pool, filter: "all".into(), events: EVENTS.into(), view, worker }
    }

    /// Names a pool, and says how to join the channel on which its workers and its host talk. That
    /// has the space `objects`, and pools may share it. A host with no pool has an embedded worker.
    pub fn pool(self, name: impl Into<String>, channel: afsp::Options) -> Self {
        Self { pool: Some((name.into(), channel)), ..self }
    }

    /// Which PDUs count, such as `exercise = 1 and domain = air`. The default is all.
    pub fn filter(self, filter: impl Into<String>) -> Self {
        Self { filter: filter.into(), ..self }
    }

    /// Which of those a host gets as events. The default is Fire, Detonation, the collisions and
    /// simulation management.
    pub fn events(self, filter: impl Into<String>) -> Self {
        Self { events: filter.into(), ..self }
    }

    /// Frames a second, from 1 to 240. The default is 30.
    pub fn rate(mut self, rate: f64) -> Self {
        self.view.rate = rate;
        self
    }

    /// The default is geodetic.
    pub fn coordinates(mut self, coordinates: Coordinates) -> Self {
        self.view.coordinates = coordinates;
        self
    }

    /// The time over which an entity is brought to its newly reported path. The default is 0.5 s.
    pub fn smoothing(mut self, time: Duration) -> Self {
        self.worker.timing.smoothing = time;
        self
    }

    /// How long a moving entity stays unheard. The default is 12 s.
    pub fn timeout(mut self, time: Duration) -> Self {
        self.worker.timing.timeout = time;
        self
    }

    /// The same for one that is not moving. The default is 144 s.
    pub fn parked_timeout(mut self, time: Duration) -> Self {
        self.worker.timing.parked_timeout = time;
        self
    }

    /// The most entities that a worker shows, however much time it has. It sheds the furthest.
    pub fn max_shown(mut self, entities: usize) -> Self {
        self.worker.limit = entities;
        self
    }
}
