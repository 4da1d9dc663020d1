//! Sending and receiving interactions.

use serde_bytes::Bytes;

use crate::error::require;
use crate::federation::Federate;
use crate::fom::Class;
use crate::network::Network;
use crate::regions::position;
use crate::subscriptions::is_wanted;
use crate::wire::{self, Interaction};
use crate::{
    Callback, Exception, InteractionClassHandle, ObjectHandle, ParameterHandle, Ranges,
    RegionHandle, Result, Rti, Switch,
};

impl Federate {
    fn interaction<'a>(
        &self,
        class: &Class,
        (target, regions): (Option<ObjectHandle>, Vec<Ranges>),
        values: &[(ParameterHandle, &'a [u8])],
        tag: &'a [u8],
    ) -> Result<Interaction<'a>> {
        class.check(values.iter().map(|it| it.0.0), Exception::InteractionParameterNotDefined)?;
        let values =
            values.iter().map(|(parameter, value)| (*parameter, Bytes::new(value))).collect();
        Ok(Interaction { sender: self.handle, target, regions, values, tag: Bytes::new(tag) })
    }

    /// Gives `None` if it is not wanted.
    pub fn receive_interaction(
        &self,
        number: afsp::Class,
        record: &[u8],
        network: &mut Network,
    ) -> Option<()> {
        let sent = self.fom.interactions.numbered(number)?;
        let Interaction { sender, target, regions, values, tag } = wire::decode(record)?;
        let Self { subscriptions, fom, .. } = self;
        let mut lineage = sent.lineage.iter().copied();
        let class = match target {
            None => lineage.find(|class| {
                subscriptions.interactions.get(class).is_some_and(|it| {
                    is_wanted(it, &regions, &self.regions, (fom.interactions.of(*class), fom))
                })
            }),
            Some(target) => {
                let (classes, is_own) = (
                    &fom.objects.of(self.known_class(target).ok()?).lineage,
                    target.owner() == self.handle,
                );
                let is_subscribed = |pair| {
                    subscriptions
                        .directed
                        .get(&pair)
                        .is_some_and(|is_universal| *is_universal || is_own)
                };
                lineage.find(|&class| classes.iter().any(|&of| is_subscribed((of, class))))
            }
        }?;
        let known = &fom.interactions.of(class).fields;
        let values = values
            .into_iter()
            .filter(|it| known.contains_key(&it.0.0))
            .map(|it| (it.0, it.1.to_vec()));
        network.callbacks.push(Callback::Interaction {
            class: InteractionClassHandle(class),
            target,
            values: values.collect(),
            tag: tag.to_vec(),
            transportation: sent.transportation,
            sender,
            regions: if self.is_on(Switch::ConveyRegionDesignatorSets) {
                regions
            } else {
                Vec::new()
            },
        });
        Some(())
    }
}

impl Rti {
    /// Sends an interaction with some regions, or with none in the default region.
    pub fn send_interaction(
        &self,
        class: InteractionClassHandle,
        values: &[(ParameterHandle, &[u8])],
        regions: &[RegionHandle],
        tag: &[u8],
    ) -> Result<()> {
        self.with_federate(|federate, network| {
            let class = federate.fom.interaction_class(class)?;
            let is_published = federate.publications.interactions.contains(&class.handle);
            require!(
                is_published,
                InteractionClassNotPublished,
                "it does not publish `{}`",
                class.name
            );
            federate.regions.check(regions, class, &federate.fom)?;
            let interaction = federate.interaction(
                class,
                (None, federate.regions.all_ranges(regions)),
                values,
                tag,
            )?;
            network.send_record(
                class.number,
                &position(&interaction.regions, class),
                class.transportation,
                &interaction,
            )
        })
    }

    /// Sends one to the owner of an object, and to those who subscribe to it universally.
    pub fn send_directed_interaction(
        &self,
        class: InteractionClassHandle,
        target: ObjectHandle,
        values: &[(ParameterHandle, &[u8])],
        tag: &[u8],
    ) -> Result<()> {
        self.with_federate(|federate, network| {
            let (class, known) = (
                federate.fom.interaction_class(class)?,
                federate.fom.objects.of(federate.known_class(target)?),
            );
            let is_published = known
                .lineage
                .iter()
                .any(|of| federate.publications.directed.contains(&(*of, class.handle)));
            require!(
                is_published,
                InteractionClassNotPublished,
                "it does not direct `{}` to `{}`",
                class.name,
                known.name
            );
            let interaction =
                federate.interaction(class, (Some(target), Vec::new()), values, tag)?;
            network.send_record(
                class.directed_number,
                &[target.owner().0.into()],
                class.transportation,
                &interaction,
            )
        })
    }
}
