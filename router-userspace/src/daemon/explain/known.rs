//! Completing a record with what the router knows of its entity or radio.

use afsp_proto::{ChannelId, Port};
use interest::{Space, SpaceExt};
use router_common::inherit::Role;

use crate::daemon::Daemon;
use crate::records::DecodedRecord;

impl Daemon {
    /// Adds what a record of a packet inherits, or all that is known of the entity that some typed
    /// values name. Gives a remark on that.
    pub(super) fn complete(
        &self,
        channel: ChannelId,
        from: Option<Port>,
        record: &mut DecodedRecord,
    ) -> Option<String> {
        let space = &self.plan.channels[channel.0].space;
        if lacks_position(space, record) {
            assume_state(space, record);
        }
        let layout = layout(space, record);
        let role = layout.map(|layout| &space.format().roles[layout]).filter(|_| space.inherits());
        if role.is_some_and(|role| role.flags & Role::HAS_SHAPE != 0) {
            return Some(
                "Its shape is not tested here. It goes only where that is in or near a filter."
                    .into(),
            );
        }
        let (found, port) = match role.filter(|role| role.flags & Role::INHERITS != 0) {
            Some(role) => self.provided(channel, from, (role, layout?), record),
            None if lacks_position(space, record) => self.last_seen(channel, from, record),
            None => return None,
        }
        .unzip();
        let Some(port) = port else {
            return Some(match role.filter(|role| role.flags & Role::INHERITS != 0) {
                Some(_) => "Its provider is unknown or stale here, so it inherits nothing.".into(),
                None => {
                    "This router does not know where that entity is. Ask the router of its own \
                         LAN, or add lat= and lon=."
                        .into()
                }
            });
        };
        let mut added = Vec::new();
        for (dimension, key) in found.into_iter().flatten() {
            let place = &mut record.keys[usize::from(dimension)];
            if place.is_none() && space.notation(dimension).margin == 0 {
                *place = Some(key);
                added.push(space.dimensions()[usize::from(dimension)].name.as_str());
            }
        }
        space.derive(&mut record.keys);
        let (_, interface) = self.interfaces.names().nth(port.index())?;
        Some(format!("From what was last seen of it on {interface}: {}.", added.join(", ")))
    }

    fn arrivals(&self, from: Option<Port>) -> impl Iterator<Item = Port> {
        self.interfaces
            .names()
            .map(|(port, _)| port)
            .filter(move |it| from.is_none_or(|from| from == *it))
    }

    /// What the kernel's table has for a record of that role and layout.
    fn provided(
        &self,
        channel: ChannelId,
        from: Option<Port>,
        (role, layout): (&Role, usize),
        record: &DecodedRecord,
    ) -> Option<(Vec<(u8, u64)>, Port)> {
        let fields = &self.plan.channels[channel.0].space.format().layouts[layout];
        let parts = role.key.iter().take_while(|field| field.exists());
        let parts = parts.map(|part| fields.iter().position(|field| field == part));
        let parts: Vec<_> = parts.collect::<Option<_>>()?;
        // People leave out the exercise, which comes first.
        let first = record.keys[parts[0]].map_or(0..=u8::MAX.into(), |key| key..=key);
        let rest: Vec<_> = parts[1..].iter().map(|&n| record.keys[n]).collect::<Option<_>>()?;
        let state = (channel, self.dataplane.channel(channel));
        self.arrivals(from).find_map(|port| {
            first.clone().find_map(|first| {
                let key = [&[first], &rest[..]].concat();
                let values = self.dataplane.providers.peek(state, port, (role, &key));
                (!values.is_empty()).then_some((values, port))
            })
        })
    }

    fn last_seen(
        &self,
        channel: ChannelId,
        from: Option<Port>,
        record: &DecodedRecord,
    ) -> Option<(Vec<(u8, u64)>, Port)> {
        let space = &self.plan.channels[channel.0].space;
        let position = space.entities()?.position[0];
        let mut roles = space.format().roles.iter().zip(space.record_types()).zip(0..);
        let inheritor = roles
            .find(|((_, layout), _)| space.inherits() && layout.inherited >> position & 1 != 0);
        let provided =
            inheritor.and_then(|((role, _), n)| self.provided(channel, from, (role, n), record));
        provided.or_else(|| {
            self.arrivals(from).find_map(|port| {
                let keys = self.follower.site(channel, port)?.keys_of(&record.keys)?;
                let known = (0..).zip(keys).filter_map(|(number, key)| Some((number, key?)));
                Some((known.collect(), port))
            })
        })
    }
}

/// The layout of a record that has a type.
fn layout(space: &Space, record: &DecodedRecord) -> Option<usize> {
    let key = record.keys[usize::from(space.discriminator()?)]?;
    Some(space.record_types().iter().position(|layout| layout.keys.contains(&key)).unwrap_or(0))
}

/// Gives a record that has no type that of an entity's state.
fn assume_state(space: &Space, record: &mut DecodedRecord) -> Option<()> {
    let layout = space.entities()?.locators.iter().position(|locator| locator.series != 0)?;
    let key = *space.record_types()[layout].keys.first()?;
    record.keys[usize::from(space.discriminator()?)].get_or_insert(key);
    Some(())
}

/// Whether typed values name an entity whose updates are meant, but do not say where it is.
pub fn lacks_position(space: &Space, record: &DecodedRecord) -> bool {
    let Some(entities) = space.entities().filter(|_| record.extent.is_none()) else { return false };
    let has = |dimension: &u8| record.keys[usize::from(*dimension)].is_some();
    entities.identity.last().is_some_and(has)
        && !entities.position.iter().any(has)
        && layout(space, record).is_none_or(|layout| entities.locators[layout].series != 0)
}
