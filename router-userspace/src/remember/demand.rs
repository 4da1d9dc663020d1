//! Who wants what of one channel, now and as of the last scan of its entities.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use afsp_proto::router::GrantChange;
use afsp_proto::{NodeId, Port, PortSet};
use interest::{BoxMap, Hyperbox};

use super::Renumbering;
use crate::dataplane;

/// A neighbour, or a port's standing interests. It stays the same across a reload.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Requester {
    pub port: Port,
    pub neighbour: Option<(NodeId, IpAddr)>,
}

/// How many times a requester has asked for a box.
struct Use {
    requester: Requester,
    before: u32,
    now: u32,
}

/// Who wants one entity.
#[derive(Default)]
pub struct Audience {
    /// The ports that wanted it at the last scan.
    pub carried: PortSet,
    /// Those who want it and did not then, each with the time of its change.
    pub new: BTreeMap<Requester, Duration>,
}

#[derive(Default)]
pub struct Demand {
    boxes: BoxMap<Vec<Use>>,
    /// The boxes whose uses may have changed.
    touched: Vec<Hyperbox>,
    /// The boxes that someone has added, so that most entities need no closer look.
    added: BoxMap<()>,
    since: BTreeMap<Requester, Duration>,
    pub active: PortSet,
    was_active: PortSet,
    /// When a port last joined the tree.
    activated: Duration,
}

impl Demand {
    /// Takes everything as withdrawn. What is asked for again before the next scan is not new.
    pub fn withdraw_all(&mut self) {
        self.boxes.inside(&Hyperbox::all(), |member, uses| {
            uses.iter_mut().for_each(|it| it.now = 0);
            self.touched.push(member.clone());
        });
    }

    pub fn set_active(&mut self, active: PortSet) {
        if !(active & !self.active).is_empty() {
            self.activated = dataplane::now();
        }
        self.was_active &= active;
        self.active = active;
    }

    pub fn change(&mut self, GrantChange { port, neighbour, since, added, removed }: GrantChange) {
        let requester = Requester { port, neighbour: neighbour.map(|(node, at)| (node, at.ip())) };
        let since = dataplane::now().saturating_sub(since.elapsed());
        self.since.entry(requester).or_insert(since);
        for member in &added {
            if self.boxes.get_mut(member).is_none() {
                self.boxes.insert(member.clone(), Vec::with_capacity(1));
            }
            let Some(uses) = self.boxes.get_mut(member) else { continue };
            match uses.iter_mut().find(|it| it.requester == requester) {
                Some(it) => it.now += 1,
                None => uses.push(Use { requester, before: 0, now: 1 }),
            }
            if self.added.get_mut(member).is_none() {
                self.added.insert(member.clone(), ());
            }
        }
        for member in &removed {
            let uses = self.boxes.get_mut(member).into_iter().flatten();
            uses.filter(|it| it.requester == requester).for_each(|it| it.now -= it.now.min(1));
        }
        self.touched.extend(added.into_iter().chain(removed));
    }

    pub fn has_changed(&self) -> bool {
        !self.touched.is_empty() || self.active != self.was_active
    }

    pub fn may_have_grown(&self) -> bool {
        !self.added.is_empty() || self.active != self.was_active
    }

    /// Whether anyone may be new in the [`Self::audience`] of these points.
    pub fn may_be_new(&self, points: &[Hyperbox]) -> bool {
        self.active != self.was_active || points.iter().any(|point| self.added.covers(point))
    }

    /// Who wants any of an entity's points.
    pub fn audience(&self, points: &[Hyperbox]) -> Audience {
        let (mut audience, mut old) = (Audience::default(), Vec::new());
        for point in points {
            let _: ControlFlow<()> = self.boxes.around(point, |_, uses| {
                for &Use { requester, before, now } in uses {
                    if before > 0 && self.was_active.contains(requester.port) {
                        audience.carried |= requester.port;
                        old.push(requester);
                    } else if now > 0 && self.active.contains(requester.port) {
                        let since = self.since.get(&requester).unwrap_or(&self.activated);
                        audience.new.insert(requester, *since);
                    }
                }
                ControlFlow::Continue(())
            });
        }
        old.iter().for_each(|requester| _ = audience.new.remove(requester));
        audience
    }

    /// Whether a port wants a point now.
    pub fn wants(&self, port: Port, point: &Hyperbox) -> bool {
        let stop_if_wanted = |_: &_, uses: &Vec<Use>| {
            let is_wanted = uses.iter().any(|it| it.requester.port == port && it.now > 0);
            if is_wanted { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.active.contains(port) && self.boxes.around(point, stop_if_wanted).is_break()
    }

    /// Ends a scan.
    pub fn settle(&mut self) {
        for member in std::mem::take(&mut self.touched) {
            let Some(uses) = self.boxes.get_mut(&member) else { continue };
            uses.retain(|it| it.now > 0);
            uses.iter_mut().for_each(|it| it.before = it.now);
            if uses.is_empty() {
                self.boxes.remove(&member);
            }
        }
        (self.added, self.since, self.was_active) =
            (BoxMap::default(), BTreeMap::new(), self.active);
    }

    pub fn renumber(&mut self, ports: &Renumbering) {
        let renumber = |it: &mut Requester| ports.port(it.port).map(|new| it.port = new).is_some();
        self.boxes
            .inside(&Hyperbox::all(), |_, uses| uses.retain_mut(|it| renumber(&mut it.requester)));
        (self.active, self.was_active) = (ports.set(self.active), ports.set(self.was_active));
        self.since.clear();
    }
}
