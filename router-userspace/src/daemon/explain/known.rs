//! Completing a record with what the router knows of its entity or radio.

use afsp_proto::{ChannelId, Port};
use interest::{RecordType, Space, SpaceExt};
use router_common::inherit::Role;

use crate::daemon::Daemon;
use crate::records::{DecodedRecord, layout, layout_with};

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
        // With no type it would pass for a shot or any other record that is wanted from afar.
        if lacks_position(space, record) || record.extent.is_none() && has_position(space, record) {
            assume_state(space, record);
        }
        let with = |flag| layout_with(space, &record.keys, flag);
        let found = match (with(Role::HAS_SHAPE), with(Role::INHERITS)) {
            (Some(_), _) if has_position(space, record) => Err(
                "Its position is the first point of its shape, so it also goes to the regions near that.",
            ),
            (Some(_), _) => Err(
                "Its shape is missing, too large or of an unknown kind, so it has no position.",
            ),
            (_, Some(layout)) => (self.provided(channel, from, layout, record))
                .ok_or("Its provider is unknown or stale here, so it inherits nothing."),
            _ if lacks_position(space, record) => self.last_seen(channel, from, record).ok_or(
                "This router does not know where that entity is. Ask the router of its own LAN, or add lat= and lon=.",
            ),
            _ => return None,
        };
        let (found, port) = match found {
            Ok(found) => found,
            Err(remark) => return Some(remark.into()),
        };
        let mut added = Vec::new();
        for (dimension, key) in found {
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

    /// What the kernel's table has for a record of that layout.
    fn provided(
        &self,
        channel: ChannelId,
        from: Option<Port>,
        layout: usize,
        record: &DecodedRecord,
    ) -> Option<(Vec<(u8, u64)>, Port)> {
        let format = self.plan.channels[channel.0].space.format();
        let (fields, key) = (&format.layouts[layout], &format.roles[layout].key);
        // People leave out the exercise, which comes first.
        let first = fields.iter().position(|field| *field == key[0])?;
        let mut keys = record.keys.clone();
        self.arrivals(from).find_map(|port| {
            record.keys[first].map_or(0..=u8::MAX.into(), |key| key..=key).find_map(|key| {
                keys[first] = Some(key);
                let mut found = self.dataplane.inherited((channel, port), layout, &keys)?;
                found.push((first as u8, key));
                Some((found, port))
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
        let inherits_it = |it: &RecordType| space.inherits() && it.inherited >> position & 1 != 0;
        let inheritor = space.record_types().iter().position(inherits_it);
        let provided = inheritor.and_then(|layout| self.provided(channel, from, layout, record));
        provided.or_else(|| {
            self.arrivals(from).find_map(|port| {
                let keys = self.follower.site(channel, port)?.keys_of(&record.keys)?;
                let known = (0..).zip(keys).filter_map(|(number, key)| Some((number, key?)));
                Some((known.collect(), port))
            })
        })
    }
}

fn has_position(space: &Space, record: &DecodedRecord) -> bool {
    space.geocentric().is_some_and(|[x, ..]| record.keys[usize::from(x)].is_some())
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
        && layout(space, &record.keys).is_none_or(|layout| entities.locators[layout].series != 0)
}
