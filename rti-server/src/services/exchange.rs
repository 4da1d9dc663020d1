//! Declaration, object and data distribution management.

use afsp_rti::Rti;

use super::{Ambassador, Service};
use crate::fault::Result;
use crate::protobuf::{Encode, Fields};

impl Ambassador {
    /// A passive subscription is an active one, and every update rate is the full rate.
    pub(super) fn declaration(
        &mut self,
        rti: &Rti,
        service: Service,
        a: Fields,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        use Service::*;
        Ok(match service {
            PublishObjectClassAttributes => rti.publish_object_class(a.get(1)?, &a.set(2)?),
            UnpublishObjectClass => rti.unpublish_object_class(a.get(1)?, None),
            UnpublishObjectClassAttributes => {
                rti.unpublish_object_class(a.get(1)?, Some(&a.set(2)?))
            }
            PublishInteractionClass => rti.publish_interaction_class(a.get(1)?),
            UnpublishInteractionClass => rti.unpublish_interaction_class(a.get(1)?),
            PublishObjectClassDirectedInteractions => rti.publish_directed(a.get(1)?, &a.set(2)?),
            UnpublishObjectClassDirectedInteractions => rti.unpublish_directed(a.get(1)?, None),
            UnpublishObjectClassDirectedInteractionsWithSet => {
                rti.unpublish_directed(a.get(1)?, Some(&a.set(2)?))
            }
            SubscribeObjectClassAttributes
            | SubscribeObjectClassAttributesWithRate
            | SubscribeObjectClassAttributesPassively
            | SubscribeObjectClassAttributesPassivelyWithRate => {
                rti.subscribe_object_class(a.get(1)?, &a.set(2)?)
            }
            UnsubscribeObjectClass => rti.unsubscribe_object_class(a.get(1)?, None),
            UnsubscribeObjectClassAttributes => {
                rti.unsubscribe_object_class(a.get(1)?, Some(&a.set(2)?))
            }
            SubscribeInteractionClass | SubscribeInteractionClassPassively => {
                rti.subscribe_interaction_class(a.get(1)?, None)
            }
            UnsubscribeInteractionClass => rti.unsubscribe_interaction_class(a.get(1)?, None),
            SubscribeObjectClassDirectedInteractions => {
                rti.subscribe_directed(a.get(1)?, &a.set(2)?, false)
            }
            SubscribeObjectClassDirectedInteractionsUniversally => {
                rti.subscribe_directed(a.get(1)?, &a.set(2)?, true)
            }
            UnsubscribeObjectClassDirectedInteractions => rti.unsubscribe_directed(a.get(1)?, None),
            UnsubscribeObjectClassDirectedInteractionsWithSet => {
                rti.unsubscribe_directed(a.get(1)?, Some(&a.set(2)?))
            }
            SubscribeObjectClassAttributesWithRegions
            | SubscribeObjectClassAttributesWithRegionsAndRate => {
                rti.subscribe_object_class_with_regions(a.get(1)?, &a.set(2)?)
            }
            UnsubscribeObjectClassAttributesWithRegions => {
                rti.unsubscribe_object_class_with_regions(a.get(1)?, &a.set(2)?)
            }
            SubscribeInteractionClassWithRegions => {
                rti.subscribe_interaction_class(a.get(1)?, Some(&a.set(3)?))
            }
            UnsubscribeInteractionClassWithRegions => {
                rti.unsubscribe_interaction_class(a.get(1)?, Some(&a.set(2)?))
            }
            _ => return self.objects(rti, service, a, out),
        }?)
    }

    fn objects(&mut self, rti: &Rti, service: Service, a: Fields, out: &mut Vec<u8>) -> Result<()> {
        use Service::*;
        match service {
            ReserveObjectInstanceName => {
                let name = a.get(1)?;
                rti.reserve_names(&[name])?;
                self.single_names.push(name.into());
            }
            ReleaseObjectInstanceName => rti.release_names(&[a.get(1)?])?,
            ReserveMultipleObjectInstanceNames => rti.reserve_names(&a.items()?)?,
            ReleaseMultipleObjectInstanceNames => rti.release_names(&a.items()?)?,
            RegisterObjectInstance | RegisterObjectInstanceWithRegions => {
                rti.register_object(a.get(1)?, None, &a.set(2)?)?.put(1, out);
            }
            RegisterObjectInstanceWithName => {
                rti.register_object(a.get(1)?, Some(a.get(2)?), &[])?.put(1, out);
            }
            RegisterObjectInstanceWithNameAndRegions => {
                rti.register_object(a.get(1)?, Some(a.get(3)?), &a.set(2)?)?.put(1, out);
            }
            UpdateAttributeValues => rti.update(a.get(1)?, &a.set(2)?, a.get(3)?)?,
            SendInteraction => rti.send_interaction(a.get(1)?, &a.set(2)?, &[], a.get(3)?)?,
            SendInteractionWithRegions => {
                rti.send_interaction(a.get(1)?, &a.set(2)?, &a.set(3)?, a.get(4)?)?;
            }
            SendDirectedInteraction => {
                rti.send_directed_interaction(a.get(1)?, a.get(2)?, &a.set(3)?, a.get(4)?)?;
            }
            DeleteObjectInstance => rti.delete_object(a.get(1)?, a.get(2)?)?,
            UpdateAttributeValuesWithTime => self.untimed(rti, UpdateAttributeValues, a, out)?,
            SendInteractionWithTime => self.untimed(rti, SendInteraction, a, out)?,
            SendInteractionWithRegionsAndTime => {
                self.untimed(rti, SendInteractionWithRegions, a, out)?;
            }
            SendDirectedInteractionWithTime => {
                self.untimed(rti, SendDirectedInteraction, a, out)?
            }
            DeleteObjectInstanceWithTime => self.untimed(rti, DeleteObjectInstance, a, out)?,
            LocalDeleteObjectInstance => rti.local_delete_object(a.get(1)?)?,
            RequestInstanceAttributeValueUpdate => {
                rti.request_object_update(a.get(1)?, &a.set(2)?, a.get(3)?)?;
            }
            RequestClassAttributeValueUpdate => {
                rti.request_class_update(a.get(1)?, &[(a.set(2)?, Vec::new())], a.get(3)?)?;
            }
            RequestAttributeValueUpdateWithRegions => {
                rti.request_class_update(a.get(1)?, &a.set(2)?, a.get(3)?)?;
            }
            CreateRegion => rti.create_region(&a.set(1)?)?.put(1, out),
            CommitRegionModifications => rti.commit_regions(&a.set(1)?)?,
            DeleteRegion => rti.delete_region(a.get(1)?)?,
            AssociateRegionsForUpdates => rti.associate_regions(a.get(1)?, &a.set(2)?)?,
            UnassociateRegionsForUpdates => rti.unassociate_regions(a.get(1)?, &a.set(2)?)?,
            _ => self.support(rti, service, a, out)?,
        }
        Ok(())
    }

    /// Runs a call that has a time stamp, its last argument, as `service`, which has none. No
    /// federate is regulating, so the standard too has it in receive order and not retractable.
    fn untimed(&mut self, rti: &Rti, service: Service, a: Fields, out: &mut Vec<u8>) -> Result<()> {
        self.objects(rti, service, a, out)?;
        if !std::mem::replace(&mut self.has_sent_time, true) {
            tracing::warn!("it sends time stamps, which receivers do not get");
        }
        (false,).put(1, out);
        Ok(())
    }
}
