//! The maps that are pinned for a restart: the lease, and the entities last reported. The next
//! daemon learns all else from its neighbours.

use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{HashMap, IterableMap, Map, MapData};
use router_common::follow::{EntityKey, ReportedState};
use router_common::maps::Status;

use super::mapped::{AyaPod, Mapped};
use super::object;
use super::pins::Pins;

/// Raise it with any change to what these maps hold, or to the daemon's file in `run-dir`.
pub const LAYOUT: u32 = 1;
const _: () = assert!(
    size_of::<Status>() == 16 && size_of::<EntityKey>() + size_of::<ReportedState>() == 120
);

const NAMES: [&str; 2] = ["STATUS", "MEMOS"];

/// A data plane's lease and entities.
pub struct PinnedMaps {
    status_map: MapData,
    status: Mapped<Status>,
    reported_states: HashMap<MapData, AyaPod<EntityKey>, AyaPod<ReportedState>>,
}

impl PinnedMaps {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let [status, reported_states] = NAMES.map(|name| object::data(ebpf, name));
        Self::open(status?, reported_states?)
    }

    /// Opens the maps that an earlier daemon has pinned.
    pub fn find(pins: &Pins) -> Result<Self> {
        let [status, reported_states] = NAMES.map(|name| MapData::from_pin(pins.path(name)));
        Self::open(status?, reported_states?)
    }

    /// Another handle on the same maps.
    pub fn try_clone(&self) -> Result<Self> {
        Self::open(
            object::duplicate(&self.status_map)?,
            object::duplicate(self.reported_states.map())?,
        )
    }

    fn open(status_map: MapData, reported_states: MapData) -> Result<Self> {
        let status = Mapped::new(&status_map)?;
        Ok(Self {
            status_map,
            status,
            reported_states: Map::from_map_data(reported_states)?.try_into()?,
        })
    }

    /// Pins the maps, replacing any earlier pins.
    pub fn pin(&self, pins: &Pins) -> Result<()> {
        for (name, map) in NAMES.into_iter().zip([&self.status_map, self.reported_states.map()]) {
            pins.remove(name);
            map.pin(pins.path(name)).context("cannot pin the maps")?;
        }
        Ok(())
    }

    /// Lets the programs forward until that time of [`super::now`].
    pub fn lease(&self, until: Duration) {
        self.status[0].lease.set(until.as_nanos() as u64);
    }

    /// Whether the lease is still valid.
    pub fn is_leased(&self) -> bool {
        Duration::from_nanos(self.status[0].lease.get()) > super::now()
    }

    /// What was last reported of each entity. The iterator ends even while the programs add more.
    pub fn reported_states(&self) -> impl Iterator<Item = (EntityKey, ReportedState)> {
        let entries = self.reported_states.iter().take(2 * crate::follow::MAX_ENTITIES);
        entries.flatten().map(|(AyaPod(entity_key), AyaPod(reported))| (entity_key, reported))
    }

    /// Stores an entity for the next restart. A failure loses only its box after that restart.
    pub fn insert(&mut self, entity_key: EntityKey, reported: ReportedState) {
        let _ =
            self.reported_states.insert(AyaPod(entity_key), AyaPod(reported.without_class()), 0);
    }
}
