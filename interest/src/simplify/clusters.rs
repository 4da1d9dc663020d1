//! A partition of boxes into clusters, each known by its hull. This is the bookkeeping; the
//! decisions are in [`super::cover`].

use std::collections::BTreeSet;
use std::mem;
use std::ops::ControlFlow;

use super::changes::{Changes, NetChanges};
use super::measure::Excess;
use crate::{Bound, BoxMap, Hyperbox};

pub type Members = BoxMap<()>;

/// What was last worked out about a cluster. It may be out of date.
#[derive(Clone, Copy, Debug, Default)]
pub struct CachedCosts {
    /// The cost of its cheapest merge.
    pub merge: Option<Excess>,
    /// The gain of its best split.
    pub split: Option<Excess>,
    /// Its place in the queue for review.
    pub review_order: Option<u64>,
}

#[derive(Debug)]
struct Cluster {
    members: Members,
    costs: CachedCosts,
}

/// The clusters in the order of each of their cached costs.
#[derive(Debug, Default)]
pub struct Rankings {
    pub merges: BTreeSet<(Excess, Hyperbox)>,
    pub splits: BTreeSet<(Excess, Hyperbox)>,
    pub reviews: BTreeSet<(u64, Hyperbox)>,
}

impl Rankings {
    fn update(&mut self, hull: &Hyperbox, old: CachedCosts, new: CachedCosts) {
        fn rank<T: Ord>(set: &mut BTreeSet<(T, Hyperbox)>, hull: &Hyperbox, costs: [Option<T>; 2]) {
            let [old, new] = costs;
            if old != new {
                if let Some(old) = old {
                    set.remove(&(old, hull.clone()));
                }
                set.extend(new.map(|new| (new, hull.clone())));
            }
        }
        rank(&mut self.merges, hull, [old.merge, new.merge]);
        rank(&mut self.splits, hull, [old.split, new.split]);
        rank(&mut self.reviews, hull, [old.review_order, new.review_order]);
    }
}

#[derive(Debug, Default)]
pub struct Clusters {
    by_hull: BoxMap<Cluster>,
    rankings: Rankings,
    /// Includes every cluster of more than one member.
    plural: BTreeSet<Hyperbox>,
    tickets: u64,
    changes: NetChanges,
}

impl Clusters {
    pub fn len(&self) -> usize {
        self.by_hull.len()
    }

    pub fn hulls(&self) -> impl Iterator<Item = &Hyperbox> {
        self.by_hull.iter().map(|(hull, _)| hull)
    }

    pub fn nearest<D: Ord + Default>(
        &self,
        distance: impl Fn(&[Bound]) -> D,
    ) -> impl Iterator<Item = &Hyperbox> {
        self.by_hull.nearest(distance)
    }

    pub fn rankings(&self) -> &Rankings {
        &self.rankings
    }

    /// How the set of hulls has changed since this was last asked.
    pub fn changes(&mut self) -> Changes {
        self.changes.take()
    }

    pub fn members(&self, hull: &Hyperbox) -> impl Iterator<Item = Hyperbox> {
        let members = self.by_hull.get(hull).into_iter().flat_map(|own| own.members.iter());
        members.map(|(key, ())| key.clone())
    }

    /// A hull that contains `key`.
    pub fn around(&self, key: &Hyperbox) -> Option<Hyperbox> {
        self.by_hull.around(key, |hull, _| ControlFlow::Break(hull.clone())).break_value()
    }

    pub fn update_costs(&mut self, hull: &Hyperbox, change: impl FnOnce(&mut CachedCosts)) {
        if let Some(Cluster { costs, .. }) = self.by_hull.get_mut(hull) {
            let old = *costs;
            change(costs);
            self.rankings.update(hull, old, *costs);
        }
    }

    /// Drops all costs and gains, and queues every cluster for review.
    pub fn forget(&mut self) {
        for hull in self.hulls().cloned().collect::<Vec<_>>() {
            let review_order = Some(self.review_order());
            self.update_costs(&hull, |costs| {
                *costs = CachedCosts { review_order, ..CachedCosts::default() }
            });
        }
    }

    /// Adds a cluster and returns its hull.
    pub fn create(&mut self, members: Members) -> Option<Hyperbox> {
        self.put(Cluster { members, costs: CachedCosts::default() })
    }

    pub fn dissolve(&mut self, hull: &Hyperbox) -> Members {
        self.take(hull).map(|cluster| cluster.members).unwrap_or_default()
    }

    /// Makes each box a cluster of its own.
    pub fn scatter(&mut self) {
        let plural = mem::take(&mut self.plural);
        let dissolved: Vec<_> = plural.iter().map(|hull| self.dissolve(hull)).collect();
        for (key, ()) in dissolved.iter().flat_map(Members::iter) {
            self.create(Members::from_iter([key.clone()]));
        }
    }

    pub fn join(&mut self, hull: &Hyperbox, key: Hyperbox) {
        self.edit(hull, |members| members.insert(key, ()));
    }

    pub fn leave(&mut self, key: &Hyperbox) {
        let home = self.by_hull.around(key, |hull, cluster| match cluster.members.get(key) {
            Some(()) => ControlFlow::Break(hull.clone()),
            None => ControlFlow::Continue(()),
        });
        if let Some(hull) = home.break_value() {
            self.edit(&hull, |members| _ = members.remove(key));
        }
    }

    fn edit(&mut self, hull: &Hyperbox, change: impl FnOnce(&mut Members)) {
        let Some(Cluster { members, .. }) = self.by_hull.get_mut(hull) else { return };
        change(members);
        if members.hull().as_ref() == Some(hull) {
            self.plural.insert(hull.clone());
        } else if let Some(cluster) = self.take(hull) {
            self.put(cluster);
        }
    }

    fn take(&mut self, hull: &Hyperbox) -> Option<Cluster> {
        let cluster = self.by_hull.remove(hull)?;
        self.rankings.update(hull, cluster.costs, CachedCosts::default());
        self.plural.remove(hull);
        self.changes.remove(hull.clone());
        Some(cluster)
    }

    /// Files a cluster under its hull, to be reviewed. Two with the same hull become one.
    fn put(&mut self, mut cluster: Cluster) -> Option<Hyperbox> {
        let hull = cluster.members.hull()?;
        if let Some(twin) = self.take(&hull) {
            cluster.members = union(cluster.members, twin.members);
        }
        cluster.costs.review_order =
            cluster.costs.review_order.or_else(|| Some(self.review_order()));
        self.rankings.update(&hull, CachedCosts::default(), cluster.costs);
        if cluster.members.len() > 1 {
            self.plural.insert(hull.clone());
        }
        self.changes.add(hull.clone());
        self.by_hull.insert(hull.clone(), cluster);
        Some(hull)
    }

    fn review_order(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }
}

/// It takes time only for the smaller.
pub fn union(a: Members, b: Members) -> Members {
    let (small, mut large) = if a.len() < b.len() { (a, b) } else { (b, a) };
    small.iter().for_each(|(key, ())| large.insert(key.clone(), ()));
    large
}
