//! What the page asks for several times a second.

use std::time::Instant;

use afsp_proto::ChannelId;
use afsp_proto::router::report::Neighbour;
use anyhow::Result;
use interest::SpaceExt;
use serde::{Deserialize, Serialize};

use super::Subject;
use super::axes::{Axis, Point, axes};
use super::savings::Saved;
use crate::control::{Counters, Status};
use crate::daemon::Daemon;
use crate::daemon::events::DaemonHandle;
use crate::daemon::health::QueueLoss;

/// The most neighbours that are listed.
const NEIGHBOURS: usize = 100;

#[derive(Deserialize)]
pub struct Query {
    /// The number of the last dot that the page has.
    #[serde(default)]
    after: u64,
}

#[derive(Serialize)]
pub struct State {
    status: Status,
    neighbours: Vec<Neighbour>,
    neighbour_count: usize,
    /// The rest is about the channel that has this place in `status`.
    channel: usize,
    counters: Vec<Counters>,
    savings: Saved,
    dimensions: Vec<String>,
    axes: Vec<Axis>,
    /// The dimensions that a space has as a position, or else its first floats.
    position: Vec<u8>,
    is_geocentric: bool,
    /// Those of latitude, longitude and altitude.
    geodetic: Option<[u8; 3]>,
    has_entities: bool,
    revision: u64,
    dots: Vec<Point>,
    share: f64,
}

pub async fn view(handle: &DaemonHandle, subject: Subject, query: Query) -> Result<State> {
    let state = move |daemon: &mut Daemon| {
        let channel = match subject.channel(daemon) {
            // The page says so, and needs the list of channels to offer another.
            Err(_) if subject.name.is_some() && !daemon.plan.channels.is_empty() => ChannelId(0),
            found => found?,
        };
        daemon.page_state(channel, query.after)
    };
    handle.call(state).await
}

impl Daemon {
    fn page_state(&mut self, channel: ChannelId, after: u64) -> Result<State> {
        // The page takes an interface's place in the list for its port.
        let interfaces = self.interfaces.report(&self.dataplane);
        let status = Status { interfaces, ..self.status() };
        let space = self.plan.channels[channel.0].space.clone();
        let watched = self.watch(channel)?;
        let (dots, share) = (watched.dots().since(after), watched.share_drawn());
        let mut neighbours = self.router.neighbours(Instant::now());
        let neighbour_count = neighbours.len();
        neighbours.sort_by_key(|neighbour| std::cmp::Reverse(neighbour.role));
        neighbours.truncate(NEIGHBOURS);
        let floats = (0..).zip(space.dimensions()).filter(|(_, it)| it.scalar.mantissa() > 0);
        let mut counters = self.counters();
        counters.channels.retain(|(number, _)| *number == channel);
        let mut counters = counters.report()?;
        for Counters { channel, interface, counts } in &mut counters {
            let QueueLoss { given, dropped, .. } =
                self.process.history.queue_loss(channel, interface);
            counts.extend([("queued".into(), given), ("drop_queue".into(), dropped as u64)]);
        }
        Ok(State {
            status,
            neighbours,
            neighbour_count,
            channel: channel.0,
            counters,
            savings: self.saved(channel)?,
            dimensions: space.dimensions().iter().map(|it| it.name.clone()).collect(),
            axes: axes(&space),
            position: space.geocentric().map_or_else(|| floats.map(|it| it.0).collect(), Vec::from),
            is_geocentric: space.geocentric().is_some(),
            geodetic: space.geodetic(),
            has_entities: space.entities().is_some(),
            revision: self.router.revision(channel),
            dots: dots.iter().map(|dot| Point::new(&space, dot)).collect(),
            share,
        })
    }
}
