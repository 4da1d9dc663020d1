//! Sending.

use std::ffi::{c_int, c_void};
use std::time::Duration;

use afsp::{Class, Delivery, MemberId, ObjectId, Outgoing};

use crate::arguments::{array, limit};
use crate::member::{afsp_member, with};
use crate::outcome::{AFSP_ERROR_TIMED_OUT, Failure, invalid};

/// In place of an object: the message is an interaction.
pub const AFSP_NO_OBJECT: u64 = 0;
/// The message is sent once. `interval_ms` must be 0.
pub const AFSP_BEST_EFFORT: c_int = 0;
/// The update is repeated every `interval_ms`, from 1 to 65000, until the object's next.
pub const AFSP_MINIMUM_RATE: c_int = 1;
/// The update is the object's state. Each subscriber comes to hold the latest, and the latest
/// best-effort update after it. `interval_ms` must be 0.
pub const AFSP_STATE_CONSISTENT: c_int = 2;
/// Each subscriber gets the message once and in order, or AFSP_EVENT_MISSED. It is repaired for
/// `interval_ms`, or with 0 for as long as that takes. The call waits while receivers are behind.
pub const AFSP_RELIABLE: c_int = 3;

fn within(message: Outgoing, deadline_ms: u32) -> Outgoing {
    match deadline_ms {
        0 => message,
        _ => message.deadline(Duration::from_millis(deadline_ms.into())),
    }
}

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
            AFSP_STATE_CONSISTENT if interval_ms == 0 => Delivery::StateConsistent,
            AFSP_STATE_CONSISTENT => return Err(invalid("a state has no interval; pass 0")),
            AFSP_RELIABLE => Delivery::Reliable,
            AFSP_MINIMUM_RATE => Delivery::MinimumRate(Duration::from_millis(interval_ms.into())),
            other => return Err(invalid(format!("there is no kind of delivery {other}"))),
        };
        let message = match object {
            AFSP_NO_OBJECT => Outgoing::interaction(Class(class_id), payload),
            _ => Outgoing::update(Class(class_id), ObjectId(object), payload),
        };
        let deadline_ms = if delivery == Delivery::Reliable { interval_ms } else { 0 };
        Ok(member.send(within(message.at(position).delivery(delivery), deadline_ms))?)
    })
}

/// Sends an interaction with AFSP_RELIABLE to one member, whatever that subscribes to.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_send_to(
    member: Option<&afsp_member>,
    receiver: u32,
    class_id: u32,
    payload: *const c_void,
    payload_size: usize,
    deadline_ms: u32,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        let payload = unsafe { array(payload.cast(), payload_size, "payload")? };
        let message = Outgoing::interaction(Class(class_id), payload).to(MemberId(receiver));
        Ok(member.send(within(message, deadline_ms))?)
    })
}

/// Waits until every known receiver has all reliable messages, or has been cut off. A negative
/// time-out never ends.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_flush(member: Option<&afsp_member>, timeout_ms: c_int) -> c_int {
    with(member, |member| {
        let text = "some reliable messages are not yet acknowledged".into();
        let is_done = member.flush(limit(timeout_ms))?;
        is_done.then_some(()).ok_or(Failure { code: AFSP_ERROR_TIMED_OUT, text })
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
