//! A channel's part in an inquiry. Signalling waits for it, so every step has a bound.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use interest::{Hyperbox, Space};

use super::Channel;
use crate::Port;
use crate::link::{Session, Sessions};
use crate::router::inquiry::{Inquiry, Party, Subscriber};

/// The most boxes that are met in finding the ports.
const VERDICT: usize = 2_000_000;
/// The most comparisons of a box with a record in finding each subscriber's nearest.
const NEAREST: usize = 200_000;

/// A box, and the place of a record.
type Pair<'a> = (&'a Hyperbox, usize);

impl Channel {
    /// Each of `points` is the least box around a record.
    pub fn inquire(
        &self,
        points: &[Hyperbox],
        sessions: &Sessions,
        party: impl Fn(&Session) -> Party,
    ) -> Option<Inquiry> {
        let mut allowance = VERDICT;
        let witnesses = self.witnesses(points, &mut allowance)?;
        let mut wanted = witnesses.keys().fold(0, |ports, port| ports | port.bit());
        for (port, filter) in self.filters.iter().filter(|(_, filter)| !filter.is_exact()) {
            if wanted & port.bit() == 0 {
                allowance = allowance.checked_sub(filter.len() * points.len())?;
                let passes = |member: &Hyperbox| points.iter().any(|point| member.contains(point));
                wanted |= if filter.boxes(&self.table).any(passes) { port.bit() } else { 0 };
            }
        }

        let parties = self.demands.len() + self.filters.len();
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
        for &port in self.filters.keys().filter(|port| presumed & port.bit() == 0) {
            let witness = witnesses.get(&port).filter(|(it, _)| self.interests.has(port, it));
            let boxes = self.interests.boxes(port).count();
            subscribers.push(describe(port, boxes, witness, &mut self.interests.boxes(port)));
        }
        for (&id, demand) in &self.demands {
            if let Some(session) =
                sessions.get(id).filter(|_| self.filters.contains_key(&demand.port))
            {
                let (port, request) = (demand.port, self.request(session));
                let witness = witnesses.get(&port).filter(|(it, _)| demand.has(request, it));
                subscribers.push(Subscriber {
                    neighbour: Some(party(session)),
                    refusal: demand.refusal.clone(),
                    ..describe(port, demand.len(), witness, &mut demand.boxes(request))
                });
            }
        }
        subscribers.retain(|subscriber| subscriber.boxes > 0 || subscriber.refusal.is_some());
        Some(Inquiry { wanted, presumed, subscribers })
    }

    /// For each port that asked for one of `points`, a box that shows it.
    fn witnesses(
        &self,
        points: &[Hyperbox],
        allowance: &mut usize,
    ) -> Option<BTreeMap<Port, (Hyperbox, usize)>> {
        let asking = self.filters.iter().filter(|(_, filter)| filter.len() > 0);
        let mut undecided = asking.fold(0, |ports, (port, _)| ports | port.bit());
        let mut witnesses = BTreeMap::new();
        for (record, point) in points.iter().enumerate() {
            let _ = self.table.around(point, |member, standing| {
                for port in Port::each(standing.asked & undecided) {
                    witnesses.insert(port, (member.clone(), record));
                }
                undecided &= !standing.asked;
                *allowance = allowance.saturating_sub(1);
                match undecided == 0 || *allowance == 0 {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            });
        }
        (undecided == 0 || *allowance > 0).then_some(witnesses)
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

/// The failed tests of integers, which mostly name kinds, and then the sum of the gaps in floats.
fn distance(space: &Space, member: &Hyperbox, point: &Hyperbox) -> (u8, f64) {
    let (mut kinds, mut gaps) = (0, 0.0);
    for bound in member.bounds() {
        let at = point.bound(bound.dimension);
        let Some(dimension) = space.dimensions().get(usize::from(bound.dimension)) else {
            continue;
        };
        if bound.low <= at.low && at.high <= bound.high {
            continue;
        }
        if dimension.scalar.mantissa() == 0 || bound.is_empty() {
            kinds += 1;
        } else {
            let side = if at.low < bound.low { bound.low } else { bound.high };
            gaps += (dimension.scalar.value(side) - dimension.scalar.value(at.low)).abs();
        }
    }
    (kinds, gaps)
}
