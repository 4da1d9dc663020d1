//! Keeping a partition good by local steps: merge the cheapest pair, split where it gains most,
//! and redraw the border between neighbours.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::changes::Changes;
use super::clusters::{CachedCosts, Clusters, Members, union};
use super::measure::{Excess, Measure};
use super::split::Split;
use crate::{BoxMap, Hyperbox};

/// The nearest clusters, which are tried as partners for a merge.
const CANDIDATES: usize = 12;
/// The cheapest partners, with which a border may be redrawn.
const BORDERS: usize = 3;
/// How many stale costs an optional merge works through before it gives up.
const TRIES: usize = 8;
/// Once boxes are in use, a step must gain this many times what it costs, or they would flap.
const HYSTERESIS: f64 = 1.2;

// Work is counted in boxes handled. Optional steps are taken only while there is credit, and each
// change earns a constant, which is what bounds the amortised time. Only so much can be saved up.
const CREDIT_PER_CHANGE: isize = 48;
const MAX_CREDIT: isize = 1 << 14;

/// At most `budget` hulls around a changing set of boxes.
#[derive(Debug)]
pub struct Cover {
    measure: Measure,
    budget: usize,
    clusters: Clusters,
    credit: isize,
}

struct Merge {
    cost: Excess,
    pair: [Hyperbox; 2],
}

impl Cover {
    /// Puts each of `boxes` under one of `hulls`, or by itself if none contains it.
    pub fn new(
        measure: Measure,
        budget: usize,
        hulls: impl IntoIterator<Item = Hyperbox>,
        boxes: impl IntoIterator<Item = Hyperbox>,
    ) -> Self {
        let hulls: BoxMap<()> = hulls.into_iter().collect();
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for key in boxes {
            let home = hulls.around(&key, |hull, ()| ControlFlow::Break(hull.clone()));
            parts.entry(home.break_value().unwrap_or_else(|| key.clone())).or_default().push(key);
        }
        let mut clusters = Clusters::default();
        for part in parts.into_values() {
            clusters.create(Members::from_iter(part));
        }
        Self { measure, budget, clusters, credit: MAX_CREDIT }
    }

    pub fn hulls(&self) -> impl Iterator<Item = &Hyperbox> {
        self.clusters.hulls()
    }

    pub fn changes(&mut self) -> Changes {
        self.clusters.changes()
    }

    /// Merges down to the budget, cheapest first, then takes any step that gains at all.
    pub fn settle(&mut self) {
        self.price_merges(usize::MAX);
        while self.clusters.len() > self.budget
            && let Some(merge) = self.cheapest_merge(None, usize::MAX)
        {
            self.merge(merge);
        }
        self.improve(8 * self.budget, 1.0);
    }

    /// Finds the cheapest merge of up to `limit` clusters.
    pub fn price_merges(&mut self, limit: usize) {
        for hull in self.hulls().take(limit).cloned().collect::<Vec<_>>() {
            self.price_merge(&hull, None);
        }
    }

    /// Fits the measure to `boxes`, and works out every cost anew.
    pub fn refit(&mut self, boxes: &[Hyperbox]) {
        self.measure.refit(boxes);
        self.clusters.forget();
        self.price_merges(usize::MAX);
    }

    /// Makes each box its own hull.
    pub fn scatter(&mut self) {
        self.clusters.scatter();
        self.credit = MAX_CREDIT;
    }

    pub fn remove(&mut self, key: &Hyperbox) {
        self.credit += CREDIT_PER_CHANGE;
        self.clusters.leave(key);
    }

    pub fn insert(&mut self, key: Hyperbox) {
        self.credit += CREDIT_PER_CHANGE;
        self.measure.admit(&key);
        match self.clusters.around(&key).or_else(|| self.host_or_room(&key)) {
            Some(hull) => self.clusters.join(&hull, key),
            None => _ = self.clusters.create(Members::from_iter([key])),
        }
    }

    /// The cluster that should grow to take in `key`, or `None` once there is room for another.
    fn host_or_room(&mut self, key: &Hyperbox) -> Option<Hyperbox> {
        if self.clusters.len() < self.budget {
            return None;
        }
        let (growth, host) = self.partners(key).into_iter().next()?;
        // The credit may go negative here, since one distant box can enlarge a hull without limit.
        if self.credit > -MAX_CREDIT
            && let Some(merge) = self.merge_cheaper_than(growth, HYSTERESIS, None)
        {
            self.merge(merge);
            return None;
        }
        Some(host)
    }

    /// Takes up to `steps` steps, each of which changes at most six hulls.
    pub fn maintain(&mut self, steps: usize) {
        self.improve(steps, HYSTERESIS);
        self.credit = self.credit.min(MAX_CREDIT);
    }

    fn improve(&mut self, mut steps: usize, factor: f64) {
        while steps > 0 && self.credit > 0 {
            let stepped = match self.split_best(factor) {
                Some(stepped) => stepped,
                None => match self.clusters.rankings().reviews.first().cloned() {
                    Some((_, hull)) => self.review(&hull, factor),
                    None => return,
                },
            };
            steps -= usize::from(stepped);
        }
    }

    /// Makes the best split, if there is room or a merge elsewhere costs less. Says whether it
    /// did, or `None` if no cached gain is positive.
    fn split_best(&mut self, factor: f64) -> Option<bool> {
        let (promise, hull) = self.clusters.rankings().splits.last()?.clone();
        let merge = match self.clusters.len() < self.budget {
            true => None,
            false => Some(self.merge_cheaper_than(promise, factor, Some(&hull))?),
        };
        let split = self.find_split(&[&hull]);
        self.clusters
            .update_costs(&hull, |costs| costs.split = split.as_ref().map(|split| split.gain));
        let cost = merge.as_ref().map_or(Excess::NONE, |merge| merge.cost);
        let Some(split) = split.filter(|split| split.gain.exceeds(cost, factor)) else {
            return Some(false);
        };
        self.clusters.dissolve(&hull);
        merge.into_iter().for_each(|merge| self.merge(merge));
        split.halves().into_iter().for_each(|half| _ = self.clusters.create(half));
        Some(true)
    }

    /// Redraws a border of the cluster and says so, or else brings its cached costs up to date.
    fn review(&mut self, hull: &Hyperbox, factor: f64) -> bool {
        let partners = self.partners(hull);
        self.spend(CANDIDATES);
        for (apart, other) in partners.iter().take(BORDERS) {
            let split = self.find_split(&[hull, other]);
            if let Some(split) = split.filter(|split| split.gain.exceeds(*apart, factor)) {
                self.clusters.dissolve(hull);
                self.clusters.dissolve(other);
                split.halves().into_iter().for_each(|half| _ = self.clusters.create(half));
                return true;
            }
        }
        let split = self.find_split(&[hull]).map(|split| split.gain);
        let merge = partners.first().map(|partner| partner.0);
        self.clusters
            .update_costs(hull, |costs| *costs = CachedCosts { merge, split, review_order: None });
        false
    }

    fn find_split(&mut self, hulls: &[&Hyperbox]) -> Option<Split> {
        let boxes: Vec<_> = hulls.iter().flat_map(|hull| self.clusters.members(hull)).collect();
        self.spend(boxes.len());
        Split::best(&self.measure, boxes)
    }

    fn merge_cheaper_than(
        &mut self,
        gain: Excess,
        factor: f64,
        except: Option<&Hyperbox>,
    ) -> Option<Merge> {
        let noted = self.clusters.rankings().merges.first()?.0;
        let merge = gain.exceeds(noted, factor).then(|| self.cheapest_merge(except, TRIES))??;
        gain.exceeds(merge.cost, factor).then_some(merge)
    }

    /// Cached costs are checked only here, when they come to the top, and only `tries` of them.
    fn cheapest_merge(&mut self, except: Option<&Hyperbox>, tries: usize) -> Option<Merge> {
        for _ in 0..tries {
            let mut merges = self.clusters.rankings().merges.iter();
            let (noted, hull) = merges.find(|(_, hull)| Some(hull) != except)?.clone();
            if let Some(merge) = self.price_merge(&hull, except).filter(|own| own.cost <= noted) {
                return Some(merge);
            }
        }
        None
    }

    fn price_merge(&mut self, hull: &Hyperbox, except: Option<&Hyperbox>) -> Option<Merge> {
        let best = self.partners(hull).into_iter().find(|(_, other)| Some(other) != except);
        self.clusters.update_costs(hull, |costs| costs.merge = best.as_ref().map(|best| best.0));
        best.map(|(cost, other)| Merge { cost, pair: [hull.clone(), other] })
    }

    fn merge(&mut self, merge: Merge) {
        let [a, b] = merge.pair.map(|hull| self.clusters.dissolve(&hull));
        self.spend(a.len().min(b.len()));
        if let Some(hull) = self.clusters.create(union(a, b)) {
            self.price_merge(&hull, None);
        }
    }

    /// The other clusters near `key`, and what a merge with each costs, cheapest first.
    fn partners(&self, key: &Hyperbox) -> Vec<(Excess, Hyperbox)> {
        let shape: Vec<_> = self.measure.shape(key.bounds()).collect();
        let near = self.clusters.nearest(|bounds| self.measure.distance(&shape, bounds));
        let near: Vec<_> = near.filter(|&hull| hull != key).take(CANDIDATES).cloned().collect();
        let shapes = self.measure.shapes(near.iter());
        let costs = (0..near.len()).map(|number| self.measure.excess(&shape, &shapes[number]));
        let mut partners: Vec<_> = costs.zip(near).collect();
        partners.sort_unstable();
        partners
    }

    fn spend(&mut self, boxes: usize) {
        self.credit = self.credit.saturating_sub_unsigned(boxes);
    }
}
