//! The page's JSON views. They are private to the daemon and its own page, and may change.

use std::time::Instant;

use afsp_proto::router::Query;
use afsp_proto::router::report::{Direction, Neighbour, Region};
use afsp_proto::{ChannelId, Port};
use anyhow::{Context, Result, ensure};
use interest::{Hyperbox, Space, SpaceExt};
use serde::{Deserialize, Serialize, Serializer};

use crate::control::{Counters, Status};
use crate::daemon::Daemon;
use crate::daemon::sampling::Dot;

/// The most boxes that are drawn of one filter.
const BOXES: usize = 20_000;
/// The most neighbours that are listed.
const NEIGHBOURS: usize = 100;

#[derive(Deserialize)]
pub struct StateQuery {
    #[serde(default)]
    channel: usize,
    /// The number of the last dot that the page has.
    #[serde(default)]
    after: u64,
}

#[derive(Serialize)]
pub struct State {
    status: Status,
    neighbours: Vec<Neighbour>,
    neighbour_count: usize,
    /// The rest is about the one channel.
    counters: Vec<Counters>,
    dimensions: Vec<String>,
    /// The dimensions that a space has as a position, or else its first floats.
    position: Vec<u8>,
    is_geocentric: bool,
    revision: u64,
    dots: Vec<Dot>,
    share: f64,
}

#[derive(Deserialize)]
pub struct RegionsQuery {
    channel: usize,
    port: u8,
    way: Direction,
    /// The numbers of the dimensions, with commas between.
    axes: String,
}

#[derive(Serialize)]
pub struct Layers {
    request: Layer,
    simplified: Option<Layer>,
    response: Option<Layer>,
}

#[derive(Serialize)]
struct Layer {
    count: usize,
    shown: usize,
    boxes: Projection,
}

/// Boxes projected on some axes, as the low and high side on each. An open side is null.
struct Projection {
    boxes: Vec<Hyperbox>,
    space: Space,
    axes: Vec<u8>,
}

impl Serialize for Projection {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sides = |hyperbox: &Hyperbox, axis: u8| {
            let scalar = self.space.dimensions()[usize::from(axis)].scalar;
            let (bound, keys) = (hyperbox.bound(axis), scalar.keys());
            let low = (bound.low > *keys.start()).then(|| scalar.value(bound.low));
            let high = (bound.high < *keys.end()).then(|| scalar.value(bound.high));
            // Only a record that lacks the dimension passes an empty bound, and that is no dot.
            (!bound.is_empty()).then_some([low, high])
        };
        let project = |hyperbox| self.axes.iter().map(|&axis| sides(hyperbox, axis)).collect();
        serializer.collect_seq(self.boxes.iter().filter_map::<Vec<_>, _>(project))
    }
}

impl Daemon {
    fn space(&self, channel: ChannelId) -> Result<Space> {
        Ok(self.plan.channels.get(channel.0).context("there is no such channel")?.space.clone())
    }

    pub(super) fn page_state(
        &mut self,
        StateQuery { channel, after }: StateQuery,
    ) -> Result<State> {
        let channel = ChannelId(channel);
        // The page takes an interface's place in the list for its port.
        let interfaces = self.interfaces.report(&self.dataplane);
        let (space, status) = (self.space(channel)?, Status { interfaces, ..self.status() });
        let (dots, share) = self.watch(channel)?.dots(after);
        let mut neighbours = self.router.neighbours(Instant::now());
        let neighbour_count = neighbours.len();
        neighbours.sort_by_key(|neighbour| std::cmp::Reverse(neighbour.role));
        neighbours.truncate(NEIGHBOURS);
        let floats = (0..).zip(space.dimensions()).filter(|(_, it)| it.scalar.mantissa() > 0);
        let mut counters = self.counters();
        counters.channels.retain(|(number, _)| *number == channel);
        Ok(State {
            counters: counters.report()?,
            status,
            neighbours,
            neighbour_count,
            dimensions: space.dimensions().iter().map(|it| it.name.clone()).collect(),
            position: space.geocentric().map_or_else(|| floats.map(|it| it.0).collect(), Vec::from),
            is_geocentric: space.geocentric().is_some(),
            revision: self.router.revision(channel),
            dots,
            share,
        })
    }

    pub(super) fn page_regions(&self, query: RegionsQuery) -> Result<Query<Layers>> {
        let (channel, port) = (ChannelId(query.channel), Port(query.port));
        let space = self.space(channel)?;
        ensure!(self.interfaces.names().any(|it| it.0 == port), "there is no such interface");
        let axis =
            |text: &str| text.parse().ok().filter(|n| usize::from(*n) < space.dimensions().len());
        let axes: Option<Vec<u8>> = query.axes.split(',').map(axis).collect();
        let axes = axes.filter(|axes| axes.len() <= 3).context("give up to three dimensions")?;
        let layer = move |Region { count, boxes }| Layer {
            count,
            shown: boxes.len(),
            boxes: Projection { boxes, space: space.clone(), axes: axes.clone() },
        };
        let regions = self.router.regions(channel, port, query.way, BOXES);
        Ok(regions.map(move |regions| Layers {
            request: layer(regions.request),
            simplified: regions.simplified.map(&layer),
            response: regions.response.map(&layer),
        }))
    }
}
