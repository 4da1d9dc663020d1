//! The host of a receiver pool: starting it, and giving it own entities.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::str::FromStr;
use std::time::Duration;

use afsp_pool::{EntityId, Host, Options, Own, POOL_CHANNEL};

use crate::arguments::{array, given, string};
use crate::member::{parse, strings};
use crate::outcome::{Failure, c_string, guard, invalid};

/// One simulator's picture of a DIS exercise. docs/guide/pool.md is its manual.
pub struct afsp_host(pub(crate) Host);

/// An entity's id, with its exercise.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct afsp_entity_id {
    pub exercise: u16,
    pub site: u16,
    pub application: u16,
    pub entity: u16,
}

/// One of the host's own entities.
#[repr(C)]
pub struct afsp_own {
    /// The entity that has this id is left out of the picture.
    pub id: afsp_entity_id,
    /// Geocentric, in metres. See afsp_geocentric().
    pub position: [f64; 3],
    /// Geocentric, in metres a second. It serves to find collisions between two frames.
    pub velocity: [f64; 3],
    /// Another entity collides with it when their positions come closer than so many metres.
    pub radius: f64,
    /// The same for proximity.
    pub proximity: f64,
}

/// Joins the exercise on a channel, and sets *host, to NULL on a failure.
///
/// `options` are those of afsp_join(), and these. Without `pool`, the host has an embedded worker.
///
///     pool=NAME              have this pool's workers make the picture
///     pool-channel=ADDR:PORT where they talk; else 239.255.15.17:15166
///     where=FILTER           which PDUs count; else all
///     events=FILTER          which of those are events; else warfare, collisions and management
///     frame-rate=N           frames a second; else 30
///     coordinates=NAME       geocentric, utm or local:LATITUDE,LONGITUDE,HEIGHT; else geodetic
///     smoothing-ms=N         for an embedded worker, as are the next three; else 500
///     timeout-ms=N           how long a moving entity stays unheard; else 12000
///     parked-timeout-ms=N    the same for one that is not moving; else 144000
///     max-shown=N            shed the furthest entities past so many
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_host_start(
    channel: *const c_char,
    options: *const *const c_char,
    host: Option<&mut MaybeUninit<*mut afsp_host>>,
) -> c_int {
    guard(|| {
        let host = given(host, "host")?.write(ptr::null_mut());
        // SAFETY: the crate's contract.
        let (channel, options) = unsafe { (string(channel, "channel")?, strings(options)?) };
        *host = Box::into_raw(Box::new(afsp_host(Host::start(host_options(channel, options)?)?)));
        Ok(())
    })
}

fn host_options(channel: &str, mut settings: Vec<&str>) -> Result<Options, Failure> {
    let names = [
        "pool=",
        "pool-channel=",
        "where=",
        "events=",
        "frame-rate=",
        "coordinates=",
        "max-shown=",
        "smoothing-ms=",
        "timeout-ms=",
        "parked-timeout-ms=",
    ];
    let [pool, pool_channel, filter, events, rate, coordinates, max_shown, times @ ..] =
        names.map(|name| settings.extract_if(.., |it| it.starts_with(name)).last());
    let mut options = Options::new(parse(channel, &settings)?);
    let pool_channel = value(pool_channel)?.unwrap_or(POOL_CHANNEL).to_string();
    if let Some(name) = value::<String>(pool)? {
        options = options.pool(name, parse(&pool_channel, &settings)?);
    }
    options = value::<String>(filter)?.into_iter().fold(options, Options::filter);
    options = value::<String>(events)?.into_iter().fold(options, Options::events);
    options = value(rate)?.into_iter().fold(options, Options::rate);
    options = value(coordinates)?.into_iter().fold(options, Options::coordinates);
    options = value(max_shown)?.into_iter().fold(options, Options::max_shown);
    let setters = [Options::smoothing, Options::timeout, Options::parked_timeout];
    times.into_iter().zip(setters).try_fold(options, |options, (setting, set)| {
        Ok(value(setting)?.map(Duration::from_millis).into_iter().fold(options, set))
    })
}

fn value<T: FromStr<Err: std::fmt::Display>>(setting: Option<&str>) -> Result<Option<T>, Failure> {
    let Some((name, text)) = setting.and_then(|it| it.split_once('=')) else { return Ok(None) };
    text.parse().map(Some).map_err(|error| invalid(format!("the option `{name}` is bad: {error}")))
}

/// From the next frame that begins, the picture has the entities within `range` metres of any of
/// `own`, of which there are at most 32. With none, as at first, it has all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_host_set_own(
    host: Option<&afsp_host>,
    own: *const afsp_own,
    count: usize,
    range: f64,
) -> c_int {
    guard(|| {
        // SAFETY: the crate's contract.
        let own = unsafe { array(own, count, "own")? }.iter();
        let own = own.map(|&afsp_own { id, position, velocity, radius, proximity }| {
            let afsp_entity_id { exercise, site, application, entity } = id;
            let id = EntityId { exercise, site, application, entity };
            Own { id, position, velocity, radius, proximity }
        });
        Ok(given(host, "host")?.0.set_own(&Vec::from_iter(own), range)?)
    })
}

/// Sets position[0] to position[2] to earth-centred x, y and z, from degrees and metres above the
/// WGS 84 ellipsoid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_geocentric(
    latitude: f64,
    longitude: f64,
    height: f64,
    position: *mut f64,
) -> c_int {
    guard(|| {
        let position = given(NonNull::new(position), "position")?.cast();
        // SAFETY: by the crate's contract, there is room for three.
        unsafe { position.write(afsp_pool::geocentric(latitude, longitude, height)) };
        Ok(())
    })
}

/// Writes why the picture may lack entities into `text`: a line for each reason, or nothing. What
/// does not fit in `size` bytes is cut off.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_host_troubles(
    host: Option<&afsp_host>,
    text: *mut c_char,
    size: usize,
) -> c_int {
    guard(|| {
        let text = given(NonNull::new(text), "text")?;
        let room = size.checked_sub(1).ok_or_else(|| invalid("`size` is 0"))?;
        let lines =
            String::from_iter(given(host, "host")?.0.troubles().into_iter().map(|it| it + "\n"));
        let lines = c_string(&lines[..lines.floor_char_boundary(room)]);
        // SAFETY: by the crate's contract, `text` has room for `size` bytes.
        unsafe { text.as_ptr().copy_from_nonoverlapping(lines.as_ptr(), lines.count_bytes() + 1) };
        Ok(())
    })
}

/// Sets *count to the host's counter of this name, such as "truncated".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_host_counter(
    host: Option<&afsp_host>,
    name: *const c_char,
    count: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    guard(|| {
        // SAFETY: the crate's contract.
        let name = unsafe { string(name, "name")? };
        let found = given(host, "host")?.0.counters().named().find(|it| it.0 == name);
        let (_, found) = found.ok_or_else(|| invalid(format!("there is no counter {name:?}")))?;
        given(count, "count")?.write(found);
        Ok(())
    })
}

/// Leaves the channels, and frees a host that no thread is using. Its frames stay. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_host_free(host: Option<Box<afsp_host>>) {
    guard(|| {
        drop(host);
        Ok(())
    });
}
