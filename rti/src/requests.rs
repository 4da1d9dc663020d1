//! Requests for attribute values, and what else is sent to the control class.

use std::time::Instant;

use crate::error::require;
use crate::federation::Federate;
use crate::network::Network;
use crate::regions::overlap;
use crate::wire::Control;
use crate::{
    AttributeHandle, AttributeRegions, Callback, ObjectClassHandle, ObjectHandle, Ranges, Result,
    Rti,
};

/// Each object that is asked for gets a copy of the tag.
const MAX_TAG: usize = 1024;

impl Federate {
    pub fn request(
        &self,
        class: ObjectClassHandle,
        object: Option<ObjectHandle>,
        attributes: Vec<(Vec<AttributeHandle>, Vec<Ranges>)>,
        tag: &[u8],
        network: &mut Network,
    ) -> Result<()> {
        require!(
            tag.len() <= MAX_TAG,
            RTIinternalError,
            "a request's tag has at most {MAX_TAG} bytes"
        );
        let owner = object.map(|object| f64::from(object.owner().0));
        let request = Control::Request { class, object, attributes, tag: tag.to_vec().into() };
        network.send_control(owner.as_slice(), &request)
    }

    pub fn receive_control(&mut self, now: Instant, control: Control, network: &mut Network) {
        let (class, only, wanted, tag) = match control {
            Control::Delete(object, tag) => {
                return self.remote.delete(now, object, tag.into_vec(), network);
            }
            Control::Request { tag, .. } if tag.len() > MAX_TAG => return,
            Control::Request { class, object, attributes, tag } => (class, object, attributes, tag),
        };
        let range = only.map_or(ObjectHandle(0)..=ObjectHandle(u64::MAX), |only| only..=only);
        for (&handle, object) in self.own.all.range(range) {
            if !self.fom.objects.of(object.class).lineage.contains(&class.0) {
                continue;
            }
            let class = self.fom.objects.of(class.0);
            let is_asked = |attribute: &AttributeHandle, own: &[Ranges]| {
                let meets =
                    |other: &Ranges| own.iter().any(|own| overlap(own, other, class, &self.fom));
                wanted.iter().any(|(attributes, regions)| {
                    attributes.contains(attribute)
                        && (own.is_empty() || regions.is_empty() || regions.iter().any(meets))
                })
            };
            let asked = object
                .groups
                .iter()
                .flat_map(|group| group.attributes.iter().filter(|it| is_asked(it, &group.ranges)));
            let attributes = Vec::from_iter(asked.copied());
            if !attributes.is_empty() {
                network.callbacks.push(Callback::Provide {
                    object: handle,
                    attributes,
                    tag: tag.to_vec(),
                });
            }
        }
    }
}

impl Rti {
    /// Asks the owner of an object to update attributes.
    pub fn request_object_update(
        &self,
        object: ObjectHandle,
        attributes: &[AttributeHandle],
        tag: &[u8],
    ) -> Result<()> {
        self.in_force()?;
        self.with_federate(|federate, network| {
            let class = ObjectClassHandle(federate.known_class(object)?);
            federate.fom.object_class(class, attributes)?;
            federate.request(
                class,
                Some(object),
                vec![(attributes.into(), Vec::new())],
                tag,
                network,
            )
        })
    }

    /// Asks the owners of all objects of a class and its subclasses. Attributes that have regions here
    /// are asked for where their update regions overlap those.
    pub fn request_class_update(
        &self,
        class: ObjectClassHandle,
        attributes: &[AttributeRegions],
        tag: &[u8],
    ) -> Result<()> {
        self.in_force()?;
        self.with_federate(|federate, network| {
            federate.regions.check_pairs(
                attributes,
                federate.fom.object_class(class, &[])?,
                &federate.fom,
            )?;
            let wanted = attributes
                .iter()
                .map(|(all, regions)| (all.clone(), federate.regions.all_ranges(regions)));
            federate.request(class, None, wanted.collect(), tag, network)
        })
    }
}
