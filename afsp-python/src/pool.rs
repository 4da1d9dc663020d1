//! The host of a receiver pool, with no defaults: `afsp/pool.py` adds those, and NumPy.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use afsp_pool::{Entity, EntityId, Event, Options, Own, POOL_CHANNEL};
use pyo3::prelude::*;

use crate::arguments::{self, Value, auth, duration, optional};
use crate::errors::exception;
use crate::owned::Owned;

type Id = (u16, u16, u16, u16);
/// The number, the entities, the PDUs, the contacts, how many are shed, and whether it is complete.
type Frame = (u64, Entities, Vec<Vec<u8>>, Vec<Contact>, usize, bool);
/// Whether it is a collision, the entity, and the own entity.
type Contact = (bool, Id, usize);
type OwnEntity = (Id, [f64; 3], [f64; 3], f64, f64);

/// Keeps a frame's entities for as long as an array reads them.
#[pyclass(frozen, module = "afsp._native")]
pub struct Entities(Arc<[Entity]>);

#[pymethods]
impl Entities {
    /// The address of the first, their number, and the size of each.
    fn memory(&self) -> (usize, usize, usize) {
        (self.0.as_ptr().expose_provenance(), self.0.len(), size_of::<Entity>())
    }
}

#[pyfunction]
pub fn geocentric(latitude: f64, longitude: f64, height: f64) -> (f64, f64, f64) {
    afsp_pool::geocentric(latitude, longitude, height).into()
}

#[pyclass(frozen, module = "afsp._native")]
pub struct Host(Owned<afsp_pool::Host>);

#[pymethods]
#[allow(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
impl Host {
    #[new]
    fn new(
        py: Python,
        channel: &str,
        key_file: Option<PathBuf>,
        interface: Option<String>,
        distributors: Vec<String>,
        pool: Option<String>,
        pool_channel: Option<&str>,
        filter: String,
        events: Option<String>,
        rate: f64,
        coordinates: &str,
        times: [Option<f64>; 3],
        max_shown: Value,
    ) -> PyResult<Self> {
        let auth = auth(key_file)?;
        let reach = |channel| {
            arguments::options(channel, auth.clone(), interface.as_deref(), &distributors)
        };
        let mut options = Options::new(reach(arguments::channel(channel)?))
            .filter(filter)
            .rate(rate)
            .coordinates(coordinates.parse().map_err(exception)?);
        if let Some(name) = pool {
            options = options
                .pool(name, reach(pool_channel.map_or(Ok(POOL_CHANNEL), arguments::channel)?));
        }
        options = events.into_iter().fold(options, Options::events);
        options = optional("max_shown", max_shown)?.into_iter().fold(options, Options::max_shown);
        let setters = [Options::smoothing, Options::timeout, Options::parked_timeout];
        let names = ["smoothing", "timeout", "parked_timeout"];
        for ((name, seconds), set) in names.into_iter().zip(times).zip(setters) {
            options = duration(name, seconds)?.into_iter().fold(options, set);
        }
        Ok(Self(Owned::new(py.detach(|| afsp_pool::Host::start(options)).map_err(exception)?)))
    }

    fn set_own(&self, own: Vec<OwnEntity>, range: f64) -> PyResult<()> {
        let own = own.into_iter().map(|(id, position, velocity, radius, proximity)| {
            let (exercise, site, application, entity) = id;
            let id = EntityId { exercise, site, application, entity };
            Own { id, position, velocity, radius, proximity }
        });
        self.0.get()?.set_own(&Vec::from_iter(own), range).map_err(exception)
    }

    fn frame(&self, py: Python, seconds: f64) -> PyResult<Option<Frame>> {
        let (host, limit) = (self.0.get()?, Duration::try_from_secs_f64(seconds));
        let frame = py.detach(|| host.frame(limit.unwrap_or(Duration::MAX))).map_err(exception)?;
        Ok(frame.map(|frame| {
            let (mut pdus, mut contacts) = (Vec::new(), Vec::new());
            let id = |it: EntityId| (it.exercise, it.site, it.application, it.entity);
            for event in frame.events {
                match event {
                    Event::Pdu(pdu) => pdus.push(pdu),
                    Event::Proximity(entity, own) => contacts.push((false, id(entity), own)),
                    Event::Collision(entity, own) => contacts.push((true, id(entity), own)),
                    _ => {}
                }
            }
            (frame.number, Entities(frame.entities), pdus, contacts, frame.shed, frame.is_complete)
        }))
    }

    fn counters(&self) -> PyResult<BTreeMap<&'static str, u64>> {
        Ok(self.0.get()?.counters().named().collect())
    }

    fn troubles(&self) -> PyResult<Vec<String>> {
        Ok(self.0.get()?.troubles())
    }

    fn close(&self, py: Python) {
        if let Ok(host) = self.0.get() {
            py.detach(|| host.close());
        }
    }
}
