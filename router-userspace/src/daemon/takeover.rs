//! Graceful restart: taking over from the data plane of the previous daemon or config.
//!
//! The old data plane keeps forwarding with its old filters until the new one has learnt them.

use std::time::Duration;

use afsp_proto::ChannelId;
use anyhow::Result;
use router_common::follow::EntityReport;
use tracing::{info, warn};

use super::Daemon;
use super::background::discard;
use crate::dataplane::{self, Dataplane, PinnedMaps, Programs};

pub struct Predecessor {
    pinned_maps: PinnedMaps,
    /// What each of its sampler slots follows.
    slot_identities: Vec<String>,
    /// When its entities were last read.
    read: Duration,
    /// The programs that are to replace its own.
    programs: Option<Programs>,
    stage: Stage,
    /// After a reload, the threads that serve it.
    pub dataplane: Option<Dataplane>,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Stage {
    /// The next scan reads its entities, since a stationary one may be silent for a minute.
    Unread,
    Read,
    /// The next scan replaces its programs, and reads the entities that have come since.
    Due,
    Replacing,
}

/// The entities that a scan has read, and whether it has replaced the programs.
pub struct Handover(Vec<EntityReport>, bool);

impl Predecessor {
    pub fn new(pinned_maps: PinnedMaps, slot_identities: Vec<String>) -> Self {
        let (read, stage) = (Duration::ZERO, Stage::Unread);
        Self { pinned_maps, slot_identities, read, programs: None, stage, dataplane: None }
    }
}

impl Daemon {
    pub(super) fn lease(&self, until: Duration) {
        self.dataplane.pinned_maps.lease(until);
        self.predecessor.iter().for_each(|predecessor| predecessor.pinned_maps.lease(until));
    }

    pub(super) fn verified(&mut self, programs: Programs) {
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.programs = Some(programs);
            if predecessor.stage == Stage::Read {
                self.router.loaded();
            }
        }
    }

    /// Has the next scan replace the predecessor's programs.
    pub(super) fn take_over(&mut self) {
        self.predecessor.iter_mut().for_each(|predecessor| predecessor.stage = Stage::Due);
        self.scans.is_due = true;
    }

    /// Whether the programs that are attached may not be the ones whose maps are pinned.
    pub(super) fn is_taking_over(&self) -> bool {
        self.predecessor.as_ref().is_some_and(|predecessor| predecessor.stage >= Stage::Due)
    }

    /// The next scan's part in the takeover: programs to attach, and then entities to read.
    pub(super) fn next_handover(
        &mut self,
    ) -> Result<Option<(Option<Programs>, impl FnOnce() -> Handover + use<>)>> {
        let has_work = |it: &&mut Predecessor| matches!(it.stage, Stage::Unread | Stage::Due);
        let Some(old) = self.predecessor.as_mut().filter(has_work) else { return Ok(None) };
        // The programs' clock is coarse.
        let since = std::mem::replace(&mut old.read, dataplane::now() - Duration::from_millis(50));
        let maps = [old.pinned_maps.try_clone()?, self.dataplane.pinned_maps.try_clone()?];
        let read = self.follower.read_entities(maps, &old.slot_identities, since);
        let replaces = old.stage == Stage::Due;
        if replaces {
            old.stage = Stage::Replacing;
        }
        Ok(Some((old.programs.take_if(|_| replaces), move || Handover(read(), replaces))))
    }

    pub(super) fn finish_handover(&mut self, Handover(reports, has_replaced): Handover) {
        self.follower.inherit(&reports);
        let Some(mut predecessor) = self.predecessor.take() else { return };
        if !has_replaced {
            predecessor.stage = Stage::Read;
            predecessor.programs.iter().for_each(|_| self.router.loaded());
            return self.predecessor = Some(predecessor);
        }
        self.router.taken_over();
        discard(predecessor);
        if let Err(error) = self.pin() {
            warn!(event = "no-pins", "packets will be lost when afspd restarts: {error:#}");
        }
        info!(event = "take-over", "the new programs have taken over");
    }

    /// Pins this data plane's maps, and saves the state for the next daemon.
    pub(super) fn pin(&mut self) -> Result<()> {
        self.process.pins.iter().try_for_each(|pins| self.dataplane.pinned_maps.pin(pins))?;
        self.restart_state.slot_identities = self.follower.slot_identities();
        self.process.run_dir.save(&self.restart_state)
    }

    /// Saves a switch of marking, so that a restart does not turn marking into dropping.
    pub(super) fn save_marking(&mut self, channel: ChannelId) {
        if let Some(is_on) = self.router.switched(channel)
            && self.restart_state.marking.insert(self.plan.channels[channel.0].address, is_on)
                != Some(is_on)
            && let Err(error) = self.process.run_dir.save(&self.restart_state)
        {
            warn!(event = "run-dir", "{error:#}");
        }
    }
}
