//! Support services and switches.

use afsp_rti::{FederateHandle, InteractionClassHandle, ObjectClassHandle, ObjectHandle};
use afsp_rti::{Rti, Switch, Transportation};

use super::{Ambassador, Service};
use crate::callbacks::{ATTRIBUTE_TRANSPORTATION, INTERACTION_TRANSPORTATION};
use crate::fault::{Result, exception};
use crate::protobuf::{Encode, Fields, Set};

/// By their numbers.
const ORDERS: [&str; 2] = ["Receive", "TimeStamp"];
const SERVICE_GROUPS: u32 = 7;

pub fn order_name(order: u32) -> Result<&'static str> {
    let none = || exception("InvalidOrderType", format!("{order} names none"));
    ORDERS.get(order as usize).copied().ok_or_else(none)
}

impl Ambassador {
    pub(super) fn support(
        &mut self,
        rti: &Rti,
        service: Service,
        a: Fields,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        use Service::*;
        let none = || exception("FederateNotExecutionMember", "it has joined no federation");
        let federation = self.federation.as_ref().ok_or_else(none)?;
        let mut get = |switch| rti.switch(switch).map(|is_on| is_on.put(1, out));
        let set = |switch| Ok::<_, crate::Fault>(rti.set_switch(switch, a.get(1)?)?);
        match service {
            GetObjectClassRelevanceAdvisorySwitch => get(Switch::ObjectClassRelevanceAdvisory)?,
            SetObjectClassRelevanceAdvisorySwitch => set(Switch::ObjectClassRelevanceAdvisory)?,
            GetAttributeRelevanceAdvisorySwitch => get(Switch::AttributeRelevanceAdvisory)?,
            SetAttributeRelevanceAdvisorySwitch => set(Switch::AttributeRelevanceAdvisory)?,
            GetAttributeScopeAdvisorySwitch => get(Switch::AttributeScopeAdvisory)?,
            SetAttributeScopeAdvisorySwitch => set(Switch::AttributeScopeAdvisory)?,
            GetInteractionRelevanceAdvisorySwitch => get(Switch::InteractionRelevanceAdvisory)?,
            SetInteractionRelevanceAdvisorySwitch => set(Switch::InteractionRelevanceAdvisory)?,
            GetConveyRegionDesignatorSetsSwitch => get(Switch::ConveyRegionDesignatorSets)?,
            SetConveyRegionDesignatorSetsSwitch => set(Switch::ConveyRegionDesignatorSets)?,
            GetAutoProvideSwitch => get(Switch::AutoProvide)?,
            GetAutomaticResignDirective => rti.automatic_resign_action()?.put(1, out),
            SetAutomaticResignDirective => rti.set_automatic_resign_action(a.get(1)?)?,

            GetFederateHandle => rti.federate_handle(a.get(1)?)?.put(1, out),
            GetFederateName => rti.federate_name(a.get(1)?)?.put(1, out),
            GetObjectClassHandle => rti.object_class_handle(a.get(1)?)?.put(1, out),
            GetObjectClassName => rti.object_class_name(a.get(1)?)?.put(1, out),
            GetKnownObjectClassHandle => rti.known_object_class(a.get(1)?)?.put(1, out),
            GetObjectInstanceHandle => rti.object_handle(a.get(1)?)?.put(1, out),
            GetObjectInstanceName => rti.object_name(a.get(1)?)?.put(1, out),
            GetAttributeHandle => rti.attribute_handle(a.get(1)?, a.get(2)?)?.put(1, out),
            GetAttributeName => rti.attribute_name(a.get(1)?, a.get(2)?)?.put(1, out),
            GetInteractionClassHandle => rti.interaction_class_handle(a.get(1)?)?.put(1, out),
            GetInteractionClassName => rti.interaction_class_name(a.get(1)?)?.put(1, out),
            GetParameterHandle => rti.parameter_handle(a.get(1)?, a.get(2)?)?.put(1, out),
            GetParameterName => rti.parameter_name(a.get(1)?, a.get(2)?)?.put(1, out),
            IsAttributeOwnedByFederate => rti.owns_attribute(a.get(1)?, a.get(2)?)?.put(1, out),
            GetOrderName => order_name(a.get(1)?)?.put(1, out),
            GetOrderType => {
                let name: &str = a.get(1)?;
                let order = (0_u32..).zip(ORDERS).find(|it| it.1.eq_ignore_ascii_case(name));
                let none =
                    || exception("InvalidOrderName", format!("{name:?} is not in {ORDERS:?}"));
                order.ok_or_else(none)?.0.put(1, out);
            }
            QueryAttributeTransportationType => {
                let (object, attribute) = (a.get(1)?, a.get(2)?);
                let how =
                    rti.attribute_transportation(rti.known_object_class(object)?, attribute)?;
                (object, attribute, how).put(ATTRIBUTE_TRANSPORTATION, &mut self.report);
            }
            QueryInteractionTransportationType => {
                let (federate, class): (FederateHandle, _) = (a.get(1)?, a.get(2)?);
                let how = rti.interaction_transportation(class)?;
                (federate, class, how).put(INTERACTION_TRANSPORTATION, &mut self.report);
            }
            GetTransportationTypeName => a.get::<Transportation>(1)?.name().put(1, out),
            GetTransportationTypeHandle => {
                let name: &str = a.get(1)?;
                let found = Transportation::ALL.iter().copied().find(|it| it.name() == name);
                let none =
                    || exception("InvalidTransportationName", format!("{name:?} names none"));
                found.ok_or_else(none)?.put(1, out);
            }

            GetAvailableDimensionsForObjectClass => {
                Set(rti.object_class_dimensions(a.get(1)?)?).put(1, out);
            }
            GetAvailableDimensionsForInteractionClass => {
                Set(rti.interaction_class_dimensions(a.get(1)?)?).put(1, out);
            }
            GetDimensionHandle => rti.dimension_handle(a.get(1)?)?.put(1, out),
            GetDimensionName => rti.dimension_name(a.get(1)?)?.put(1, out),
            GetDimensionUpperBound => rti.dimension_upper_bound(a.get(1)?)?.put(1, out),
            GetDimensionHandleSet => Set(rti.region_dimensions(a.get(1)?)?).put(1, out),
            GetRangeBounds => {
                let range = rti.range(a.get(1)?, a.get(2)?)?;
                (range.start, range.end).put(1, out);
            }
            SetRangeBounds => {
                let (lower, upper) = a.get(3)?;
                rti.set_range(a.get(1)?, a.get(2)?, lower..upper)?;
            }

            NormalizeServiceGroup => match a.get::<u32>(1)? {
                group @ ..SERVICE_GROUPS => group.put(1, out),
                group => {
                    return Err(exception("InvalidServiceGroup", format!("{group} names none")));
                }
            },
            NormalizeFederateHandle => normal(a.get::<FederateHandle>(1)?.0).put(1, out),
            NormalizeObjectClassHandle => normal(a.get::<ObjectClassHandle>(1)?.0).put(1, out),
            NormalizeInteractionClassHandle => {
                normal(a.get::<InteractionClassHandle>(1)?.0).put(1, out);
            }
            NormalizeObjectInstanceHandle => {
                let object: ObjectHandle = a.get(1)?;
                normal(object.owner().0 ^ object.0 as u32).put(1, out);
            }
            _ => super::absent::answer((rti, federation), service, a, out, &mut self.report)?,
        }
        Ok(())
    }
}

/// Java's integers are signed.
fn normal(handle: u32) -> u32 {
    handle % i32::MAX.unsigned_abs()
}
