//! The boxes on one way across a link, as the page draws them.

use std::hash::{DefaultHasher, Hash, Hasher};

use afsp_proto::router::report::{Direction, Region, Regions};
use anyhow::{Context, Result};
use interest::{Hyperbox, HyperboxExt, Space};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::Subject;
use super::axes::value;
use crate::daemon::Daemon;
use crate::daemon::background::run_query;
use crate::daemon::events::DaemonHandle;

/// The most boxes that are drawn of one filter.
const BOXES: usize = 20_000;
/// The most that are named.
const NAMED: usize = 5;
/// Those of a map: x, y, z, latitude and longitude.
const AXES: usize = 5;

#[derive(Deserialize)]
pub struct Query {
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
    /// The low and high side of each on each axis. An open side is null.
    boxes: Vec<Vec<[Option<f64>; 2]>>,
    /// The [`id`] of each.
    ids: Vec<u64>,
    /// How many have no outline on these axes, and the ids and filters of the first.
    unplaced: usize,
    named: Vec<(u64, String)>,
}

/// Tells a box from the others, in as many bits as JavaScript keeps.
pub fn id(hyperbox: &Hyperbox) -> u64 {
    let mut hasher = DefaultHasher::new();
    hyperbox.hash(&mut hasher);
    hasher.finish() >> 11
}

pub async fn fetch(
    handle: &DaemonHandle,
    subject: Subject,
    way: Direction,
) -> Result<(Space, Regions)> {
    let query = move |daemon: &mut Daemon| {
        let (channel, port) = (subject.channel(daemon)?, subject.port(daemon)?);
        let space = daemon.plan.channels[channel.0].space.clone();
        Ok(daemon.router.regions(channel, port, way, BOXES).map(|regions| (space, regions)))
    };
    run_query(handle.call(query).await?).await
}

pub async fn view(handle: &DaemonHandle, subject: Subject, query: Query) -> Result<Layers> {
    let (space, regions) = fetch(handle, subject, query.way).await?;
    let axis =
        |text: &str| text.parse().ok().filter(|n| usize::from(*n) < space.dimensions().len());
    let axes: Option<Vec<u8>> = query.axes.split(',').map(axis).collect();
    let axes = axes.filter(|axes| axes.len() <= AXES).context("give up to five dimensions")?;
    let layers = move || {
        let layer = |region| Layer::new(&space, &axes, region);
        Layers {
            request: layer(regions.request),
            simplified: regions.simplified.map(layer),
            response: regions.response.map(layer),
        }
    };
    Ok(spawn_blocking(layers).await?)
}

impl Layer {
    fn new(space: &Space, axes: &[u8], Region { count, boxes: mut all }: Region) -> Self {
        // Those with the fewest tests pass the most, and so are the ones to name.
        all.sort_by_key(|hyperbox| hyperbox.bounds().len());
        let sides = |hyperbox: &Hyperbox, axis: u8| {
            let keys = space.dimensions()[usize::from(axis)].scalar.keys();
            let bound = hyperbox.bound(axis);
            let low = (bound.low > *keys.start()).then(|| value(space, axis, bound.low));
            let high = (bound.high < *keys.end()).then(|| value(space, axis, bound.high));
            // Only a record that lacks the dimension passes an empty bound, and that is no dot.
            (!bound.is_empty()).then_some([low, high])
        };
        let (boxes, ids, named) = Default::default();
        let mut layer = Self { count, shown: all.len(), boxes, ids, unplaced: 0, named };
        for hyperbox in &all {
            let sides: Option<Vec<_>> = axes.iter().map(|&axis| sides(hyperbox, axis)).collect();
            if sides.iter().flatten().flatten().all(Option::is_none) {
                layer.unplaced += 1;
                let name = || (id(hyperbox), hyperbox.describe(space));
                layer.named.extend((layer.unplaced <= NAMED).then(name));
            }
            layer.ids.extend(sides.is_some().then(|| id(hyperbox)));
            layer.boxes.extend(sides);
        }
        layer
    }
}
