//! What the router itself wants on each port, on behalf of hosts that cannot ask.

use std::collections::BTreeMap;
use std::mem;
use std::num::NonZeroUsize;
use std::sync::Arc;

use indexmap::IndexMap;
use interest::{Hyperbox, simplify};

use super::dispatcher::Dispatcher;
use super::subscriptions::Subscriptions;
use crate::delta::{BoxSet, Delta};
use crate::router::aggregator::{Part, Source};
use crate::router::budgets::Budgets;
use crate::router::config::ChannelConfig;
use crate::router::job::{Job, Outcome};
use crate::router::output::Output;
use crate::session::{Outbox, PeerId, Sessions};
use crate::wire::transaction::{SetId, SetKind};
use crate::{ChannelId, Port, PortSet};

pub struct Interests {
    id: ChannelId,
    config: Arc<ChannelConfig>,
    ports: BTreeMap<Port, OnPort>,
}

#[derive(Default)]
struct OnPort {
    /// How many times each box has been added.
    uses: IndexMap<Hyperbox, usize, foldhash::fast::RandomState>,
    /// What other routers on the link have been told.
    stated: Arc<BoxSet>,
    /// Whether that was simplified.
    is_simplified: bool,
    /// How `uses` has changed since.
    unstated: Delta,
    /// Whether a job is simplifying it.
    is_restating: bool,
    /// Whether one of the uses of the whole space is for want of anything else.
    is_presumed: bool,
}

/// What a job has made of a port's interests, and how that differs from what was stated.
pub struct Restated(BoxSet, Delta);

impl Interests {
    pub fn new(id: ChannelId, config: Arc<ChannelConfig>) -> Self {
        Self { id, config, ports: BTreeMap::new() }
    }

    pub fn len(&self, port: Port) -> usize {
        self.ports.get(&port).map_or(0, |here| here.uses.len())
    }

    pub fn is_restating(&self) -> bool {
        self.ports.values().any(|here| here.is_restating)
    }

    pub fn boxes(&self, port: Port) -> impl Iterator<Item = &Hyperbox> {
        self.ports.get(&port).into_iter().flat_map(|here| here.uses.keys())
    }

    pub fn has(&self, port: Port, member: &Hyperbox) -> bool {
        self.ports.get(&port).is_some_and(|here| here.uses.contains_key(member))
    }

    pub fn presumed(&self) -> PortSet {
        self.ports.iter().filter(|(_, here)| here.is_presumed).map(|(port, _)| *port).collect()
    }

    pub fn amend(
        &mut self,
        port: Port,
        added: &[Hyperbox],
        removed: &[Hyperbox],
        dispatcher: &mut Dispatcher,
    ) {
        let (here, mut delta) = (self.ports.entry(port).or_default(), Delta::default());
        for member in added {
            let uses = here.uses.entry(member.clone()).or_default();
            *uses += 1;
            if *uses == 1 {
                delta.add(member.clone());
            }
        }
        for member in removed {
            let Some(uses) = here.uses.get_mut(member) else { continue };
            *uses -= 1;
            if *uses == 0 {
                here.uses.swap_remove(member);
                delta.remove(member.clone());
            }
        }
        here.unstated.extend(delta.clone());
        dispatcher.change(Source { neighbour: None, port, part: Part::Standing }, delta, true);
    }

    /// Takes each of `ports` to want everything, unless anything has been asked for there and
    /// no more is expected, as it is on those in `discovering`.
    pub fn presume(
        &mut self,
        ports: PortSet,
        discovering: PortSet,
        subscriptions: &Subscriptions,
        dispatcher: &mut Dispatcher,
    ) {
        let asking = subscriptions.iter().filter(|(_, it)| it.len() > 0).map(|(_, it)| it.port);
        let silent = ports - PortSet::from_iter(asking);
        for port in (ports | PortSet::from_iter(self.ports.keys().copied())).iter() {
            let here = self.ports.entry(port).or_default();
            let uses: usize = here.uses.values().take(2).sum();
            let presumed = (ports & discovering).contains(port)
                || silent.contains(port) && uses == usize::from(here.is_presumed);
            match (mem::replace(&mut here.is_presumed, presumed), presumed) {
                (false, true) => self.amend(port, &[Hyperbox::all()], &[], dispatcher),
                (true, false) => self.amend(port, &[], &[Hyperbox::all()], dispatcher),
                _ => {}
            }
        }
    }

    fn standing_id(&self) -> SetId {
        SetId::new(self.config.address, SetKind::STANDING)
    }

    /// Tells a new router on `port` of the interests there. They must hold whichever of the two
    /// the traffic comes through.
    pub fn state(&self, port: Port, outbox: &mut Outbox) {
        if let Some(here) = self.ports.get(&port) {
            outbox.change(self.standing_id(), Delta::adding(BoxSet::clone(&here.stated)));
        }
    }

    /// Tells the routers on each port how the interests there have changed.
    pub fn restate(&mut self, budgets: &Budgets, sessions: &mut Sessions, output: &mut Output) {
        let set = self.standing_id();
        for (&port, here) in &mut self.ports {
            if here.unstated.is_empty() || here.is_restating || routers(port, sessions).is_empty() {
                continue;
            }
            let budget = budgets.request(port).unwrap_or(NonZeroUsize::MAX);
            let (delta, is_over) = (mem::take(&mut here.unstated), here.uses.len() > budget.get());
            if !mem::replace(&mut here.is_simplified, is_over) && !is_over {
                delta.apply_to(Arc::make_mut(&mut here.stated));
                state_change(port, set, &delta, sessions);
                continue;
            }
            here.is_restating = true;
            let (config, old) = (self.config.clone(), here.stated.clone());
            let boxes = Vec::from_iter(here.uses.keys().cloned());
            output.jobs.push(Job::new(self.id, false, move || {
                let new = BoxSet::from_iter(simplify(&config.space, boxes, budget, &config.cost));
                let delta = Delta::between(&old, &new);
                Outcome::Restated(port, Restated(new, delta))
            }));
        }
    }

    /// Takes in the end of such a job.
    pub fn finish_restating(&mut self, port: Port, restated: Restated, sessions: &mut Sessions) {
        let (Restated(stated, delta), here) = (restated, self.ports.entry(port).or_default());
        (here.stated, here.is_restating) = (stated.into(), false);
        state_change(port, self.standing_id(), &delta, sessions);
    }
}

fn routers(port: Port, sessions: &Sessions) -> Vec<PeerId> {
    let routers = sessions.routers().filter(|other| other.is_up() && other.port == port);
    routers.map(|session| session.id).collect()
}

fn state_change(port: Port, set: SetId, delta: &Delta, sessions: &mut Sessions) {
    for id in routers(port, sessions) {
        sessions.with_outbox(id, |outbox| outbox.change(set, delta.clone()));
    }
}
