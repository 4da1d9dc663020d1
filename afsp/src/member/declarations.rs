//! Publishing, subscribing and regions: the calls that routers must hear of.

use std::time::Instant;

use interest::Hyperbox;

use super::error::{Error, require};
use super::regions::{RegionId, Regions};
use super::state::State;
use super::{Class, Extent, Member, Shared, lock};
use crate::delta::Delta;

/// None of these waits. [`Member::in_force`] tells when the routers have caught up.
impl Member {
    /// Declares that this member sends a class. It counts as wanted until [`Event::Unwanted`].
    ///
    /// [`Event::Unwanted`]: crate::Event::Unwanted
    pub fn publish(&self, class: Class) -> Result<(), Error> {
        let (bounds, mut state) = (self.shared.content.class(class)?, self.shared.open()?);
        if !state.publications.has(class) {
            let others = state.publications.boxes().map(|(_, bounds)| bounds);
            self.shared.supply(others.chain([bounds.clone()]))?;
            state.publications.insert(class, bounds);
        }
        Ok(())
    }

    /// Undoes [`Self::publish`]. The class's objects must have been removed.
    pub fn unpublish(&self, class: Class) -> Result<(), Error> {
        let mut state = self.shared.open()?;
        require!(state.publications.has(class), "class {} is not published", class.0);
        let stays = |other| other != class && state.publications.has(other);
        if let Some((object, of)) =
            state.objects.iter().find(|&(_, of)| !stays(of) && !stays(Class::ANY))
        {
            let message = format!("object {} of class {} must be removed first", object.0, of.0);
            return Err(Error::Invalid(message));
        }
        let others = state.publications.boxes().filter(|(other, _)| *other != class);
        self.shared.supply(others.map(|(_, bounds)| bounds))?;
        state.publications.remove(class);
        self.shared.settle(&state);
        Ok(())
    }

    /// False only while the routers know of nobody else who wants any of a published class.
    pub fn is_wanted(&self, class: Class) -> bool {
        lock(&self.shared.state).publications.is_wanted(class)
    }

    /// Makes a region, which has no effect until a class is subscribed to in it.
    pub fn create_region(&self, extent: impl Into<Extent>) -> Result<RegionId, Error> {
        let extent = self.shared.content.boxes(extent.into())?;
        self.shared.open()?.regions.create(extent)
    }

    /// Moves or resizes a region. What both extents hold is delivered without a break.
    pub fn modify_region(&self, region: RegionId, extent: impl Into<Extent>) -> Result<(), Error> {
        let extent = self.shared.content.boxes(extent.into())?;
        self.resubscribe(|regions, tell| regions.modify(region, extent, tell))
    }

    /// Deletes a region, and the subscriptions in it.
    pub fn delete_region(&self, region: RegionId) -> Result<(), Error> {
        self.resubscribe(|regions, tell| regions.delete(region, tell))
    }

    /// Asks for a class in a region, or with `None` everywhere. Subscriptions add up, and what
    /// several match is received once.
    pub fn subscribe(
        &self,
        class: Class,
        region: impl Into<Option<RegionId>>,
    ) -> Result<(), Error> {
        let (class, region) = ((class, self.shared.content.class(class)?), region.into());
        self.resubscribe(|regions, tell| regions.subscribe(class, region, tell))
    }

    /// Undoes the [`Self::subscribe`] that had these arguments.
    pub fn unsubscribe(
        &self,
        class: Class,
        region: impl Into<Option<RegionId>>,
    ) -> Result<(), Error> {
        let region = region.into();
        self.resubscribe(|regions, tell| regions.unsubscribe(class, region, tell))
    }

    fn resubscribe(
        &self,
        change: impl FnOnce(
            &mut Regions,
            &dyn Fn(&Delta) -> Result<(), Error>,
        ) -> Result<Vec<Hyperbox>, Error>,
    ) -> Result<(), Error> {
        let mut state = self.shared.open()?;
        let outcome = change(&mut state.regions, &|delta| self.shared.amend(delta));
        self.shared.settle(&state);

        let (gone, State { regions, scope, queue, .. }) = (outcome?, &mut *state);
        if !gone.is_empty() {
            // A few boxes are quicker to test than the index is to search.
            let was_in_one = |point: &_| gone.len() > 8 || gone.iter().any(|it| it.contains(point));
            scope.narrow(Instant::now(), |point| was_in_one(point) && !regions.wants(point), queue);
            self.shared.news.notify_waiters();
        }
        Ok(())
    }
}

impl Shared {
    fn supply(&self, boxes: impl Iterator<Item = Hyperbox>) -> Result<(), Error> {
        Ok(self.signalling.change(|host| host.supply(&self.channel, boxes))?)
    }

    fn amend(&self, Delta { added, removed }: &Delta) -> Result<(), Error> {
        self.sockets.listen(true)?;
        let (added, removed) = (added.iter().cloned(), removed.iter().cloned());
        Ok(self.signalling.change(|host| host.amend(&self.channel, added, removed))?)
    }

    /// Gives up what is no longer needed.
    fn settle(&self, state: &State) {
        if state.regions.wants_nothing() {
            // Leaving cannot fail.
            let _ = self.sockets.listen(false);
        }
        // A subscription to nothing would cancel the joins of other programs on this machine.
        if state.is_idle() {
            self.signalling.change(|host| host.withdraw(self.channel.address));
        }
    }
}
