//! Publishing, subscribing and regions: the calls that change what routers are told.

use std::time::Instant;

use afsp_proto::member::{self as proto, Context};

use super::{Member, Shared, lock};
use crate::{Class, Error, Extent, MemberId, ObjectId, RegionId};

/// None of these waits. [`Member::in_force`] tells when the routers have caught up.
impl Member {
    /// Declares that this member sends a class. It counts as wanted until [`Event::Unwanted`].
    ///
    /// [`Event::Unwanted`]: crate::Event::Unwanted
    pub fn publish(&self, class: Class) -> Result<(), Error> {
        self.declare(|member, context| member.publish(class, context))
    }

    /// Undoes [`Self::publish`]. The class's objects must have been removed.
    pub fn unpublish(&self, class: Class) -> Result<(), Error> {
        self.declare(|member, context| member.unpublish(class, context))
    }

    /// False only while the routers know of nobody else who wants any of a published class.
    pub fn is_wanted(&self, class: Class) -> bool {
        lock(&self.shared.state).member.is_wanted(class)
    }

    /// The same for one of this member's objects, where it is now. Unless any has a state, the
    /// routers are asked only from the first call on.
    pub fn is_object_wanted(&self, object: ObjectId) -> bool {
        self.shared.call(|member| Ok(member.is_object_wanted(object))).unwrap_or(true)
    }

    /// Says whether the reliable messages of a sender, or with `None` of all, are repaired, as they
    /// are at first. If not, they are best effort, and never hold their sender back.
    pub fn set_reliable(
        &self,
        sender: impl Into<Option<MemberId>>,
        is_reliable: bool,
    ) -> Result<(), Error> {
        let sender = sender.into();
        self.declare(|member, context| {
            member.set_reliable(context.now, sender, is_reliable, context.transport);
            Ok(())
        })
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
        let Shared { carrier: transport, signalling, rescheduled, .. } = &*self.shared;
        let mut state = self.shared.open()?;
        if state.member.has_streams() {
            rescheduled.notify_one();
        }
        signalling.change(|host| {
            change(&mut state.member, Context { now: Instant::now(), host, transport })
        })
    }
}
