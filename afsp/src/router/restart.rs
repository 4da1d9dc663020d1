//! Restarting unnoticed, while the data plane of the last run goes on forwarding.
//!
//! The new run is the same node. Its neighbours keep all that the last run stated, and state their
//! own part again. It listens until it knows what the last run knew, then speaks, and takes over
//! once its trees stand. Only then do its neighbours drop what it has not stated again.

use std::mem;
use std::time::{Duration, Instant};

use super::Router;
use super::channel::Channel;
use crate::link::Session;
use crate::wire::facts::{About, Stated};
use crate::{Role, limits};

/// How often a router that has restarted looks at how far it has got.
const STEP: Duration = Duration::from_millis(10);
/// Time for requests to travel among neighbours that restart together.
const COMPANY: Duration = Duration::from_millis(300);

pub struct Recovery {
    started: Instant,
    looked: Instant,
    /// Whether the new data plane could be put in the place of the old.
    is_loaded: bool,
    stage: Stage,
}

enum Stage {
    Listening,
    /// Since then.
    Speaking(Instant),
    /// The trees have stood since then.
    Settled(Instant),
    /// The epochs that the data plane must reach.
    Installing(Vec<u64>),
}

impl Recovery {
    pub fn deadline(&self) -> Instant {
        self.looked + STEP
    }
}

impl Router {
    /// Makes a new router the successor of one that had the same node id, and whose data plane has
    /// held its lease ever since. `run` is one more than that one's, which at first is 0.
    pub fn succeed(&mut self, now: Instant, run: u32) {
        self.endpoint.sessions.begin_run(run);
        self.endpoint.keep_quiet_toward(Some(Role::Router));
        self.channels.iter_mut().for_each(|channel| channel.stand_by(run));
        (self.run, self.topology.is_unheard) = (run, true);
        self.recovery =
            Some(Recovery { started: now, looked: now, is_loaded: false, stage: Stage::Listening });
    }

    /// Says that the data plane could obey an [`super::Output::take_over`].
    pub fn loaded(&mut self) {
        self.recovery.iter_mut().for_each(|recovery| recovery.is_loaded = true);
    }

    /// Whether it has yet to take over from its last run.
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub(super) fn recover(&mut self, now: Instant) {
        let Some(mut recovery) = self.recovery.take() else { return };
        let [opening, settling, all] = limits::RECOVERY;
        let (age, sessions) = (now - recovery.started, &self.endpoint.sessions);
        recovery.looked = now;
        recovery.stage = match recovery.stage {
            Stage::Listening => {
                let has_heard_all = self.gathering == 0
                    && (!sessions.any_opening() || age >= opening)
                    && sessions.up().all(has_finished);
                if recovery.is_loaded && (has_heard_all || age >= all) {
                    self.topology.is_unheard = false;
                    self.endpoint.keep_quiet_toward(Some(Role::Host));
                    Stage::Speaking(now)
                } else {
                    Stage::Listening
                }
            }
            Stage::Speaking(since)
                if self.channels.iter().all(Channel::has_heard_its_peers)
                    || now >= since + settling =>
            {
                Stage::Settled(now)
            }
            Stage::Settled(since) if now >= since + COMPANY || sessions.routers().all(is_final) => {
                Stage::Installing(self.channels.iter().map(Channel::epoch).collect())
            }
            Stage::Installing(epochs)
                if self
                    .channels
                    .iter()
                    .zip(&epochs)
                    .all(|(it, epoch)| it.has_installed(*epoch)) =>
            {
                return self.take_over();
            }
            same => same,
        };
        self.recovery = Some(recovery);
    }

    fn take_over(&mut self) {
        self.output.take_over = true;
        self.channels.iter_mut().for_each(Channel::take_over);
        self.endpoint.keep_quiet_toward(None);
        for id in Vec::from_iter(self.endpoint.sessions.up().map(|session| session.id)) {
            let stated = Stated { is_final: true };
            self.endpoint.sessions.tell(id, |outbox| outbox.state(&(), Some(&stated)));
        }
    }

    /// Tells the neighbours that have restarted all that their last runs were told.
    pub(super) fn restate(&mut self) {
        for id in mem::take(&mut self.due.restatements) {
            let Some(port) = self.endpoint.sessions.get(id).map(|it| it.port) else { continue };
            self.endpoint.sessions.tell(id, |outbox| {
                outbox.start_over();
                for channel in &self.channels {
                    channel.state_interests(port, outbox);
                    channel.restate(id, outbox);
                }
            });
        }
    }
}

/// A router that has said nothing at all is listening too, and would wait for this one.
fn has_finished(session: &Session) -> bool {
    let is_mute = session.hop.role == Role::Router && session.inbox.get::<About>(&()).is_none();
    is_mute || session.inbox.get::<Stated>(&()).is_some()
}

fn is_final(session: &Session) -> bool {
    session.inbox.get(&()) == Some(Stated { is_final: true })
}
