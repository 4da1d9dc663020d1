//! A host's frames, which C reads in place.

use std::ffi::c_int;
use std::mem::{MaybeUninit, offset_of};
use std::ptr;

use afsp_pool::{Entity, EntityId, Event, Frame};

use crate::arguments::{given, limit};
use crate::host::{afsp_entity_id, afsp_host};
use crate::outcome::{AFSP_ERROR_TIMED_OUT, Failure, guard};

/// A PDU that passes the option `events`.
pub const AFSP_FRAME_PDU: c_int = 1;
/// An entity has come within the proximity of an own entity.
pub const AFSP_FRAME_PROXIMITY: c_int = 2;
/// An entity has come within the radius of an own entity.
pub const AFSP_FRAME_COLLISION: c_int = 3;

/// Another simulator's entity, at the time of a frame.
#[repr(C)]
pub struct afsp_entity {
    pub id: afsp_entity_id,
    /// In the host's coordinates: x, y, z; latitude, longitude, height; easting, northing, height;
    /// or east, north, up.
    pub position: [f64; 3],
    /// Heading, pitch and roll in radians; in geocentric coordinates, psi, theta and phi.
    pub orientation: [f32; 3],
    /// The UTM zone, or 61 for UPS; negative in the south. In other coordinates it is 0.
    pub zone: i32,
    /// Bit n is set while it is within the proximity of own entity n.
    pub near_own: u32,
    /// The same for its radius.
    pub touching_own: u32,
    pub appearance: u32,
    /// The eight bytes of the PDU.
    pub entity_type: [u8; 8],
    /// Padded with zeros. One of 11 characters has none.
    pub marking: [u8; 11],
    pub force: u8,
}

macro_rules! assert_same_layout {
    ($($ours:ident = $theirs:ident),*) => {
        const _: () = assert!(size_of::<afsp_entity>() == size_of::<Entity>()
            $(&& offset_of!(afsp_entity, $ours) == offset_of!(Entity, $theirs))*);
    };
}
assert_same_layout!(
    position = position,
    orientation = orientation,
    zone = zone,
    near_own = near,
    touching_own = touching,
    appearance = appearance,
    entity_type = entity_type,
    marking = marking,
    force = force
);

/// Something that has happened once.
#[repr(C)]
pub struct afsp_frame_event {
    /// An AFSP_FRAME_ constant. Skip those that you do not know.
    pub kind: c_int,
    /// For a proximity or a collision: the entity, and the own entity's place in its list.
    pub entity: afsp_entity_id,
    pub own: usize,
    /// For a PDU: its bytes.
    pub pdu: *const u8,
    pub length: usize,
}

/// One frame's picture, and what has happened since the last that was taken.
#[repr(C)]
pub struct afsp_frame {
    /// It counts from 1. A host that is slow to take frames skips some.
    pub number: u64,
    /// Those in range, in no order.
    pub entities: *const afsp_entity,
    pub entity_count: usize,
    pub events: *const afsp_frame_event,
    pub event_count: usize,
    /// How many entities in range are left out, since a worker is overloaded.
    pub shed: usize,
    /// If 0, a worker is late or dead, and its entities are where they last were.
    pub is_complete: c_int,
}

/// What C is given, and after it what that points into.
#[repr(C)]
struct Held(afsp_frame, Frame, Vec<afsp_frame_event>);

/// Sets *frame to the latest frame, or if that has been taken, waits for the next. A negative time
/// is no limit. On a failure, such as AFSP_ERROR_TIMED_OUT, *frame is NULL.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_host_frame(
    host: Option<&afsp_host>,
    timeout_ms: c_int,
    frame: Option<&mut MaybeUninit<*mut afsp_frame>>,
) -> c_int {
    guard(|| {
        let out = given(frame, "frame")?.write(ptr::null_mut());
        let late = || Failure { code: AFSP_ERROR_TIMED_OUT, text: "no frame has come".into() };
        let frame = given(host, "host")?.0.frame(limit(timeout_ms))?.ok_or_else(late)?;
        let events = Vec::from_iter(frame.events.iter().filter_map(event));
        let view = afsp_frame {
            number: frame.number,
            entities: frame.entities.as_ptr().cast(),
            entity_count: frame.entities.len(),
            events: events.as_ptr(),
            event_count: events.len(),
            shed: frame.shed,
            is_complete: frame.is_complete.into(),
        };
        *out = Box::into_raw(Box::new(Held(view, frame, events))).cast();
        Ok(())
    })
}

fn event(event: &Event) -> Option<afsp_frame_event> {
    let (kind, id, own, pdu) = match event {
        Event::Pdu(pdu) => (AFSP_FRAME_PDU, EntityId::default(), 0, &pdu[..]),
        Event::Proximity(id, own) => (AFSP_FRAME_PROXIMITY, *id, *own, &[][..]),
        Event::Collision(id, own) => (AFSP_FRAME_COLLISION, *id, *own, &[][..]),
        _ => return None,
    };
    let EntityId { exercise, site, application, entity } = id;
    let entity = afsp_entity_id { exercise, site, application, entity };
    Some(afsp_frame_event { kind, entity, own, pdu: pdu.as_ptr(), length: pdu.len() })
}

/// Frees a frame, with all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_frame_free(frame: *mut afsp_frame) {
    if !frame.is_null() {
        // SAFETY: by the crate's contract it came from `afsp_host_frame`, as the start of a `Held`.
        drop(unsafe { Box::from_raw(frame.cast::<Held>()) });
    }
}
