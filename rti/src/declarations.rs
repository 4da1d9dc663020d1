//! Declaration management: publishing and subscribing, with regions or without.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::error::require;
use crate::federation::Federate;
use crate::fom::{Class, Fom, PRIVILEGE};
use crate::network::Network;
use crate::subscriptions::Places;
use crate::{
    AttributeHandle, AttributeRegions, Callback, Exception, InteractionClassHandle,
    ObjectClassHandle, RegionHandle, Result, Rti, Switch,
};

/// By class.
#[derive(Default)]
pub struct Publications {
    pub objects: HashMap<u32, BTreeSet<AttributeHandle>>,
    pub interactions: BTreeSet<u32>,
    /// An object class and an interaction class.
    pub directed: BTreeSet<(u32, u32)>,
}

impl Fom {
    /// An object class that has all these attributes.
    pub fn object_class(
        &self,
        class: ObjectClassHandle,
        attributes: &[AttributeHandle],
    ) -> Result<&Class> {
        let class = self.objects.get(class.0, Exception::ObjectClassNotDefined)?;
        class
            .check(attributes.iter().map(|it| it.0), Exception::AttributeNotDefined)
            .map(|()| class)
    }

    pub fn interaction_class(&self, class: InteractionClassHandle) -> Result<&Class> {
        self.interactions.get(class.0, Exception::InteractionClassNotDefined)
    }

    /// Each with the object class, if it may be directed to that.
    fn directed(
        &self,
        class: ObjectClassHandle,
        interactions: &[InteractionClassHandle],
    ) -> Result<Vec<(u32, u32)>> {
        let class = self.object_class(class, &[])?;
        let pair = |&handle: &InteractionClassHandle| {
            let interaction = self.interaction_class(handle)?;
            let is_listed = interaction.lineage.iter().any(|it| class.directed.contains(it));
            require!(
                is_listed,
                InteractionClassNotDefined,
                "the FOM does not direct `{}` to `{}`",
                interaction.name,
                class.name
            );
            Ok((class.handle, handle.0))
        };
        interactions.iter().map(pair).collect()
    }
}

impl Federate {
    /// Passes on the routers' advice on a class.
    pub fn advise(&self, number: afsp::Class, is_wanted: bool, network: &mut Network) {
        let Publications { objects, interactions, .. } = &self.publications;
        if let Some(class) =
            self.fom.objects.numbered(number).filter(|it| objects.contains_key(&it.handle))
        {
            let advice = Callback::ObjectClassRelevance {
                class: ObjectClassHandle(class.handle),
                is_wanted,
            };
            network
                .callbacks
                .extend(self.is_on(Switch::ObjectClassRelevanceAdvisory).then_some(advice));
        } else if let Some(class) = self.fom.interactions.numbered(number)
            && class.number == number
            && interactions.contains(&class.handle)
        {
            let advice = Callback::InteractionRelevance {
                class: InteractionClassHandle(class.handle),
                is_wanted,
            };
            network
                .callbacks
                .extend(self.is_on(Switch::InteractionRelevanceAdvisory).then_some(advice));
        }
    }

    fn advise_at_first(&self, number: afsp::Class, network: &mut Network) {
        if network.member.is_wanted(number) {
            self.advise(number, true, network);
        }
    }
}

/// Adds places to a subscription, or takes them out.
fn amend(places: &mut Places, regions: Option<&[RegionHandle]>, is_adding: bool) {
    let changed = regions.map_or(vec![None], |regions| regions.iter().copied().map(Some).collect());
    for place in changed {
        let _ = if is_adding { places.insert(place) } else { places.remove(&place) };
    }
}

impl Rti {
    /// Adds to the attributes that it publishes of a class. Its objects have those that were
    /// published when they were registered.
    pub fn publish_object_class(
        &self,
        class: ObjectClassHandle,
        attributes: &[AttributeHandle],
    ) -> Result<()> {
        self.with_federate(|federate, network| {
            let stated = federate.fom.object_class(class, attributes)?;
            let (number, privilege) =
                (stated.number, AttributeHandle(stated.field_named(PRIVILEGE)?));
            if attributes.is_empty() {
                return Ok(());
            }
            network.member.publish(number)?;
            let published = federate.publications.objects.entry(class.0).or_default();
            let is_new = published.is_empty();
            published.extend(attributes.iter().chain(is_new.then_some(&privilege)));
            is_new.then(|| federate.advise_at_first(number, network));
            Ok(())
        })
    }

    /// Stops publishing some attributes of a class, or with `None` all. Its objects lose them.
    pub fn unpublish_object_class(
        &self,
        class: ObjectClassHandle,
        attributes: Option<&[AttributeHandle]>,
    ) -> Result<()> {
        self.with_federate(|federate, network| {
            let privilege = federate
                .fom
                .object_class(class, attributes.unwrap_or_default())?
                .field_named(PRIVILEGE)?;
            let Some(published) = federate.publications.objects.get_mut(&class.0) else {
                return Ok(());
            };
            published.retain(|own| attributes.is_some_and(|all| !all.contains(own)));
            if published.iter().all(|own| own.0 == privilege) {
                federate.publications.objects.remove(&class.0);
            }
            federate.drop_unpublished(class.0, network)
        })
    }

    /// Declares that it sends an interaction class.
    pub fn publish_interaction_class(&self, class: InteractionClassHandle) -> Result<()> {
        self.with_federate(|federate, network| {
            let number = federate.fom.interaction_class(class)?.number;
            network.member.publish(number)?;
            federate
                .publications
                .interactions
                .insert(class.0)
                .then(|| federate.advise_at_first(number, network));
            Ok(())
        })
    }

    /// Undoes that.
    pub fn unpublish_interaction_class(&self, class: InteractionClassHandle) -> Result<()> {
        self.with_federate(|federate, _| {
            federate.fom.interaction_class(class)?;
            federate.publications.interactions.remove(&class.0);
            Ok(())
        })
    }

    /// Declares that it directs some interaction classes to objects of a class.
    pub fn publish_directed(
        &self,
        class: ObjectClassHandle,
        interactions: &[InteractionClassHandle],
    ) -> Result<()> {
        self.with_federate(|Federate { fom, publications, .. }, network| {
            let pairs = fom.directed(class, interactions)?;
            pairs.iter().try_for_each(|(_, it)| {
                network.member.publish(fom.interactions.of(*it).directed_number)
            })?;
            publications.directed.extend(pairs);
            Ok(())
        })
    }

    /// Undoes that for some, or with `None` for all.
    pub fn unpublish_directed(
        &self,
        class: ObjectClassHandle,
        interactions: Option<&[InteractionClassHandle]>,
    ) -> Result<()> {
        self.with_federate(|Federate { fom, publications, .. }, _| {
            let pairs = fom.directed(class, interactions.unwrap_or_default())?;
            publications
                .directed
                .retain(|it| it.0 != class.0 || interactions.is_some() && !pairs.contains(it));
            Ok(())
        })
    }

    /// Changes the subscriptions, and waits until the routers have that.
    fn subscribe(&self, change: impl FnOnce(&mut Federate) -> Result<()>) -> Result<()> {
        self.with_federate(|federate, network| {
            change(federate).and_then(|()| federate.resubscribe(network))
        })?;
        self.in_force()
    }

    fn amend_attributes(
        &self,
        class: ObjectClassHandle,
        attributes: &[AttributeHandle],
        is_adding: bool,
    ) -> Result<()> {
        self.subscribe(|Federate { fom, subscriptions, .. }| {
            fom.object_class(class, attributes)?;
            let all = subscriptions.objects.entry(class.0).or_default();
            attributes.iter().for_each(|it| amend(all.entry(*it).or_default(), None, is_adding));
            Ok(())
        })
    }

    fn amend_pairs(
        &self,
        class: ObjectClassHandle,
        pairs: &[AttributeRegions],
        is_adding: bool,
    ) -> Result<()> {
        self.subscribe(|Federate { fom, subscriptions, regions, .. }| {
            regions.check_pairs(pairs, fom.object_class(class, &[])?, fom)?;
            let all = subscriptions.objects.entry(class.0).or_default();
            for (attributes, regions) in pairs {
                attributes
                    .iter()
                    .for_each(|it| amend(all.entry(*it).or_default(), Some(regions), is_adding));
            }
            Ok(())
        })
    }

    fn amend_interaction(
        &self,
        class: InteractionClassHandle,
        within: Option<&[RegionHandle]>,
        is_adding: bool,
    ) -> Result<()> {
        self.subscribe(|Federate { fom, subscriptions, regions, .. }| {
            regions.check(within.unwrap_or_default(), fom.interaction_class(class)?, fom)?;
            amend(subscriptions.interactions.entry(class.0).or_default(), within, is_adding);
            Ok(())
        })
    }

    /// Asks for attributes of a class and its subclasses, in the default region.
    pub fn subscribe_object_class(
        &self,
        class: ObjectClassHandle,
        attributes: &[AttributeHandle],
    ) -> Result<()> {
        self.amend_attributes(class, attributes, true)
    }

    /// Undoes that for some, or with `None` for all. Subscriptions with regions stay.
    pub fn unsubscribe_object_class(
        &self,
        class: ObjectClassHandle,
        attributes: Option<&[AttributeHandle]>,
    ) -> Result<()> {
        let all = |federate: &mut Federate, _: &mut Network| {
            Ok(federate
                .fom
                .object_class(class, &[])?
                .fields
                .keys()
                .copied()
                .map(AttributeHandle)
                .collect())
        };
        let attributes =
            attributes.map_or_else(|| self.with_federate(all), |some| Ok(some.to_vec()))?;
        self.amend_attributes(class, &attributes, false)
    }

    /// Asks for attributes where their update regions overlap these.
    pub fn subscribe_object_class_with_regions(
        &self,
        class: ObjectClassHandle,
        pairs: &[AttributeRegions],
    ) -> Result<()> {
        self.amend_pairs(class, pairs, true)
    }

    /// Undoes that.
    pub fn unsubscribe_object_class_with_regions(
        &self,
        class: ObjectClassHandle,
        pairs: &[AttributeRegions],
    ) -> Result<()> {
        self.amend_pairs(class, pairs, false)
    }

    /// Asks for an interaction class and its subclasses, in some regions or with `None` in the default.
    pub fn subscribe_interaction_class(
        &self,
        class: InteractionClassHandle,
        regions: Option<&[RegionHandle]>,
    ) -> Result<()> {
        self.amend_interaction(class, regions, true)
    }

    /// Undoes the call that had these arguments.
    pub fn unsubscribe_interaction_class(
        &self,
        class: InteractionClassHandle,
        regions: Option<&[RegionHandle]>,
    ) -> Result<()> {
        self.amend_interaction(class, regions, false)
    }

    /// Asks for interactions that are directed to its own objects of a class, or `universally` to all
    /// that it knows.
    pub fn subscribe_directed(
        &self,
        class: ObjectClassHandle,
        interactions: &[InteractionClassHandle],
        universally: bool,
    ) -> Result<()> {
        self.subscribe(|Federate { fom, subscriptions, .. }| {
            subscriptions
                .directed
                .extend(fom.directed(class, interactions)?.into_iter().map(|it| (it, universally)));
            Ok(())
        })
    }

    /// Undoes that for some, or with `None` for all.
    pub fn unsubscribe_directed(
        &self,
        class: ObjectClassHandle,
        interactions: Option<&[InteractionClassHandle]>,
    ) -> Result<()> {
        self.subscribe(|Federate { fom, subscriptions, .. }| {
            let pairs = fom.directed(class, interactions.unwrap_or_default())?;
            subscriptions
                .directed
                .retain(|it, _| it.0 != class.0 || interactions.is_some() && !pairs.contains(it));
            Ok(())
        })
    }
}
