//! Support services: handles, names and switches.

use crate::connection::{State, joined};
use crate::names::given_or_made;
use crate::{
    AttributeHandle, DimensionHandle, Exception, FederateHandle, InteractionClassHandle,
    ObjectClassHandle, ObjectHandle, ParameterHandle, ResignAction, Result, Rti, Switch,
    Transportation, wire,
};

impl Rti {
    fn find_federate(
        &self,
        is_it: impl Fn(&wire::Federate) -> bool,
    ) -> Result<Option<(FederateHandle, String)>> {
        self.with_state(|State { federate, directory, .. }| {
            let mut all = directory.federates(&joined(federate)?.federation);
            Ok(all.find(|it| is_it(it)).map(|it| (it.handle, it.name.clone())))
        })
    }

    /// That of a federate of its federation.
    pub fn federate_handle(&self, name: &str) -> Result<FederateHandle> {
        let none = || {
            Exception::NameNotFound.because(format_args!("no joined federate is called {name:?}"))
        };
        Ok(self.find_federate(|it| it.name == name)?.ok_or_else(none)?.0)
    }

    /// That of a federate of its federation.
    pub fn federate_name(&self, federate: FederateHandle) -> Result<String> {
        let none = || {
            Exception::FederateHandleNotKnown
                .because(format_args!("no joined federate has the handle {}", federate.0))
        };
        Ok(self.find_federate(|it| it.handle == federate)?.ok_or_else(none)?.1)
    }

    /// The name may begin with `HLAobjectRoot`, or not.
    pub fn object_class_handle(&self, name: &str) -> Result<ObjectClassHandle> {
        self.with_fom(|fom| Ok(ObjectClassHandle(fom.objects.named(name)?.handle)))
    }

    /// It begins with `HLAobjectRoot`.
    pub fn object_class_name(&self, class: ObjectClassHandle) -> Result<String> {
        self.with_fom(|fom| {
            Ok(fom.objects.get(class.0, Exception::InvalidObjectClassHandle)?.name.clone())
        })
    }

    /// That of an attribute that the class declares or inherits.
    pub fn attribute_handle(
        &self,
        class: ObjectClassHandle,
        name: &str,
    ) -> Result<AttributeHandle> {
        self.with_fom(|fom| {
            fom.objects
                .get(class.0, Exception::InvalidObjectClassHandle)?
                .field_named(name)
                .map(AttributeHandle)
        })
    }

    /// That of an attribute that the class declares or inherits.
    pub fn attribute_name(
        &self,
        class: ObjectClassHandle,
        attribute: AttributeHandle,
    ) -> Result<String> {
        self.with_fom(|fom| {
            let class = fom.objects.get(class.0, Exception::InvalidObjectClassHandle)?;
            class
                .check([attribute.0], Exception::AttributeNotDefined)
                .map(|()| class.fields[&attribute.0].name.clone())
        })
    }

    /// The name may begin with `HLAinteractionRoot`, or not.
    pub fn interaction_class_handle(&self, name: &str) -> Result<InteractionClassHandle> {
        self.with_fom(|fom| Ok(InteractionClassHandle(fom.interactions.named(name)?.handle)))
    }

    /// It begins with `HLAinteractionRoot`.
    pub fn interaction_class_name(&self, class: InteractionClassHandle) -> Result<String> {
        self.with_fom(|fom| {
            Ok(fom
                .interactions
                .get(class.0, Exception::InvalidInteractionClassHandle)?
                .name
                .clone())
        })
    }

    /// That of a parameter that the class declares or inherits.
    pub fn parameter_handle(
        &self,
        class: InteractionClassHandle,
        name: &str,
    ) -> Result<ParameterHandle> {
        self.with_fom(|fom| {
            fom.interactions
                .get(class.0, Exception::InvalidInteractionClassHandle)?
                .field_named(name)
                .map(ParameterHandle)
        })
    }

    /// That of a parameter that the class declares or inherits.
    pub fn parameter_name(
        &self,
        class: InteractionClassHandle,
        parameter: ParameterHandle,
    ) -> Result<String> {
        self.with_fom(|fom| {
            let class = fom.interactions.get(class.0, Exception::InvalidInteractionClassHandle)?;
            class.check([parameter.0], Exception::InteractionParameterNotDefined)?;
            Ok(class.fields[&parameter.0].name.clone())
        })
    }

    /// That of a dimension of the FOM.
    pub fn dimension_handle(&self, name: &str) -> Result<DimensionHandle> {
        self.with_fom(|fom| fom.dimension_named(name))
    }

    /// That of a dimension of the FOM.
    pub fn dimension_name(&self, dimension: DimensionHandle) -> Result<String> {
        self.with_fom(|fom| Ok(fom.dimension(dimension)?.name.clone()))
    }

    /// No range in the dimension ends above it.
    pub fn dimension_upper_bound(&self, dimension: DimensionHandle) -> Result<u32> {
        self.with_fom(|fom| Ok(fom.dimension(dimension)?.upper_bound))
    }

    /// Those that its regions may have. Routers filter by the first three.
    pub fn object_class_dimensions(
        &self,
        class: ObjectClassHandle,
    ) -> Result<Vec<DimensionHandle>> {
        self.with_fom(|fom| {
            Ok(fom.objects.get(class.0, Exception::InvalidObjectClassHandle)?.dimensions.clone())
        })
    }

    /// Those that its regions may have. Routers filter by the first three.
    pub fn interaction_class_dimensions(
        &self,
        class: InteractionClassHandle,
    ) -> Result<Vec<DimensionHandle>> {
        self.with_fom(|fom| {
            Ok(fom
                .interactions
                .get(class.0, Exception::InvalidInteractionClassHandle)?
                .dimensions
                .clone())
        })
    }

    /// How the FOM has an attribute delivered.
    pub fn attribute_transportation(
        &self,
        class: ObjectClassHandle,
        attribute: AttributeHandle,
    ) -> Result<Transportation> {
        self.with_federate(|federate, _| {
            Ok(federate.fom.object_class(class, &[attribute])?.fields[&attribute.0].transportation)
        })
    }

    /// The same for an interaction.
    pub fn interaction_transportation(
        &self,
        class: InteractionClassHandle,
    ) -> Result<Transportation> {
        self.with_federate(|federate, _| Ok(federate.fom.interaction_class(class)?.transportation))
    }

    /// That of an object that it has registered or discovered.
    pub fn object_handle(&self, name: &str) -> Result<ObjectHandle> {
        let none = || {
            Exception::ObjectInstanceNotKnown.because(format_args!("it knows no object {name:?}"))
        };
        self.with_federate(|it, _| {
            it.own.named(name).or_else(|| it.remote.named(name)).ok_or_else(none)
        })
    }

    /// That of an object that it has registered or discovered.
    pub fn object_name(&self, object: ObjectHandle) -> Result<String> {
        self.with_federate(|federate, _| {
            federate.known_class(object)?;
            let own = federate.own.all.get(&object).map(|own| &*own.name);
            Ok(given_or_made(
                object,
                own.or_else(|| Some(federate.remote.known(object)?.1)).unwrap_or_default(),
            ))
        })
    }

    /// The class that it has registered or discovered an object as.
    pub fn known_object_class(&self, object: ObjectHandle) -> Result<ObjectClassHandle> {
        self.with_federate(|federate, _| federate.known_class(object).map(ObjectClassHandle))
    }

    /// Whether it owns an attribute of an object that it knows.
    pub fn owns_attribute(&self, object: ObjectHandle, attribute: AttributeHandle) -> Result<bool> {
        self.with_federate(|federate, _| {
            federate
                .fom
                .object_class(ObjectClassHandle(federate.known_class(object)?), &[attribute])?;
            let has = |own: &crate::objects::Object| {
                own.groups.iter().any(|it| it.attributes.contains(&attribute))
            };
            Ok(federate.own.all.get(&object).is_some_and(has))
        })
    }

    /// Whether a switch is on.
    pub fn switch(&self, switch: Switch) -> Result<bool> {
        self.with_federate(|federate, _| Ok(federate.is_on(switch)))
    }

    /// Sets a switch, for this federate alone.
    pub fn set_switch(&self, switch: Switch, is_on: bool) -> Result<()> {
        self.with_federate(|federate, _| Ok(_ = federate.switches.insert(switch, is_on)))
    }

    /// It is kept for those who ask. The objects of a federate that is lost are deleted whatever it is.
    pub fn automatic_resign_action(&self) -> Result<ResignAction> {
        self.with_federate(|federate, _| Ok(federate.resign_action))
    }

    /// Sets that.
    pub fn set_automatic_resign_action(&self, action: ResignAction) -> Result<()> {
        self.with_federate(|federate, _| {
            federate.resign_action = action;
            Ok(())
        })
    }
}
