//! Sessions that come up and go down, and the changes that neighbours state.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use interest::text::printable;

use super::admission::Verdict;
use super::aggregator::Source;
use super::channel::Channel;
use super::output::{Departure, Notice};
use super::subscription::Change;
use super::{Job, Mode, Router, report};
use crate::keys::Key;
use crate::session::{Changes, CloseReason, Event, PeerId, Session, Sessions};
use crate::wire::facts::{
    About, Agreed, Carries, Cover, Directory, Generation, InForce, Inherits, LinkState,
    LocalAddress, Marking, Query, Refused, Remembers, Response, Stated, Survey, Totals, Watch,
};
use crate::wire::transaction::SetKind;
use crate::{ChannelId, Port, Refusal, Role, Service};

/// What is left of a session is freed in a job if it has more boxes than this.
const FEW: usize = 4096;

impl Router {
    /// Every neighbour, by interface and address.
    pub fn neighbours(&self, now: Instant) -> Vec<report::Neighbour> {
        let mut sessions: Vec<_> = self.endpoint.sessions.up().collect();
        sessions.sort_by_key(|session| (session.port, session.hop.address));
        let describe = |session: &Session| report::Neighbour {
            interface: self.ports[usize::from(session.port.0)].name.clone(),
            address: session.hop.address,
            role: self.role_of(session),
            name: session.inbox.get::<About>(&()).map(|about| printable(&about.name)),
            node: session.hop.node.to_string(),
            key: session.key,
            up_seconds: session.up_since.map_or(0, |since| (now - since).as_secs()),
            boxes: session.inbox.box_count(),
            channels: (session.inbox.all::<Carries>())
                .filter(|_| session.hop.role == Role::Router)
                .map(|(address, it)| report::CarriedChannel { name: printable(&it.name), address })
                .collect(),
            problems: (session.inbox.all::<Carries>())
                .filter_map(|(address, _)| self.numbers.get(&address))
                .flat_map(|&number| self.channels[number.0].problems(session))
                .collect(),
        };
        sessions.into_iter().map(describe).collect()
    }

    /// The MAC addresses of the other routers on a link.
    pub fn routers_on(&self, port: Port) -> impl Iterator<Item = [u8; 6]> {
        self.forwarding_routers().filter(move |other| other.port == port).map(|other| other.hop.mac)
    }

    /// What a neighbour is to an operator.
    fn role_of(&self, session: &Session) -> Role {
        if self.end_hosts.contains(&session.id) { Role::Host } else { session.hop.role }
    }

    fn name_of(&self, session: &Session) -> String {
        let role = if self.role_of(session) == Role::Router { "router" } else { "host" };
        format!(
            "{role} {} on {}",
            session.hop.address,
            self.ports[usize::from(session.port.0)].name
        )
    }

    fn departure(&self, session: &Session, reason: CloseReason) -> Departure {
        let name = session.inbox.get::<About>(&()).map(|about| printable(&about.name));
        Departure {
            interface: self.ports[usize::from(session.port.0)].name.clone(),
            name: name.unwrap_or_else(|| session.hop.address.ip().to_string()),
            reason: reason.to_string(),
            is_planned: matches!(reason, CloseReason::Goodbye | CloseReason::Key),
        }
    }

    pub(super) fn process_session_events(&mut self) {
        let mut rechecked = Vec::new();
        while let Some(event) = self.endpoint.sessions.next_event() {
            self.subscribers_version += 1;
            match event {
                Event::Up(id) => self.start_session(id),
                Event::Resumed(id) => {
                    let name = self.endpoint.sessions.get(id).map(|session| self.name_of(session));
                    let notice =
                        |name| Notice::Info("neighbour-restart", format!("{name} has restarted"));
                    self.output.notices.extend(name.map(notice));
                    self.restate(id);
                }
                // It may not hear this router, and so still hold the last run's session and requests.
                Event::Unanswered(session)
                    if self.recovery.is_some() && self.mode == Mode::Router =>
                {
                    self.topology.lost_routers.lose(&session, CloseReason::Unresponsive);
                }
                Event::Unanswered(_) => {}
                Event::Rekeyed(id) => rechecked.push(id),
                Event::Down(mut session, reason) => {
                    self.output.notices.push(Notice::Info(
                        "neighbour-down",
                        format!("{} is gone: {reason}", self.name_of(&session)),
                    ));
                    let forwards =
                        !self.end_hosts.remove(&session.id) && session.hop.role == Role::Router;
                    if forwards {
                        self.output.departures.push(self.departure(&session, reason));
                    }
                    if forwards
                        && self.mode == Mode::Router
                        && self.attachments.contains_key(&session.port)
                    {
                        self.topology.lost_routers.lose(&session, reason);
                        self.topology.has_reset |=
                            matches!(reason, CloseReason::Silence | CloseReason::Unresponsive);
                    }
                    let mut unchecked = session.inbox.take_changes();
                    self.channels
                        .iter_mut()
                        .for_each(|it| it.remove_neighbour(&mut session, &mut unchecked));
                    self.due.quotas.extend(self.quota_holder(&session).map(String::from));
                    self.due.view |= session.hop.role == Role::Router;
                    self.due.services |= session.inbox.all::<Service>().next().is_some();
                    if session.inbox.box_count() + session.outbox.backlog() > FEW {
                        self.output.jobs.push(Job::free(session));
                    }
                }
            }
        }
        if mem::take(&mut self.due.policies) {
            rechecked = self.endpoint.sessions.up().map(|session| session.id).collect();
        }
        if !rechecked.is_empty() {
            self.surveys.is_stale = true;
            // A fresh check reads whole sets, so it must not be followed by older changes.
            self.process_changes();
            for id in rechecked {
                self.channel_ids()
                    .for_each(|number| self.check_request(id, number, Change::of_policy()));
            }
        }
    }

    fn start_session(&mut self, id: PeerId) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        let (port, role) = (session.port, session.hop.role);
        self.output
            .notices
            .push(Notice::Info("neighbour-up", format!("{} is up", self.name_of(session))));
        self.endpoint.sessions.with_outbox(id, |outbox| {
            outbox.state(&(), Some(&self.about));
            outbox.state(&(), Some(&Stated { is_final: self.recovery.is_none() }));
            for channel in &self.channels {
                channel.tree.offer(port, outbox);
                if role == Role::Router {
                    channel.interests.state(port, outbox);
                    outbox.state(&channel.config.address, Some(&channel.marking));
                    let remembers = channel.remembering.as_ref().map(|it| &it.fact);
                    outbox.state(&channel.config.address, remembers);
                }
            }
        });
        if role == Role::Router {
            (self.due.view, self.due.services) = (true, true);
            self.endpoint.solicit_hosts(port);
        }
    }

    pub(super) fn process_changes(&mut self) {
        while let Some((id, changes)) = self.endpoint.sessions.next_changes() {
            self.process_facts(id, &changes);
            let spoken_of = changes.subjects::<Carries>().chain(changes.subjects::<Generation>());
            let spoken_of = spoken_of.chain(changes.subjects::<Cover>());
            let mut requests: BTreeMap<_, _> =
                spoken_of.map(|address| (address, Change::default())).collect();
            for (set, delta) in changes.sets {
                match (set.kind, self.numbers.get(&set.channel)) {
                    (SetKind::REQUEST, _) => {
                        requests.entry(set.channel).or_default().request = delta
                    }
                    (SetKind::STANDING, _) => {
                        requests.entry(set.channel).or_default().standing = delta
                    }
                    (SetKind::DEMAND, _) => {}
                    (_, Some(&number)) => self.channels[number.0].second_pass.supply_changed(),
                    (_, None) => {}
                }
            }
            for (address, change) in requests {
                if let Some(&number) = self.numbers.get(&address) {
                    self.check_request(id, number, change);
                }
            }
        }
    }

    /// Gives quota that has been freed to requests that were refused for want of it. A host that
    /// restarts would otherwise be kept out for good by its own last run.
    pub(super) fn retry_refused(&mut self) {
        for holder in mem::take(&mut self.due.quotas) {
            for number in self.channel_ids() {
                let refused = self.channels[number.0].subscriptions.over_quota();
                let refused: Vec<_> = refused.filter(|&id| self.is_held_by(id, &holder)).collect();
                refused
                    .into_iter()
                    .for_each(|id| self.check_request(id, number, Change::of_policy()));
            }
        }
    }

    fn process_facts(&mut self, id: PeerId, changes: &Changes) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        if session.hop.role == Role::Host {
            self.due.services |= changes.any::<Service>() || changes.any::<Query>();
            for number in changes.subjects::<Watch>().filter_map(|it| self.numbers.get(&it)) {
                self.channels[number.0].watchers.note(id);
            }
            changes.subjects::<Totals>().for_each(|address| _ = self.process_totals(id, address));
            return;
        }
        if changes.any::<About>() {
            match session.inbox.get::<About>(&()).is_some_and(|about| about.is_end_host) {
                true => self.end_hosts.insert(id),
                false => self.end_hosts.remove(&id),
            };
            self.subscribers_version += 1;
        }
        self.subscribers_version +=
            u64::from(changes.any::<LocalAddress>() || changes.any::<Remembers>());
        self.due.view |= changes.any::<LinkState>();
        self.due.services |= changes.any::<Directory>();
        self.surveys.is_stale |= changes.any::<Survey>();
        let number = |address| self.numbers.get(&address).copied();
        self.due.trees.extend(changes.subjects::<Agreed>().filter_map(number));
        for number in changes.subjects::<InForce>().filter_map(number) {
            self.channels[number.0].peers.process_confirmation(session);
        }
        for number in changes.subjects::<Inherits>().filter_map(number) {
            self.channels[number.0].inheriting.inputs = None;
        }
        for number in changes.subjects::<Response>().filter_map(number) {
            self.channels[number.0].second_pass.supply_changed();
        }
        // The first is enough: a request that stays refused is refused at every generation.
        for address in changes.subjects::<Refused>().filter(|at| changes.is_new::<Refused>(at)) {
            if let Some((number, Refused { refusal, .. })) =
                number(address).zip(session.inbox.get(&address))
            {
                let what = format!("it refuses: {refusal}");
                self.output
                    .notices
                    .push(self.channels[number.0].warning(&self.name_of(session), what));
            }
        }
        for number in Vec::from_iter(changes.subjects::<Marking>().filter_map(number)) {
            self.process_marking(id, number);
        }
        self.process_outdated(id, changes);
    }

    fn check_request(&mut self, id: PeerId, number: ChannelId, change: Change) {
        self.admit(id, number, |channel, sessions, elsewhere| {
            channel.subscriptions.check(&mut channel.dispatcher, sessions, id, change, elsewhere)
        });
    }

    /// Takes in the end of an admission that took a job.
    pub(super) fn finish_admission(&mut self, number: ChannelId, source: Source, verdict: Verdict) {
        let Some(id) = source.neighbour else { return };
        let is_granted = verdict.refusal.is_none();
        self.admit(id, number, |channel, sessions, _| {
            channel.subscriptions.finish_admission(
                &mut channel.dispatcher,
                sessions,
                id,
                source.part,
                verdict,
            )
        });
        // Another session may have taken the same quota meanwhile.
        let key = self.endpoint.sessions.get(id).and_then(|it| self.endpoint.auth().get(it.key));
        let is_over =
            |key: &Key| key.max_boxes.is_some_and(|it| self.granted_to(&key.name) > it.get());
        if self.channels[number.0].subscriptions.is_stale(id)
            || is_granted && key.is_some_and(is_over)
        {
            // A fresh check reads whole sets, so it must not be followed by older changes.
            self.process_changes();
            self.check_request(id, number, Change::default());
        }
    }

    /// Has a channel `decide` on a neighbour, given the boxes that its quota has gone to elsewhere.
    fn admit(
        &mut self,
        id: PeerId,
        number: ChannelId,
        decide: impl FnOnce(&mut Channel, &mut Sessions, usize) -> Option<Refusal>,
    ) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        let holder = self.quota_holder(session).map(String::from);
        let before = self.channels[number.0].subscriptions.granted(id);
        let subscribed = self.channels[number.0].subscriptions.is_subscriber(id);
        let elsewhere = holder.as_ref().map_or(0, |holder| self.granted_to(holder) - before);
        let refusal = decide(&mut self.channels[number.0], &mut self.endpoint.sessions, elsewhere);

        let channel = &self.channels[number.0];
        self.subscribers_version +=
            u64::from(channel.subscriptions.is_subscriber(id) != subscribed);
        self.due.quotas.extend(holder.filter(|_| channel.subscriptions.granted(id) < before));
        if let Some((refusal, session)) = refusal.zip(self.endpoint.sessions.get(id)) {
            let warning = channel.warning(&self.name_of(session), format!("refused: {refusal}"));
            self.output.notices.push(warning);
        }
    }

    /// The name of a neighbour's key, if that has a quota.
    fn quota_holder(&self, session: &Session) -> Option<&str> {
        let key = self.endpoint.auth().get(session.key)?;
        key.max_boxes.and(Some(&key.name))
    }

    fn is_held_by(&self, id: PeerId, holder: &str) -> bool {
        let key = self
            .endpoint
            .sessions
            .get(id)
            .and_then(|session| self.endpoint.auth().get(session.key));
        key.is_some_and(|key| key.name == holder)
    }

    /// The boxes that count against a quota. Opening more sessions does not raise it.
    fn granted_to(&self, holder: &str) -> usize {
        let grants = self.channels.iter().flat_map(|channel| channel.subscriptions.grants());
        grants.filter(|&(id, _)| self.is_held_by(id, holder)).map(|(_, boxes)| boxes).sum()
    }
}
