//! The maps of a data plane that its successor needs: the lease, to keep it forwarding, and the
//! entities that it has seen. All else is learnt from the neighbours.

use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{HashMap, IterableMap, Map, MapData};
use router_common::follow::{Memo, Subject};
use router_common::maps::Status;

use super::mapped::{Mapped, Plain};
use super::object;
use super::pins::Pins;

/// Raise it with any change to what these maps hold, or to the daemon's file in `run-dir`.
pub const LAYOUT: u32 = 1;
const _: () = assert!(size_of::<Status>() == 16 && size_of::<Subject>() + size_of::<Memo>() == 120);

const NAMES: [&str; 2] = ["STATUS", "MEMOS"];

/// A data plane's lease and entities.
pub struct Estate {
    status_map: MapData,
    status: Mapped<Status>,
    memos: HashMap<MapData, Plain<Subject>, Plain<Memo>>,
}

impl Estate {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let [status, memos] = NAMES.map(|name| object::data(ebpf, name));
        Self::open(status?, memos?)
    }

    /// The one that an earlier daemon has pinned.
    pub fn find(pins: &Pins) -> Result<Self> {
        let [status, memos] = NAMES.map(|name| MapData::from_pin(pins.path(name)));
        Self::open(status?, memos?)
    }

    /// Another handle on the same maps.
    pub fn try_clone(&self) -> Result<Self> {
        Self::open(object::twin(&self.status_map)?, object::twin(self.memos.map())?)
    }

    fn open(status_map: MapData, memos: MapData) -> Result<Self> {
        let status = Mapped::new(&status_map)?;
        Ok(Self { status_map, status, memos: Map::from_map_data(memos)?.try_into()? })
    }

    /// Pins it in place of any other.
    pub fn pin(&self, pins: &Pins) -> Result<()> {
        for (name, map) in NAMES.into_iter().zip([&self.status_map, self.memos.map()]) {
            pins.remove(name);
            map.pin(pins.path(name)).context("cannot pin the maps")?;
        }
        Ok(())
    }

    /// Lets the programs forward until that time of [`super::now`].
    pub fn lease(&self, until: Duration) {
        self.status[0].lease.set(until.as_nanos() as u64);
    }

    /// Whether they forward at present.
    pub fn is_leased(&self) -> bool {
        Duration::from_nanos(self.status[0].lease.get()) > super::now()
    }

    /// What was last reported of each entity. It ends even if the programs keep changing that.
    pub fn memos(&self) -> impl Iterator<Item = (Subject, Memo)> {
        let entries = self.memos.iter().take(2 * crate::follow::MAX_ENTITIES);
        entries.flatten().map(|(Plain(subject), Plain(memo))| (subject, memo))
    }

    /// Keeps a memo for the next successor. Losing it costs the entity's box after a restart.
    pub fn remember(&mut self, subject: Subject, memo: Memo) {
        let _ = self.memos.insert(Plain(subject), Plain(memo.unclassed()), 0);
    }
}
