//! Joining and leaving.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Auth, Error, Keys, Options};

use crate::arguments::{given, string};
use crate::descriptor::Descriptor;
use crate::outcome::{Failure, c_string, guard, invalid};

/// An application's place in one channel.
pub struct afsp_member {
    pub(crate) member: Arc<Member>,
    pub(crate) descriptor: Mutex<Option<Descriptor>>,
}

/// Runs the body of a function on a member.
pub fn with(
    member: Option<&afsp_member>,
    body: impl FnOnce(&Member) -> Result<(), Failure>,
) -> c_int {
    guard(|| body(&given(member, "member")?.member))
}

/// The library's release, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn afsp_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Joins a channel such as "239.1.2.3:3000", and sets *member, to NULL on a failure.
///
/// `options` is a list of these strings that ends with NULL. One of the first two is required.
///
///     key-file=PATH          sign with the first key of this file
///     auth=none              do not sign
///     space=NAME-OR-PATH     the content space; else `objects`
///     interface=NAME         else the one to which the system routes the channel
///     ttl=N                  else 64
///     object-timeout-ms=N    how long an object with no heartbeat stays in scope; else for ever
///     rate=N                 the most bits a second for reliable messages and repairs; else no limit
///     max-datagram=N         longer reliable messages and states go in segments; else 65507
///     distributor=HOST[:PORT]    go through this distributor; give it again for others to try
///     discover-distributor=Q     go through the nearest with this qualifier; if it is empty, any
///     serve=ADDR:PORT            run a distributor there, and go through that
///     qualifier=Q                with `serve`: its label for discovery
///     link=HOST[:PORT]           with `serve`: join it to another or to a router; may be repeated
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_join(
    channel: *const c_char,
    options: *const *const c_char,
    member: Option<&mut MaybeUninit<*mut afsp_member>>,
) -> c_int {
    guard(|| {
        let member = given(member, "member")?.write(ptr::null_mut());
        // SAFETY: the crate's contract.
        let (channel, options) = unsafe { (string(channel, "channel")?, strings(options)?) };
        let joined = Member::join(parse(channel, &options)?)?.into();
        *member = Box::into_raw(Box::new(afsp_member { member: joined, descriptor: None.into() }));
        Ok(())
    })
}

/// `list` must be NULL, or strings up to a NULL.
pub unsafe fn strings<'a>(mut list: *const *const c_char) -> Result<Vec<&'a str>, Failure> {
    let mut found = Vec::new();
    // SAFETY: no item after the NULL is read.
    unsafe {
        while let Some(&item) = list.as_ref().filter(|item| !item.is_null()) {
            found.push(string(item, "options")?);
            list = list.add(1);
        }
    }
    Ok(found)
}

pub fn parse(channel: &str, settings: &[&str]) -> Result<Options, Failure> {
    let address = channel.parse().map_err(|_| {
        invalid(format!("{channel:?} is not a channel such as 239.1.2.3:3000 or [ff15::3]:3000"))
    })?;
    let is_auth = |it: &&&str| it.starts_with("key-file=") || **it == "auth=none";
    let auth = match Vec::from_iter(settings.iter().filter(is_auth))[..] {
        [only] => only.strip_prefix("key-file=").map_or(Ok(Auth::None), load_keys)?,
        _ => return Err(invalid("give one of the options key-file=PATH and auth=none")),
    };
    let qualifier = settings.iter().rev().find_map(|it| it.strip_prefix("qualifier="));
    let serves = settings.iter().any(|it| it.starts_with("serve="));
    let mut others = settings.iter().filter(|setting| !is_auth(setting));
    others.try_fold(Options::new(address, auth), |options, setting| {
        let bad = |error| invalid(format!("the option {setting:?} has a bad number: {error}"));
        Ok(match setting.split_once('=') {
            Some(("space", space)) => options.space(space),
            Some(("interface", name)) => options.interface(name),
            Some(("ttl", ttl)) => options.ttl(ttl.parse().map_err(bad)?),
            Some(("rate", rate)) => options.rate(rate.parse().map_err(bad)?),
            Some(("max-datagram", bytes)) => options.max_datagram(bytes.parse().map_err(bad)?),
            Some(("object-timeout-ms", timeout)) => {
                options.object_timeout(Duration::from_millis(timeout.parse().map_err(bad)?))
            }
            Some(("distributor", address)) => options.distributor(address),
            Some(("discover-distributor", wanted)) => options.discover_distributor(wanted),
            Some(("serve", listen)) => {
                let bad = |_| invalid(format!("{listen:?} is not an address such as 0.0.0.0:1666"));
                options.serve(listen.parse().map_err(bad)?, qualifier.unwrap_or_default())
            }
            Some(("qualifier", _)) if serves => options,
            Some(("qualifier", _)) => {
                return Err(invalid("only a member that serves has a qualifier"));
            }
            Some(("link", address)) => options.link(address),
            _ => return Err(invalid(format!("there is no option {setting:?}"))),
        })
    })
}

fn load_keys(path: &str) -> Result<Auth, Failure> {
    Ok(Auth::Keys(Keys::load(Path::new(path)).map_err(Error::from)?))
}

/// Sets *id to what other members know this one by.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_id(
    member: Option<&afsp_member>,
    id: Option<&mut MaybeUninit<u32>>,
) -> c_int {
    with(member, |member| {
        given(id, "id")?.write(member.id().0);
        Ok(())
    })
}

/// Writes the address and port of the distributor in use into `text`, which has room for `size`
/// bytes; 64 are enough. While there is none, it fails with AFSP_ERROR_SYSTEM, and afsp_error()
/// says why.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_distributor(
    member: Option<&afsp_member>,
    text: *mut c_char,
    size: usize,
) -> c_int {
    with(member, |member| {
        let text = given(NonNull::new(text), "text")?;
        let address = c_string(member.distributor()?);
        let needed = address.count_bytes() + 1;
        if size < needed {
            return Err(invalid(format!("`size` is {size}, and the address needs {needed}")));
        }
        // SAFETY: by the crate's contract, `text` has room for `size` bytes.
        unsafe { text.as_ptr().copy_from_nonoverlapping(address.as_ptr(), needed) };
        Ok(())
    })
}

/// Changes the keys, without a break if the new first key has the name of the old.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn afsp_set_key_file(
    member: Option<&afsp_member>,
    path: *const c_char,
) -> c_int {
    with(member, |member| {
        // SAFETY: the crate's contract.
        member.try_set_auth(load_keys(unsafe { string(path, "path")? })?)?;
        Ok(())
    })
}

/// Removes the member's objects and says goodbye to the routers. Calls that wait in other threads
/// end with AFSP_ERROR_CLOSED. The member must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_leave(member: Option<&afsp_member>) -> c_int {
    with(member, |member| {
        member.leave();
        Ok(())
    })
}

/// Leaves, if that has not been done, and frees a member that no thread is using. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_free(member: Option<Box<afsp_member>>) {
    guard(|| {
        drop(member);
        Ok(())
    });
}
