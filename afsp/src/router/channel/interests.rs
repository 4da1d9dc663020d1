//! What the router itself wants on each port, on behalf of hosts that cannot ask.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use interest::{Filter, Hyperbox, simplify};

use super::Channel;
use crate::Port;
use crate::delta::{BoxSet, Delta};
use crate::link::{Outbox, Sessions};
use crate::router::budgets::Budgets;
use crate::wire::transaction::{SetId, SetKind};

#[derive(Default)]
pub struct Interests(BTreeMap<Port, OnPort>);

#[derive(Default)]
struct OnPort {
    /// How many times each box has been added.
    uses: IndexMap<Hyperbox, usize, foldhash::fast::RandomState>,
    /// What other routers on the link have been told.
    stated: BoxSet,
    is_stale: bool,
    /// Whether one of the uses of the whole space is for want of anything else.
    is_presumed: bool,
}

impl Interests {
    pub fn new(configured: &[(Port, Filter)]) -> Self {
        let mut interests = Self::default();
        for (port, filter) in configured {
            interests.amend(*port, filter.boxes(), &[]);
        }
        interests
    }

    pub fn boxes(&self, port: Port) -> impl Iterator<Item = &Hyperbox> {
        self.0.get(&port).into_iter().flat_map(|here| here.uses.keys())
    }

    pub fn has(&self, port: Port, member: &Hyperbox) -> bool {
        self.0.get(&port).is_some_and(|here| here.uses.contains_key(member))
    }

    pub fn presumed(&self) -> u64 {
        self.0.iter().filter(|(_, here)| here.is_presumed).map(|(port, _)| port.bit()).sum()
    }

    fn amend(&mut self, port: Port, added: &[Hyperbox], removed: &[Hyperbox]) -> Delta {
        let (here, mut delta) = (self.0.entry(port).or_default(), Delta::default());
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
        here.is_stale |= !delta.is_empty();
        delta
    }
}

impl Channel {
    pub fn amend_interest(&mut self, port: Port, added: &[Hyperbox], removed: &[Hyperbox]) {
        let delta = self.interests.amend(port, added, removed);
        self.changed |= !delta.is_empty();
        self.apply(port, &delta.added, &delta.removed);
    }

    /// Takes each of `ports` to want everything, unless anything has been asked for there and
    /// no more is expected, as it is on those in `gathering`.
    pub fn presume(&mut self, ports: u64, gathering: u64) {
        let silent = self.demands.values().filter(|demand| demand.len() > 0);
        let silent = silent.fold(ports, |ports, demand| ports & !demand.port.bit());
        let known = self.interests.0.keys().fold(ports, |ports, port| ports | port.bit());
        for port in Port::each(known) {
            let here = self.interests.0.entry(port).or_default();
            let uses: usize = here.uses.values().take(2).sum();
            let presumed = ports & gathering & port.bit() != 0
                || silent & port.bit() != 0 && uses == usize::from(here.is_presumed);
            match (std::mem::replace(&mut here.is_presumed, presumed), presumed) {
                (false, true) => self.amend_interest(port, &[Hyperbox::all()], &[]),
                (true, false) => self.amend_interest(port, &[], &[Hyperbox::all()]),
                _ => {}
            }
        }
    }

    fn standing_id(&self) -> SetId {
        SetId::new(self.config.address, SetKind::STANDING)
    }

    /// Tells a new router on `port` of the interests there. They must hold whichever of the two
    /// the traffic comes through.
    pub fn state_interests(&self, port: Port, outbox: &mut Outbox) {
        let added = self.interests.0.get(&port).map(|here| here.stated.clone()).unwrap_or_default();
        outbox.change(self.standing_id(), Delta { added, ..Delta::default() });
    }

    /// Tells the routers on each port how the interests there have changed.
    pub(super) fn restate_interests(&mut self, budgets: &Budgets, sessions: &mut Sessions) {
        let (set, config) = (self.standing_id(), &self.config);
        for (&port, here) in self.interests.0.iter_mut().filter(|(_, here)| here.is_stale) {
            let routers = sessions.routers().filter(|other| other.is_up() && other.port == port);
            let routers: Vec<_> = routers.map(|session| session.id).collect();
            if routers.is_empty() {
                continue;
            }
            let boxes = here.uses.keys().cloned();
            let new: BoxSet = match budgets.request(port) {
                Some(budget) => {
                    simplify(&config.space, boxes, budget, &config.cost).into_iter().collect()
                }
                None => boxes.collect(),
            };
            let delta = Delta::between(&here.stated, &new);
            (here.stated, here.is_stale) = (new, false);
            for id in routers {
                sessions.tell(id, |outbox| outbox.change(set, delta.clone()));
            }
        }
    }
}
