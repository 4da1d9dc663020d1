//! Restarting unnoticed, while the data plane of the last run goes on forwarding.
//!
//! The new run is the same node. Its neighbours keep all that the last run stated, and state their
//! own part again. It listens until it knows what the last run knew, then speaks, and takes over
//! once its trees stand. Only then do its neighbours drop what it has not stated again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Router;
use super::channel::Channel;
use crate::keys::KeyId;
use crate::session::{PeerId, Session};
use crate::wire::facts::{About, Stated};
use crate::wire::message::Hop;
use crate::{Attachment, Port, Role, limits};

/// How often a router that has restarted looks at how far it has got.
const STEP: Duration = Duration::from_millis(2);
/// Time for requests to travel among neighbours that restart together.
const JOINT_RESTART: Duration = Duration::from_millis(300);

pub struct Recovery {
    started: Instant,
    looked: Instant,
    /// Whether the new data plane could be put in the place of the old.
    is_loaded: bool,
    stage: Stage,
    /// After a reload: the links that the last run knew, with their neighbours.
    known: Option<BTreeMap<Port, KnownLink>>,
}

struct KnownLink {
    attachment: Attachment,
    neighbours: Vec<(Hop, Option<KeyId>)>,
    /// Whether it had been up for long enough for every neighbour to be heard.
    is_complete: bool,
}

enum Stage {
    Listening,
    /// Since then.
    Speaking(Instant),
    /// The trees have stood since then.
    Settled(Instant),
    /// Since then, the requests have been going into the data plane.
    Installing(Instant),
    TakingOver,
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
        let stage = Stage::Listening;
        self.recovery =
            Some(Recovery { started: now, looked: now, is_loaded: false, stage, known: None });
    }

    /// Tells a successor who the neighbours of the `last` run are, before any link is attached. It
    /// then opens sessions with them, where it would wait to hear from whoever is there.
    pub fn inherit(&mut self, last: &Self) {
        let mut known = BTreeMap::new();
        for (old, &attachment) in &last.attachments {
            let name = &last.ports[usize::from(old.0)].name;
            let port = (0..).map(Port).zip(&self.ports).find(|(_, port)| port.name == *name);
            if let Some((port, _)) = port {
                let here = last.endpoint.sessions.up().filter(|session| session.port == *old);
                let neighbours = here.map(|it| (it.hop, it.key)).collect();
                let is_complete = !last.discovering.contains(*old);
                self.topology.lost_routers.inherit(port, &last.topology.lost_routers, *old);
                known.insert(port, KnownLink { attachment, neighbours, is_complete });
            }
        }
        if let Some(recovery) = &mut self.recovery {
            recovery.known = Some(known);
        }
    }

    /// Opens sessions with the neighbours of a link that has been attached, if it is as the last run knew it.
    pub(super) fn reopen_sessions(&mut self, now: Instant, port: Port) {
        let known = self.recovery.as_mut().and_then(|it| it.known.as_mut()?.remove(&port));
        if let Some(KnownLink { neighbours, is_complete, .. }) =
            known.filter(|old| self.attachments.get(&port) == Some(&old.attachment))
        {
            if is_complete {
                self.topology.know_link(port);
            }
            neighbours.into_iter().for_each(|(hop, key)| self.endpoint.reopen(now, port, hop, key));
        }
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
        // A peer that is new makes no request until the take-over.
        let is_final = |id| sessions.get(id).is_some_and(Session::is_final);
        let has_installed = |channel: &Channel| {
            channel.dispatcher.has_reached_checkpoint() && !channel.interests.is_restating()
        };
        recovery.looked = now;
        recovery.stage = match recovery.stage {
            Stage::Listening => {
                // The link state leaves out a fresh port, so its neighbours would end their sessions.
                let has_heard_all = (self.discovering.is_empty() || recovery.known.is_some())
                    && self.topology.fresh().is_empty()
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
                if self.channels.iter().all(|channel| channel.has_requests_of_peers(is_final))
                    || now >= since + settling =>
            {
                Stage::Settled(now)
            }
            Stage::Settled(since)
                if now >= since + JOINT_RESTART || sessions.routers().all(Session::is_final) =>
            {
                self.channels.iter_mut().for_each(|it| it.dispatcher.set_checkpoint());
                Stage::Installing(now)
            }
            // A neighbour that never stops adding must not keep the old filters for ever.
            Stage::Installing(since)
                if self.channels.iter().all(has_installed) || now >= since + 4 * all =>
            {
                self.output.take_over = true;
                Stage::TakingOver
            }
            same => same,
        };
        self.recovery = Some(recovery);
    }

    /// Says that the data plane has obeyed an [`super::Output::take_over`].
    pub fn taken_over(&mut self) {
        self.recovery = None;
        for channel in &mut self.channels {
            channel.take_over(&self.topology, &mut self.endpoint.sessions);
        }
        self.endpoint.keep_quiet_toward(None);
        let all = self.endpoint.sessions.up().map(|session| session.id);
        self.due.restatements.extend(all);
    }

    /// Tells a neighbour that has restarted all that its last run was told.
    pub(super) fn restate(&mut self, id: PeerId) {
        let Some(port) = self.endpoint.sessions.get(id).map(|it| it.port) else { return };
        self.endpoint.sessions.with_outbox(id, |outbox| {
            outbox.start_over();
            outbox.state::<Stated>(&(), None);
            self.channels.iter_mut().for_each(|channel| channel.restate(id, port, outbox));
        });
        self.due.restatements.insert(id);
    }

    /// States Stated to those whose outboxes now have everything.
    pub(super) fn finish_restating(&mut self) {
        let is_done =
            |id: &PeerId| self.channels.iter().all(|channel| channel.peers.has_restated(*id));
        for id in self.due.restatements.extract_if(.., is_done) {
            let stated = Stated { is_final: self.recovery.is_none() };
            self.endpoint.sessions.with_outbox(id, |outbox| outbox.state(&(), Some(&stated)));
        }
    }
}

/// A router that has said nothing at all is listening too, and would wait for this one.
fn has_finished(session: &Session) -> bool {
    let is_listening =
        session.hop.role == Role::Router && session.inbox.get::<About>(&()).is_none();
    is_listening || session.inbox.get::<Stated>(&()).is_some()
}
