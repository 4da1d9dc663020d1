//! Publishing, subscribing and regions: the calls that change what routers are told.

use std::time::Instant;

use afsp_proto::member::{self as proto, Context};

use super::{Member, lock};
use crate::{Class, Error, Extent, RegionId};

/// None of these waits. [`Member::in_force`] tells when the routers have caught up.
impl Member {
    /// Declares that this member sends a class. It counts as wanted until [`Event::Unwanted`].
    ///
    /// [`Event::Unwanted`]: crate::Event::Unwanted
    pub fn publish(&self, class: Class) -> Result<(), Error> {
        self.declare(|member, context| member.publish(class, context.host))
    }

    /// Undoes [`Self::publish`]. The class's objects must have been removed.
    pub fn unpublish(&self, class: Class) -> Result<(), Error> {
        self.declare(|member, context| member.unpublish(class, context.host))
    }

    /// False only while the routers know of nobody else who wants any of a published class.
    pub fn is_wanted(&self, class: Class) -> bool {
        lock(&self.shared.state).member.is_wanted(class)
    }

    /// Makes a region, which has no effect until a class is subscribed to in it.
    pub fn create_region(&self, extent: impl Into<Extent>) -> Result<RegionId, Error> {
        let extent = extent.into();
        self.shared.open()?.member.create_region(extent)
    }

    /// Moves or resizes a region. What both extents hold is delivered without a break.
    pub fn modify_region(&self, region: RegionId, extent: impl Into<Extent>) -> Result<(), Error> {
        let extent = extent.into();
        self.declare(|member, context| member.modify_region(region, extent, context))
    }

    /// Deletes a region, and the subscriptions in it.
    pub fn delete_region(&self, region: RegionId) -> Result<(), Error> {
        self.declare(|member, context| member.delete_region(region, context))
    }

    /// Asks for a class in a region, or with `None` everywhere. Subscriptions add up, and what
    /// several match is received once.
    pub fn subscribe(
        &self,
        class: Class,
        region: impl Into<Option<RegionId>>,
    ) -> Result<(), Error> {
        let region = region.into();
        self.declare(|member, context| member.subscribe(class, region, context))
    }

    /// Undoes the [`Self::subscribe`] that had these arguments.
    pub fn unsubscribe(
        &self,
        class: Class,
        region: impl Into<Option<RegionId>>,
    ) -> Result<(), Error> {
        let region = region.into();
        self.declare(|member, context| member.unsubscribe(class, region, context))
    }

    /// The worker hears of the change to the host, and so wakes those who wait for events.
    fn declare(
        &self,
        change: impl FnOnce(&mut proto::Member, Context) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut state, transport) = (self.shared.open()?, &self.shared.sockets);
        self.shared.signalling.change(|host| {
            change(&mut state.member, Context { now: Instant::now(), host, transport })
        })
    }
}
