//! Taking over from the data plane of the last daemon, or of the last config.
//!
//! That one goes on forwarding, with its filters as they were, until this one has learnt the same.

use std::time::Duration;

use anyhow::Result;
use tracing::{info, warn};

use super::{Daemon, allocator};
use crate::dataplane::{self, Dataplane, Estate, Programs};
use crate::joins::Joins;

pub struct Predecessor {
    estate: Estate,
    /// What each of its posts follows.
    posts: Vec<String>,
    /// When its entities were last read.
    read: Duration,
    /// The programs that are to replace its own.
    programs: Option<Programs>,
    /// After a reload, the threads that serve it, and its joins on uplinks.
    pub helpers: Option<(Dataplane, Joins)>,
}

impl Predecessor {
    pub fn new(estate: Estate, posts: Vec<String>) -> Self {
        Self { estate, posts, read: Duration::ZERO, programs: None, helpers: None }
    }
}

impl Daemon {
    pub(super) fn lease(&self, until: Duration) {
        self.dataplane.estate.lease(until);
        self.predecessor.iter().for_each(|predecessor| predecessor.estate.lease(until));
    }

    pub(super) fn verified(&mut self, programs: Programs) {
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.programs = Some(programs);
            self.router.loaded();
        }
    }

    /// Follows the entities that the predecessor has seen. A parked one may be silent for a minute.
    pub(super) fn inherit(&mut self) {
        let Some(Predecessor { estate, posts, read, .. }) = &mut self.predecessor else { return };
        // The programs' clock is coarse.
        let since = std::mem::replace(read, dataplane::now() - Duration::from_millis(50));
        self.follower.inherit(estate, posts, since, &mut self.dataplane.estate);
    }

    pub(super) fn take_over(&mut self) {
        let Some(programs) = self.predecessor.as_mut().and_then(|it| it.programs.take()) else {
            return;
        };
        self.dataplane.go_live(programs);
        self.interfaces.set_up_again();
        self.rescan();
        self.inherit();
        self.predecessor = None;
        allocator::trim();
        if let Err(error) = self.pin() {
            warn!(event = "no-pins", "packets will be lost when afspd restarts: {error:#}");
        }
        info!(event = "take-over", "the new programs have taken over");
    }

    /// Leaves this data plane where the next daemon will look.
    pub(super) fn pin(&mut self) -> Result<()> {
        self.home.pins.iter().try_for_each(|pins| self.dataplane.estate.pin(pins))?;
        self.memory.posts = self.follower.posts();
        self.home.run_dir.remember(&self.memory)
    }

    /// A trial must not turn into dropping because its only router restarts.
    pub(super) fn remember_marking(&mut self, channel: usize) {
        if let Some(is_on) = self.router.switched(channel)
            && self.memory.marking.insert(self.plan.channels[channel].address, is_on) != Some(is_on)
            && let Err(error) = self.home.run_dir.remember(&self.memory)
        {
            warn!(event = "run-dir", "{error:#}");
        }
    }
}
