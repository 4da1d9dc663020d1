//! A router's dealings with its neighbours: their coming and going, and what they state.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use interest::text::printable;

use super::output::Notice;
use super::{Router, report};
use crate::delta::Delta;
use crate::link::{Changes, Event, PeerId, Session};
use crate::wire::facts::{
    About, Agreed, Carries, Directory, InForce, Mark, Query, Record, Refused, Response,
};
use crate::wire::transaction::SetKind;
use crate::{Role, Service};

impl Router {
    /// Every neighbour, by interface and address.
    pub fn neighbours(&self, now: Instant) -> Vec<report::Neighbour> {
        let mut sessions: Vec<_> = self.endpoint.sessions.up().collect();
        sessions.sort_by_key(|session| (session.port, session.hop.address));
        let describe = |session: &Session| report::Neighbour {
            interface: self.ports[usize::from(session.port.0)].name.clone(),
            address: session.hop.address,
            role: session.hop.role,
            name: session.inbox.get::<About>(&()).map(|about| printable(&about.name)),
            node: session.hop.node.to_string(),
            key: session.key,
            up_seconds: session.up_since.map_or(0, |since| (now - since).as_secs()),
            boxes: session.inbox.box_count(),
            problems: self.channels.iter().flat_map(|channel| channel.problems(session)).collect(),
        };
        sessions.into_iter().map(describe).collect()
    }

    fn name_of(&self, session: &Session) -> String {
        let role = if session.hop.role == Role::Router { "router" } else { "host" };
        format!(
            "{role} {} on {}",
            session.hop.address,
            self.ports[usize::from(session.port.0)].name
        )
    }

    pub(super) fn meet_neighbours(&mut self) {
        let mut rejudged = Vec::new();
        while let Some(event) = self.endpoint.sessions.next_event() {
            match event {
                Event::Up(id) => self.greet(id),
                Event::Rekeyed(id) => rejudged.push(id),
                Event::Down(session, ending) => {
                    self.output.notices.push(Notice::Info(format!(
                        "{} is gone: {ending}",
                        self.name_of(&session)
                    )));
                    self.channels.iter_mut().for_each(|channel| channel.part(session.id));
                    self.due.survey |= session.hop.role == Role::Router;
                    self.due.services |= session.inbox.all::<Service>().next().is_some();
                }
            }
        }
        if mem::take(&mut self.due.policies) {
            rejudged = self.endpoint.sessions.up().map(|session| session.id).collect();
        }
        if !rejudged.is_empty() {
            // A fresh judgement reads whole sets, so it must not be followed by older changes.
            self.hear_neighbours();
            for id in rejudged {
                (0..self.channels.len()).for_each(|number| self.judge(id, number, None));
            }
        }
    }

    fn greet(&mut self, id: PeerId) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        let (port, role) = (session.port, session.hop.role);
        self.output.notices.push(Notice::Info(format!("{} is up", self.name_of(session))));
        self.endpoint.sessions.tell(id, |outbox| {
            outbox.state(&(), Some(&self.about));
            self.channels.iter().for_each(|channel| channel.offer(port, outbox));
        });
        if role == Role::Router {
            (self.due.survey, self.due.services) = (true, true);
            self.endpoint.nudge_hosts(port);
        }
    }

    pub(super) fn hear_neighbours(&mut self) {
        while let Some((id, changes)) = self.endpoint.sessions.next_changes() {
            self.hear_facts(id, &changes);
            let spoken_of = changes.subjects::<Carries>().chain(changes.subjects::<Mark>());
            let mut requests: BTreeMap<_, _> =
                spoken_of.map(|address| (address, Delta::default())).collect();
            for (set, delta) in changes.sets {
                match set.kind {
                    SetKind::REQUEST => drop(requests.insert(set.channel, delta)),
                    _ if let Some(&number) = self.numbers.get(&set.channel) => {
                        self.channels[number].supply_changed()
                    }
                    _ => {}
                }
            }
            for (address, delta) in requests {
                if let Some(&number) = self.numbers.get(&address) {
                    self.judge(id, number, Some(delta));
                }
            }
        }
    }

    fn hear_facts(&mut self, id: PeerId, changes: &Changes) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        if session.hop.role == Role::Host {
            self.due.services |= changes.any::<Service>() || changes.any::<Query>();
            return;
        }
        self.due.survey |= changes.any::<Record>();
        self.due.services |= changes.any::<Directory>();
        let number = |address| self.numbers.get(&address).copied();
        self.due.trees.extend(changes.subjects::<Agreed>().filter_map(number));
        changes
            .subjects::<InForce>()
            .filter_map(number)
            .for_each(|n| self.channels[n].hear_peer(session));
        changes
            .subjects::<Response>()
            .filter_map(number)
            .for_each(|n| self.channels[n].supply_changed());
        for channel in changes.subjects::<Refused>().filter_map(number).map(|n| &self.channels[n]) {
            // The first is enough: a request that stays refused is refused at every mark.
            let refused = session
                .inbox
                .get::<Refused>(&channel.config.address)
                .filter(|_| changes.is_new::<Refused>(&channel.config.address));
            let warn = |refused: Refused| {
                channel.warning(&self.name_of(session), format!("it refuses: {}", refused.refusal))
            };
            let warning = refused.map(warn);
            self.output.notices.extend(warning);
        }
    }

    fn judge(&mut self, id: PeerId, number: usize, change: Option<Delta>) {
        let elsewhere = self.granted_elsewhere(id, number).unwrap_or(0);
        let refusal =
            self.channels[number].judge(&mut self.endpoint.sessions, id, change, elsewhere);
        if let Some((refusal, session)) = refusal.zip(self.endpoint.sessions.get(id)) {
            let warning = self.channels[number]
                .warning(&self.name_of(session), format!("refused: {refusal}"));
            self.output.notices.push(warning);
        }
    }

    /// The boxes that count against a neighbour's quota beside those of one request, if it has a
    /// quota. Opening more sessions does not raise it.
    fn granted_elsewhere(&self, id: PeerId, number: usize) -> Option<usize> {
        let key_of = |id| self.endpoint.auth().get(self.endpoint.sessions.get(id)?.key);
        let holder = &key_of(id).filter(|key| key.max_boxes.is_some())?.name;
        let grants = self
            .channels
            .iter()
            .zip(0..)
            .flat_map(|(channel, n)| channel.grants().map(move |grant| (n, grant)));
        let counts = |&(n, (other, _)): &_| {
            (n, other) != (number, id) && key_of(other).is_some_and(|key| key.name == *holder)
        };
        Some(grants.filter(counts).map(|(_, (_, boxes))| boxes).sum())
    }
}
