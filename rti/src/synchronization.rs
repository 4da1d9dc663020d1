//! Synchronization points. Each federate's presence lists those that it is to achieve, and whether
//! it has. All see the same lists, and so come to the same outcome.

use crate::claims::Then;
use crate::connection::{State, joined};
use crate::directory::Directory;
use crate::error::require;
use crate::federation::{check_name, random};
use crate::network::Network;
use crate::wire::{Claim, ClaimKind, Federate, Point};
use crate::{Callback, Exception, FederateHandle, RegistrationFailure, Result, Rti};

/// The latest completed points that a presence lists even if no other lists them as pending.
const COMPLETED: usize = 32;
/// The bytes of all pending points of a federate. A presence must fit a datagram.
const ROOM: usize = 32 << 10;

impl Point {
    fn includes(&self, federate: FederateHandle) -> bool {
        self.set.is_empty() || self.set.contains(&federate)
    }
}

impl Rti {
    /// Registers a point for the federates in `set`, or if that is empty for all, later ones too.
    pub fn register_synchronization_point(
        &self,
        label: &str,
        tag: &[u8],
        set: &[FederateHandle],
    ) -> Result<()> {
        check_name("a label", label)?;
        self.with_state(|state| {
            let federation = joined(&mut state.federate)?.federation.clone();
            let point = Point {
                id: random(),
                label: label.into(),
                tag: tag.to_vec().into(),
                set: set.into(),
                achieved: None,
            };
            let pending =
                state.directory.federate.iter().flat_map(|own| &own.points).chain([&point]);
            let size: usize = pending.map(|point| crate::wire::encode(point).len()).sum();
            require!(
                size <= ROOM,
                RTIinternalError,
                "the pending points' labels, tags and sets have at most {ROOM} bytes"
            );
            let is_joined = |handle: &FederateHandle| {
                state.directory.federates(&federation).any(|it| it.handle == *handle)
            };
            if set.iter().all(is_joined) {
                state.claim(
                    Claim::new(ClaimKind::PointLabel, &federation, [label.into()]),
                    Then::Register(point),
                );
            } else {
                let (label, failure) =
                    (label.into(), Some(RegistrationFailure::SetMemberNotJoined));
                state
                    .network
                    .callbacks
                    .push(Callback::SynchronizationPointRegistered { label, failure });
            }
            Ok(())
        })
    }

    /// Says that it has achieved a point that was announced to it.
    pub fn synchronization_point_achieved(&self, label: &str, successfully: bool) -> Result<()> {
        // Others may send as soon as they are synchronized.
        self.in_force()?;
        self.with_state(|State { federate, directory, network, .. }| {
            let handle = joined(federate)?.handle;
            let mut points = directory.federate.iter_mut().flat_map(|own| &mut own.points);
            let Some(point) =
                points.find(|it| it.label == label && it.includes(handle) && it.achieved.is_none())
            else {
                let text =
                    format!("{label:?} has not been announced, or has been achieved already");
                return Err(Exception::SynchronizationPointLabelNotAnnounced.because(text));
            };
            point.achieved = Some(successfully);
            directory.announce(network);
            directory.synchronize(network);
            Ok(())
        })
    }
}

impl State {
    pub fn conclude_registration(&mut self, point: Point, is_granted: bool) {
        let Self { directory, network, .. } = self;
        let (label, failure) =
            (point.label.clone(), (!is_granted).then_some(RegistrationFailure::LabelNotUnique));
        network.callbacks.push(Callback::SynchronizationPointRegistered { label, failure });
        if let Some(own) = directory.federate.as_mut().filter(|_| is_granted) {
            own.adopt(point, network);
            directory.announce(network);
        }
    }
}

impl Federate {
    /// Another that is behind learns of a point's end only from this list.
    fn forget_completed(&mut self, others: &[Self]) {
        let old = self.completed.len().saturating_sub(COMPLETED);
        let is_pending = |id| others.iter().flat_map(|it| &it.points).any(|it| it.id == id);
        self.completed.extract_if(..old, |(id, _)| !is_pending(*id)).for_each(drop);
    }

    /// Lists a point. One that is not in its set does so too, so the point outlasts its registrar.
    fn adopt(&mut self, point: Point, network: &mut Network) {
        if point.includes(self.handle) {
            let (label, tag) = (point.label.clone(), point.tag.to_vec());
            network.callbacks.push(Callback::AnnounceSynchronizationPoint { label, tag });
        }
        self.points.push(Point { achieved: None, ..point });
    }
}

impl Directory {
    /// Announces the points that are new, and completes those that all have achieved.
    pub fn synchronize(&mut self, network: &mut Network) {
        let Some(mut own) = self.federate.take() else { return };
        let others = Vec::from_iter(self.federates(&own.federation.clone()).cloned());
        let outcome = |id: u64| {
            others.iter().flat_map(|it| &it.completed).find(|it| it.0 == id).map(|it| it.1.clone())
        };
        let mut ended = Vec::new();
        for point in &own.points {
            let achieved =
                |federate: &Federate| federate.points.iter().find(|it| it.id == point.id)?.achieved;
            let set =
                others.iter().chain([&own]).filter(|federate| point.includes(federate.handle));
            let all: Option<Vec<_>> =
                set.map(|federate| Some((federate.handle, achieved(federate)?))).collect();
            let failed = all.map(|all| all.into_iter().filter(|it| !it.1).map(|it| it.0).collect());
            let has_done_its_part = point.achieved.is_some() || !point.includes(own.handle);
            ended.extend(
                outcome(point.id).filter(|_| has_done_its_part).or(failed).map(|it| (point.id, it)),
            );
        }
        let mut has_changed = !ended.is_empty();
        for (id, mut failed) in ended {
            failed.sort_unstable();
            for point in
                own.points.extract_if(.., |point| point.id == id).filter(|it| it.achieved.is_some())
            {
                network.callbacks.push(Callback::FederationSynchronized {
                    label: point.label,
                    failed: failed.clone(),
                });
            }
            self.completed.insert(id);
            own.completed.push((id, failed));
        }
        // After those, since a label may be used again at once.
        for point in others.iter().flat_map(|other| &other.points) {
            let is_known =
                own.points.iter().any(|it| it.id == point.id) || self.completed.contains(&point.id);
            if !is_known && outcome(point.id).is_none() {
                own.adopt(point.clone(), network);
                has_changed = true;
            }
        }
        own.forget_completed(&others);
        self.federate = Some(own);
        if has_changed {
            self.announce(network);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_completed_point_is_listed_while_another_federate_waits_for_it() {
        let (federation, name, kind, points, label, tag, set) = Default::default();
        let completed = Vec::from_iter((0..40).map(|id| (id, Vec::new())));
        let mut own =
            Federate { federation, handle: FederateHandle(1), name, kind, points, completed };
        let points = vec![Point { id: 3, label, tag, set, achieved: Some(true) }];
        own.forget_completed(&[Federate { points, ..own.clone() }]);
        assert!(own.completed.iter().map(|it| it.0).eq([3].into_iter().chain(8..40)));
    }
}
