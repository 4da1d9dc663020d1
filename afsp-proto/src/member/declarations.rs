//! Publishing, subscribing and regions: the calls that change what routers are told.

use std::time::Instant;

use interest::Hyperbox;

use super::error::Error;
use super::regions::{RegionId, Regions};
use super::{Class, Extent, Member, Transport};
use crate::delta::Delta;
use crate::host::Host;
use crate::require;

/// What a change of subscriptions or publications acts on.
pub struct Context<'a> {
    /// The time.
    pub now: Instant,
    /// It tells the routers.
    pub host: &'a mut Host,
    /// It is in the group while anything is subscribed to.
    pub transport: &'a dyn Transport,
}

impl Member {
    /// Declares that this member sends a class.
    pub fn publish(&mut self, class: Class, mut context: Context) -> Result<(), Error> {
        let bounds = self.content.class(class)?;
        if !self.publications.has(class) {
            let others = self.publications.boxes().map(|(_, bounds)| bounds);
            self.advertise(others.chain([bounds.clone()]).collect(), context.host)?;
            self.publications.insert(class, bounds);
            self.subscribe_to_control(&mut context);
        }
        Ok(())
    }

    /// Undoes [`Self::publish`].
    pub fn unpublish(&mut self, class: Class, mut context: Context) -> Result<(), Error> {
        require!(self.publications.has(class), "class {} is not published", class.0);
        let stays = |other| other != class && self.publications.has(other);
        if let Some((object, of)) =
            self.objects.iter().find(|&(_, of)| !stays(of) && !stays(Class::ANY))
        {
            let message = format!("object {} of class {} must be removed first", object.0, of.0);
            return Err(Error::Invalid(message));
        }
        let others = self.publications.boxes().filter(|(other, _)| *other != class);
        self.advertise(others.map(|(_, bounds)| bounds).collect(), context.host)?;
        self.publications.remove(class);
        self.subscribe_to_control(&mut context);
        Ok(())
    }

    /// False only while the routers know of nobody else who wants any of a published class.
    pub fn is_wanted(&self, class: Class) -> bool {
        self.publications.is_wanted(class)
    }

    /// Makes a region.
    pub fn create_region(&mut self, extent: Extent) -> Result<RegionId, Error> {
        self.regions.create(self.content.boxes(extent)?)
    }

    /// Moves or resizes a region.
    pub fn modify_region(
        &mut self,
        region: RegionId,
        extent: Extent,
        context: Context,
    ) -> Result<(), Error> {
        let extent = self.content.boxes(extent)?;
        self.resubscribe(context, |regions, signal| regions.modify(region, extent, signal))
    }

    /// Deletes a region, and the subscriptions in it.
    pub fn delete_region(&mut self, region: RegionId, context: Context) -> Result<(), Error> {
        self.resubscribe(context, |regions, signal| regions.delete(region, signal))
    }

    /// Asks for a class in a region, or with `None` everywhere.
    pub fn subscribe(
        &mut self,
        class: Class,
        region: Option<RegionId>,
        context: Context,
    ) -> Result<(), Error> {
        let class = (class, self.content.class(class)?);
        self.resubscribe(context, |regions, signal| regions.subscribe(class, region, signal))
    }

    /// Undoes the [`Self::subscribe`] that had these arguments.
    pub fn unsubscribe(
        &mut self,
        class: Class,
        region: Option<RegionId>,
        context: Context,
    ) -> Result<(), Error> {
        self.resubscribe(context, |regions, signal| regions.unsubscribe(class, region, signal))
    }

    fn resubscribe(
        &mut self,
        mut context: Context,
        change: impl FnOnce(
            &mut Regions,
            &mut dyn FnMut(&Delta) -> Result<(), Error>,
        ) -> Result<Vec<Hyperbox>, Error>,
    ) -> Result<(), Error> {
        let (now, was_empty) = (context.now, self.regions.is_empty());
        let outcome = change(&mut self.regions, &mut |Delta { added, removed }| {
            context.transport.join().map_err(Error::Io)?;
            context.host.amend(&self.channel, added.iter().cloned(), removed.iter().cloned())?;
            self.receiver.resubscribe(added.iter().cloned(), !removed.is_empty());
            Ok(())
        });
        self.follow_subscriptions(was_empty, &mut context);

        let (gone, Self { regions, scope, queue, .. }) = (outcome?, self);
        if !gone.is_empty() {
            // A few boxes are quicker to test than the index is to search.
            let was_in_one = |point: &_| gone.len() > 8 || gone.iter().any(|it| it.contains(point));
            scope.narrow(now, |point| was_in_one(point) && !regions.wants(point), queue);
        }
        Ok(())
    }
}
