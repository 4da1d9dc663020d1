//! Publishing, subscribing and regions.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

use afsp::{Class, Extent, MemberId, ObjectId, RegionId};

use crate::arguments::{array, given, limit, string};
use crate::member::{afsp_member, with};
use crate::outcome::{Failure, invalid};

/// Every class, for publishing and subscribing.
pub const AFSP_ANY_CLASS: u32 = 0xffff_ffff;
/// In place of a region: the whole space.
pub const AFSP_EVERYWHERE: u64 = 0;
/// In place of a sender: every one.
pub const AFSP_ALL_SENDERS: i64 = -1;

const _: () = assert!(AFSP_ANY_CLASS == Class::ANY.0);

/// The values of one dimension from `low` to `high`, both included. Either may be infinite.
#[repr(C)]
pub struct afsp_range {
    pub dimension: *const c_char,
    pub low: f64,
    pub high: f64,
}

/// `ranges` must be NULL or `count` ranges, each with NULL or a string.
unsafe fn extent(ranges: *const afsp_range, count: usize) -> Result<Extent, Failure> {
    // SAFETY: the caller vouches for both.
    let ranges = unsafe {
        let read = |it: &afsp_range| Ok((string(it.dimension, "dimension")?, it.low..=it.high));
        array(ranges, count, "ranges")?.iter().map(read).collect::<Result<Vec<_>, Failure>>()
    };
    Ok(Extent::ranges(ranges?))
}

fn place(region: u64) -> Option<RegionId> {
    (region != AFSP_EVERYWHERE).then_some(RegionId(region))
}

/// Declares that this member sends a class. It counts as wanted until AFSP_EVENT_UNWANTED.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_publish(member: Option<&afsp_member>, class_id: u32) -> c_int {
    with(member, |member| Ok(member.publish(Class(class_id))?))
}

/// Undoes afsp_publish(). The class's objects must have been removed.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_unpublish(member: Option<&afsp_member>, class_id: u32) -> c_int {
    with(member, |member| Ok(member.unpublish(Class(class_id))?))
}

/// 0 while the routers know of nobody else who wants a published class; else 1, or an error.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_is_wanted(member: Option<&afsp_member>, class_id: u32) -> c_int {
    let mut is_wanted = false;
    let code = with(member, |member| {
        is_wanted = member.is_wanted(Class(class_id));
        Ok(())
    });
    if is_wanted { 1 } else { code }
}

/// Makes a region from a filter, such as "x in 0..100 or y > 5", and sets *region.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_create_region(
    member: Option<&afsp_member>,
    filter: *const c_char,
    region: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        let filter = unsafe { string(filter, "filter")? };
        given(region, "region")?.write(member.create_region(filter)?.0);
        Ok(())
    })
}

/// The same for one box, given as a range for each of some dimensions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_create_region_ranges(
    member: Option<&afsp_member>,
    ranges: *const afsp_range,
    count: usize,
    region: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        let extent = unsafe { extent(ranges, count)? };
        given(region, "region")?.write(member.create_region(extent)?.0);
        Ok(())
    })
}

/// Moves or resizes a region. What both extents hold is delivered without a break.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_modify_region(
    member: Option<&afsp_member>,
    region: u64,
    filter: *const c_char,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        Ok(member.modify_region(RegionId(region), unsafe { string(filter, "filter")? })?)
    })
}

/// The same with ranges.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_modify_region_ranges(
    member: Option<&afsp_member>,
    region: u64,
    ranges: *const afsp_range,
    count: usize,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        Ok(member.modify_region(RegionId(region), unsafe { extent(ranges, count)? })?)
    })
}

/// Deletes a region, and the subscriptions in it.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_delete_region(member: Option<&afsp_member>, region: u64) -> c_int {
    with(member, |member| Ok(member.delete_region(RegionId(region))?))
}

/// Asks for a class in a region. Subscriptions add up, and what several match is received once.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_subscribe(
    member: Option<&afsp_member>,
    class_id: u32,
    region: u64,
) -> c_int {
    with(member, |member| Ok(member.subscribe(Class(class_id), place(region))?))
}

/// Undoes the afsp_subscribe() that had these arguments.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_unsubscribe(
    member: Option<&afsp_member>,
    class_id: u32,
    region: u64,
) -> c_int {
    with(member, |member| Ok(member.unsubscribe(Class(class_id), place(region))?))
}

/// Waits until every router has all the subscriptions and publications so far. A time-out of 0
/// polls, and a negative one never ends.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_in_force(member: Option<&afsp_member>, timeout_ms: c_int) -> c_int {
    with(member, |member| Ok(member.in_force(limit(timeout_ms))?))
}

/// Sets *wanted to 0 while the routers know of nobody else who wants one of this member's objects
/// where it is, and otherwise to 1.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_is_object_wanted(
    member: Option<&afsp_member>,
    object: u64,
    wanted: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    with(member, |member| {
        given(wanted, "wanted")?.write(member.is_object_wanted(ObjectId(object)).into());
        Ok(())
    })
}

/// With 0, takes the reliable messages of a sender, or of AFSP_ALL_SENDERS, as best effort. With 1,
/// has them repaired again.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_set_reliable(
    member: Option<&afsp_member>,
    sender: i64,
    reliable: c_int,
) -> c_int {
    with(member, |member| {
        let id = (sender != AFSP_ALL_SENDERS).then(|| sender.try_into().map(MemberId)).transpose();
        let id = id.map_err(|_| invalid(format!("{sender} is no member's id")))?;
        Ok(member.set_reliable(id, reliable != 0)?)
    })
}
