//! Sending.

use std::ffi::{c_int, c_void};
use std::time::Duration;

use afsp::{Class, Delivery, ObjectId, Outgoing};

use crate::arguments::array;
use crate::member::{afsp_member, with};
use crate::outcome::invalid;

/// In place of an object: the message is an interaction.
pub const AFSP_NO_OBJECT: u64 = 0;
/// The message is sent once. `interval_ms` must be 0.
pub const AFSP_BEST_EFFORT: c_int = 0;
/// The update is repeated every `interval_ms`, from 1 to 65000, until the object's next.
pub const AFSP_MINIMUM_RATE: c_int = 1;

/// Sends an update or an interaction of a published class, in the space `objects`. The position is
/// up to six coordinates: x, y, z, u, v, w. An array may be NULL if its size is 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_send(
    member: Option<&afsp_member>,
    class_id: u32,
    object: u64,
    position: *const f64,
    coordinates: usize,
    payload: *const c_void,
    payload_size: usize,
    delivery: c_int,
    interval_ms: u32,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        let position = unsafe { array(position, coordinates, "position")? };
        // SAFETY: the same.
        let payload = unsafe { array(payload.cast(), payload_size, "payload")? };
        let delivery = match delivery {
            AFSP_BEST_EFFORT if interval_ms == 0 => Delivery::BestEffort,
            AFSP_BEST_EFFORT => return Err(invalid("best effort has no interval; pass 0")),
            AFSP_MINIMUM_RATE => Delivery::MinimumRate(Duration::from_millis(interval_ms.into())),
            other => return Err(invalid(format!("there is no kind of delivery {other}"))),
        };
        let message = match object {
            AFSP_NO_OBJECT => Outgoing::interaction(Class(class_id), payload),
            _ => Outgoing::update(Class(class_id), ObjectId(object), payload),
        };
        Ok(member.send(message.at(position).delivery(delivery))?)
    })
}

/// Ends an object of this member, and tells those who have it in scope.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_remove(member: Option<&afsp_member>, object: u64) -> c_int {
    with(member, |member| Ok(member.remove(ObjectId(object))?))
}

/// Sends a payload as it is, in a space other than `objects`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_send_datagram(
    member: Option<&afsp_member>,
    payload: *const c_void,
    payload_size: usize,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        Ok(member.send_datagram(unsafe { array(payload.cast(), payload_size, "payload")? })?)
    })
}
