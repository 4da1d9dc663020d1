//! Receiving.

use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr;

use afsp::{Class, Departure, Event};

use crate::arguments::{given, limit};
use crate::member::{afsp_member, with};
use crate::outcome::{AFSP_ERROR_TIMED_OUT, Failure, c_string, invalid};

/// An update or an interaction.
pub const AFSP_EVENT_MESSAGE: c_int = 1;
/// A datagram of a space other than `objects`. It has only a payload and a source.
pub const AFSP_EVENT_DATAGRAM: c_int = 2;
/// An object has come into scope. Its update is next.
pub const AFSP_EVENT_ENTERED: c_int = 3;
/// An object has gone out of scope.
pub const AFSP_EVENT_LEFT: c_int = 4;
/// As far as the routers know, nobody else wants this published class.
pub const AFSP_EVENT_UNWANTED: c_int = 5;
/// Somebody may want it again.
pub const AFSP_EVENT_WANTED: c_int = 6;
/// A router has refused the latest change. What it had granted before stays.
pub const AFSP_EVENT_REFUSED: c_int = 7;

/// The object moved out of the subscribed regions.
pub const AFSP_LEFT_MOVED: c_int = 1;
/// Its sender removed it, or left the channel.
pub const AFSP_LEFT_REMOVED: c_int = 2;
/// A subscription or a region changed, and none holds it now.
pub const AFSP_LEFT_UNSUBSCRIBED: c_int = 3;
/// Nothing has been heard of it for too long.
pub const AFSP_LEFT_TIMED_OUT: c_int = 4;

/// Datagrams that arrived, but matched no subscription.
pub const AFSP_COUNTER_UNWANTED: c_int = 1;
/// Datagrams with no content header that this release can read.
pub const AFSP_COUNTER_UNREADABLE: c_int = 2;
/// Datagrams that were dropped, because 64 MiB of events were waiting.
pub const AFSP_COUNTER_OVERRUN: c_int = 3;
/// Updates that had no AFSP_EVENT_ENTERED, because too many objects were in scope.
pub const AFSP_COUNTER_UNTRACKED: c_int = 4;
/// Heartbeats that the operating system would not send.
pub const AFSP_COUNTER_UNSENT: c_int = 5;

/// What afsp_receive() gives. A field that does not apply is 0 or empty; none is NULL.
///
/// Only the library makes these. Later releases may add kinds, which are to be ignored, and fields
/// at the end.
#[repr(C)]
pub struct afsp_event {
    /// An AFSP_EVENT_ constant.
    pub kind: c_int,
    pub class_id: u32,
    pub object: u64,
    /// Why the object left: an AFSP_LEFT_ constant.
    pub departure: c_int,
    /// 1 if later news of the object has overtaken this update.
    pub is_late: c_int,
    pub position: *const f64,
    pub coordinates: usize,
    pub payload: *const u8,
    pub payload_size: usize,
    /// The sender's address and port.
    pub source: *const c_char,
    /// The cause of a refusal.
    pub text: *const c_char,
}

/// An event, with the memory that it points into.
#[repr(C)]
struct Owned {
    view: afsp_event,
    position: Vec<f64>,
    payload: Vec<u8>,
    source: CString,
    text: CString,
}

/// What an event comes to in C.
#[derive(Default)]
struct Fields {
    kind: c_int,
    class_id: u32,
    object: u64,
    departure: c_int,
    is_late: c_int,
    position: Vec<f64>,
    payload: Vec<u8>,
    source: CString,
    text: CString,
}

impl From<Event> for Fields {
    fn from(event: Event) -> Self {
        let of = |kind, Class(class_id), object| Self { kind, class_id, object, ..Self::default() };
        match event {
            Event::Message(it) => Self {
                is_late: it.is_late.into(),
                position: it.position,
                payload: it.payload,
                source: c_string(it.source),
                ..of(AFSP_EVENT_MESSAGE, it.class, it.object.map_or(0, |id| id.0))
            },
            Event::Datagram(it) => {
                let (kind, source) = (AFSP_EVENT_DATAGRAM, c_string(it.source));
                Self { kind, source, payload: it.payload, ..Self::default() }
            }
            Event::Entered(class, object) => of(AFSP_EVENT_ENTERED, class, object.0),
            Event::Left(class, object, why) => {
                let departure = match why {
                    Departure::Moved => AFSP_LEFT_MOVED,
                    Departure::Removed => AFSP_LEFT_REMOVED,
                    Departure::Unsubscribed => AFSP_LEFT_UNSUBSCRIBED,
                    Departure::TimedOut => AFSP_LEFT_TIMED_OUT,
                    _ => 0,
                };
                Self { departure, ..of(AFSP_EVENT_LEFT, class, object.0) }
            }
            Event::Unwanted(class) => of(AFSP_EVENT_UNWANTED, class, 0),
            Event::Wanted(class) => of(AFSP_EVENT_WANTED, class, 0),
            Event::Refused(refusal) => {
                Self { kind: AFSP_EVENT_REFUSED, text: c_string(refusal), ..Self::default() }
            }
            _ => Self::default(),
        }
    }
}

fn hand_over(fields: Fields) -> *mut afsp_event {
    let Fields { kind, class_id, object, departure, is_late, position, payload, source, text } =
        fields;
    let view = afsp_event {
        kind,
        class_id,
        object,
        departure,
        is_late,
        position: position.as_ptr(),
        coordinates: position.len(),
        payload: payload.as_ptr(),
        payload_size: payload.len(),
        source: ptr::null(),
        text: ptr::null(),
    };
    // A string's address is taken only once it has stopped moving, as it is a `Box`.
    let owned = Box::leak(Box::new(Owned { view, position, payload, source, text }));
    (owned.view.source, owned.view.text) = (owned.source.as_ptr(), owned.text.as_ptr());
    ptr::from_mut(owned).cast()
}

/// Waits for the next event, and sets *event, to NULL on a failure. A time-out of 0 polls, and a
/// negative one never ends. A member never hears itself.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_receive(
    member: Option<&afsp_member>,
    timeout_ms: c_int,
    event: Option<&mut MaybeUninit<*mut afsp_event>>,
) -> c_int {
    let event = event.map(|event| event.write(ptr::null_mut()));
    with(member, |member| {
        let event = given(event, "event")?;
        let silence = || Failure { code: AFSP_ERROR_TIMED_OUT, text: "no event has come".into() };
        *event = hand_over(member.recv_timeout(limit(timeout_ms))?.ok_or_else(silence)?.into());
        Ok(())
    })
}

/// Frees an event and all that it points to. It may outlive its member. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_event_free(event: *mut afsp_event) {
    if !event.is_null() {
        // SAFETY: it came from `hand_over`, and is the first field of an `Owned`.
        drop(unsafe { Box::from_raw(event.cast::<Owned>()) });
    }
}

/// Sets *value to the count of an AFSP_COUNTER_ constant, since the member joined.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_counter(
    member: Option<&afsp_member>,
    counter: c_int,
    value: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    with(member, |member| {
        let counters = member.counters();
        given(value, "value")?.write(match counter {
            AFSP_COUNTER_UNWANTED => counters.unwanted,
            AFSP_COUNTER_UNREADABLE => counters.unreadable,
            AFSP_COUNTER_OVERRUN => counters.overrun,
            AFSP_COUNTER_UNTRACKED => counters.untracked,
            AFSP_COUNTER_UNSENT => counters.unsent,
            other => return Err(invalid(format!("there is no counter {other}"))),
        });
        Ok(())
    })
}
