//! The frame step against independent oracles, and pools in a simulator.

mod coordinates;
mod histories;
mod reports;
mod world;

use std::time::Duration;

use crate::frame::pdu::Report;
use crate::frame::{Scene, Store, Timing, View};
use crate::protocol::Shards;
use crate::{Coordinates, Entity, EntityId, geocentric};

fn id(entity: u16) -> EntityId {
    EntityId { exercise: 1, site: 2, application: 3, entity }
}

/// A parked entity, so many metres along the y axis from latitude and longitude 0.
fn parked(entity: u16, east: f64) -> Report {
    let [x, _, z] = geocentric(0.0, 0.0, 0.0);
    Report { id: id(entity), position: [x, east, z], algorithm: 2, ..Report::default() }
}

fn geocentric_view() -> View {
    View { coordinates: Coordinates::Geocentric, ..View::default() }
}

fn distance(a: [f64; 3], b: [f64; 3]) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1]).hypot(a[2] - b[2])
}

/// A store that is given times in seconds.
struct Rig(Store);

impl Rig {
    fn with(reports: impl IntoIterator<Item = Report>) -> Self {
        let mut rig = Self(Store::new(Timing::default()));
        reports.into_iter().for_each(|report| rig.hear(0.0, &report.write()));
        rig
    }

    fn hear(&mut self, now: f64, datagram: &[u8]) {
        self.0.receive(Duration::from_secs_f64(now), datagram, Shards::ALL, |_| true, |_| {});
    }

    /// The entities of a frame, by id.
    fn frame(&mut self, now: f64, view: &View) -> Vec<Entity> {
        let (now, mut scene) = (Duration::from_secs_f64(now), Scene::default());
        self.0.expire(now);
        self.0.step(now, view, Shards::ALL, usize::MAX, &mut scene);
        scene.entities.sort_by_key(|it| it.id);
        scene.entities
    }
}
