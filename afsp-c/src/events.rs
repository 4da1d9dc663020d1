//! Receiving.

use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr;
use std::time::UNIX_EPOCH;

use afsp::{Class, Cutoff, Departure, Event, MemberId};

use crate::arguments::{given, limit};
use crate::descriptor;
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
/// Nobody else wants this object, which has a state. Its updates are kept back.
pub const AFSP_EVENT_OBJECT_UNWANTED: c_int = 8;
/// Somebody may want it again, and is sent its latest value.
pub const AFSP_EVENT_OBJECT_WANTED: c_int = 9;
/// A reliable message of `member` will not come. With a sequence of 0, some are gone of which
/// nothing is known.
pub const AFSP_EVENT_MISSED: c_int = 10;
/// `member`, a sender of reliable messages or of states, has fallen silent.
pub const AFSP_EVENT_SENDER_LOST: c_int = 11;
/// `member`, a receiver, has been cut off because it has fallen silent.
pub const AFSP_EVENT_RECEIVER_LOST: c_int = 12;
/// It has been cut off because it is too slow.
pub const AFSP_EVENT_RECEIVER_SLOW: c_int = 13;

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
/// Datagrams that were dropped, because 64 MiB of events were waiting or the socket was full.
pub const AFSP_COUNTER_OVERRUN: c_int = 3;
/// Updates that had no AFSP_EVENT_ENTERED, because too many objects were in scope.
pub const AFSP_COUNTER_UNTRACKED: c_int = 4;
/// Heartbeats, and reliable or state-consistent datagrams, that the operating system would not send;
/// and any datagram while no distributor could be reached.
pub const AFSP_COUNTER_UNSENT: c_int = 5;
/// Wanted reliable or state-consistent datagrams that did not arrive at first.
pub const AFSP_COUNTER_LOST: c_int = 6;
/// Requests for repair that this member has sent.
pub const AFSP_COUNTER_REQUESTS: c_int = 7;
/// Repairs that it has sent.
pub const AFSP_COUNTER_REPAIRS: c_int = 8;
/// Each AFSP_EVENT_MISSED.
pub const AFSP_COUNTER_MISSED: c_int = 9;
/// Receivers that it has cut off.
pub const AFSP_COUNTER_CUT_OFF: c_int = 10;
/// Each AFSP_EVENT_SENDER_LOST.
pub const AFSP_COUNTER_SENDERS_LOST: c_int = 11;
/// The times that repairs have had to wait, because too many were asked for.
pub const AFSP_COUNTER_THROTTLED: c_int = 12;
/// Datagrams that were best effort only because the key does not allow the control class.
pub const AFSP_COUNTER_DEGRADED: c_int = 13;
/// Messages that were kept back, because nobody wanted them.
pub const AFSP_COUNTER_WITHHELD: c_int = 14;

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
    /// The sender, or the receiver that has been cut off.
    pub member: u32,
    /// 1 if the message was directed to this member.
    pub is_directed: c_int,
    /// Its place among all of its sender's messages, from 1.
    pub sequence: u64,
    /// The sequence of its object's state, if that has one. It is its own if it is that state.
    pub state: u64,
    /// When it was sent, by the sender's clock, in microseconds since 1970.
    pub time_us: u64,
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
    member: u32,
    is_directed: c_int,
    sequence: u64,
    state: u64,
    time_us: u64,
    position: Vec<f64>,
    payload: Vec<u8>,
    source: CString,
    text: CString,
}

impl From<Event> for Fields {
    fn from(event: Event) -> Self {
        let of = |kind, Class(class_id), object| Self { kind, class_id, object, ..Self::default() };
        let about = |kind, MemberId(member)| Self { kind, member, ..Self::default() };
        match event {
            Event::Message(it) => Self {
                is_late: it.is_late.into(),
                member: it.sender.0,
                is_directed: it.is_directed.into(),
                sequence: it.sequence,
                state: it.state.unwrap_or(0),
                time_us: (it.time.and_then(|time| time.duration_since(UNIX_EPOCH).ok()))
                    .map_or(0, |time| time.as_micros() as u64),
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
            Event::ObjectUnwanted(object) => of(AFSP_EVENT_OBJECT_UNWANTED, Class(0), object.0),
            Event::ObjectWanted(object) => of(AFSP_EVENT_OBJECT_WANTED, Class(0), object.0),
            Event::Missed(missed) => {
                let (Class(class_id), object, sequence) =
                    missed.message.unwrap_or((Class(0), None, 0));
                let object = object.map_or(0, |id| id.0);
                Self { class_id, object, sequence, ..about(AFSP_EVENT_MISSED, missed.sender) }
            }
            Event::SenderLost(sender) => about(AFSP_EVENT_SENDER_LOST, sender),
            Event::ReceiverLost(receiver, Cutoff::Slow) => {
                about(AFSP_EVENT_RECEIVER_SLOW, receiver)
            }
            Event::ReceiverLost(receiver, _) => about(AFSP_EVENT_RECEIVER_LOST, receiver),
            _ => Self::default(),
        }
    }
}

fn hand_over(fields: Fields) -> *mut afsp_event {
    let Fields { position, payload, source, text, .. } = fields;
    let view = afsp_event {
        kind: fields.kind,
        class_id: fields.class_id,
        object: fields.object,
        departure: fields.departure,
        is_late: fields.is_late,
        member: fields.member,
        is_directed: fields.is_directed,
        sequence: fields.sequence,
        state: fields.state,
        time_us: fields.time_us,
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
    let descriptor = member.map(|member| &member.descriptor);
    with(member, |member| {
        let event = given(event, "event")?;
        let silence = || Failure { code: AFSP_ERROR_TIMED_OUT, text: "no event has come".into() };
        let received = member.recv_timeout(limit(timeout_ms));
        descriptor.into_iter().for_each(descriptor::update);
        *event = hand_over(received?.ok_or_else(silence)?.into());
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
            AFSP_COUNTER_LOST => counters.lost,
            AFSP_COUNTER_REQUESTS => counters.requests,
            AFSP_COUNTER_REPAIRS => counters.repairs,
            AFSP_COUNTER_MISSED => counters.missed,
            AFSP_COUNTER_CUT_OFF => counters.cut_off,
            AFSP_COUNTER_SENDERS_LOST => counters.senders_lost,
            AFSP_COUNTER_THROTTLED => counters.throttled,
            AFSP_COUNTER_DEGRADED => counters.degraded,
            AFSP_COUNTER_WITHHELD => counters.withheld,
            other => return Err(invalid(format!("there is no counter {other}"))),
        });
        Ok(())
    })
}
