//! A channel's part in an inquiry.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use interest::{Hyperbox, Space, SpaceExt, ground_distance};

use super::Parts;
use crate::router::aggregator::Aggregator;
use crate::router::inquiry::{Inquiry, Reaches, Requester, Subscriber};
use crate::router::job::Query;
use crate::session::{Session, Sessions};
use crate::{Port, PortSet};

/// The most comparisons of a box with a record in finding each subscriber's nearest. Signalling
/// waits for those.
const NEAREST: usize = 200_000;

/// A box, and the place of a record.
type Pair<'a> = (&'a Hyperbox, usize);

/// What a channel's filters make of some records.
pub struct Matches {
    /// The least box around each record.
    points: Vec<Hyperbox>,
    /// The ports whose filter passes one.
    wanted: PortSet,
    /// For each port that asked for one, a box that shows it.
    boxes: BTreeMap<Port, (Hyperbox, usize)>,
}

impl Matches {
    /// As if one box had been found on every port, and there were no record to come near.
    pub(in crate::router) fn of_box(hyperbox: &Hyperbox) -> Self {
        let boxes = PortSet::ALL.iter().map(|port| (port, (hyperbox.clone(), 0))).collect();
        Self { points: Vec::new(), wanted: PortSet::EMPTY, boxes }
    }

    fn find(
        points: Vec<Hyperbox>,
        reaches: Option<Reaches>,
        Aggregator { table, filters, .. }: &Aggregator,
    ) -> Self {
        let asking = filters.iter().filter(|(_, filter)| filter.len() > 0);
        let asking = asking.map(|(port, _)| *port).collect::<PortSet>();
        let (mut wanted, mut boxes) = (PortSet::EMPTY, BTreeMap::new());
        for (record, point) in points.iter().enumerate() {
            let _ = table.around(point, |member, coverage| {
                for port in (coverage.asked & asking & !wanted).iter() {
                    boxes.insert(port, (member.clone(), record));
                    wanted |= port;
                }
                if wanted == asking { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
        for (port, filter) in filters.iter().filter(|_| reaches.is_some()) {
            let reached = |it: &Hyperbox| reaches.as_ref()?(it).map(|record| (it.clone(), record));
            if let Some(found) = filter.boxes(table).find_map(reached) {
                boxes.entry(*port).or_insert(found);
                wanted |= *port;
            }
        }
        let passes = |member: &Hyperbox| points.iter().any(|point| member.contains(point));
        let simplified =
            filters.iter().filter(|(_, it)| !it.is_exact() && it.boxes(table).any(passes));
        Self { wanted: simplified.fold(wanted, |ports, (port, _)| ports | *port), points, boxes }
    }
}

impl Parts<'_> {
    /// Each of `points` is the least box around a record.
    pub fn matches(&self, points: Vec<Hyperbox>, reaches: Option<Reaches>) -> Query<Matches> {
        let aggregator = self.dispatcher.share();
        Query::new(move || Matches::find(points, reaches, &aggregator.lock()))
    }

    pub fn inquire(
        &self,
        Matches { points, wanted, boxes: matches }: &Matches,
        sessions: &Sessions,
        requester: impl Fn(&Session) -> Requester,
    ) -> Inquiry {
        let active = self.tree.active;
        let parties = self.subscriptions.iter().count() + active.len();
        let share = (NEAREST / (parties * points.len()).max(1)).max(1);
        let describe = |port,
                        boxes,
                        witness: Option<&(Hyperbox, usize)>,
                        all: &mut dyn Iterator<Item = &Hyperbox>| {
            let nearest = witness.cloned().or_else(|| {
                let (member, record) = nearest(&self.config.space, all.take(share), points)?;
                Some((member.clone(), record))
            });
            let is_partial = witness.is_none() && boxes > share;
            Subscriber { port, neighbour: None, refusal: None, boxes, is_partial, nearest }
        };
        let mut subscribers = Vec::new();
        let presumed = self.interests.presumed();
        for port in (active & !presumed).iter() {
            let witness = matches.get(&port).filter(|(it, _)| self.interests.has(port, it));
            let boxes = self.interests.len(port);
            subscribers.push(describe(port, boxes, witness, &mut self.interests.boxes(port)));
        }
        for (id, subscription) in self.subscriptions.iter() {
            if let Some(session) = sessions.get(id).filter(|_| active.contains(subscription.port)) {
                let port = subscription.port;
                let witness = matches.get(&port).filter(|(it, _)| subscription.has(session, it));
                subscribers.push(Subscriber {
                    neighbour: Some(requester(session)),
                    refusal: subscription.refusal.clone(),
                    ..describe(port, subscription.len(), witness, &mut subscription.boxes(session))
                });
            }
        }
        subscribers.retain(|subscriber| subscriber.boxes > 0 || subscriber.refusal.is_some());
        Inquiry { wanted: *wanted, presumed, subscribers }
    }
}

fn nearest<'a>(
    space: &Space,
    boxes: impl Iterator<Item = &'a Hyperbox>,
    points: &[Hyperbox],
) -> Option<Pair<'a>> {
    let pairs = boxes.flat_map(|member| (0..points.len()).map(move |record| (member, record)));
    let measured = pairs.map(|pair| (distance(space, pair.0, &points[pair.1]), pair));
    measured.min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(_, pair)| pair)
}

/// The failed tests of integers, which mostly name kinds, and then the sum of the gaps in floats
/// and on the map.
fn distance(space: &Space, member: &Hyperbox, point: &Hyperbox) -> (u8, f64) {
    let (mut kinds, mut gaps, mut is_elsewhere) = (0, 0.0, false);
    for bound in member.bounds() {
        let at = point.bound(bound.dimension);
        let Some(dimension) = space.dimensions().get(usize::from(bound.dimension)) else {
            continue;
        };
        if bound.low <= at.low && at.high <= bound.high {
            continue;
        }
        let is_on_map = space.geodetic().is_some_and(|it| it[..2].contains(&{ bound.dimension }));
        if bound.is_empty() || dimension.scalar.mantissa() == 0 && !is_on_map {
            kinds += 1;
        } else if is_on_map {
            is_elsewhere = true;
        } else {
            let side = if at.low < bound.low { bound.low } else { bound.high };
            gaps += (dimension.scalar.value(side) - dimension.scalar.value(at.low)).abs();
        }
    }
    let key = |dimension| Some(point.bound(dimension)).filter(|it| !it.is_empty()).map(|it| it.low);
    let on_ground = is_elsewhere.then(|| ground_distance(space, member, key));
    (kinds, gaps + on_ground.flatten().unwrap_or(0.0))
}
