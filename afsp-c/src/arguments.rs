//! Checking what C passes in.

use std::ffi::{CStr, c_char, c_int};
use std::time::Duration;

use crate::outcome::{Failure, invalid};

pub fn given<T>(pointer: Option<T>, name: &str) -> Result<T, Failure> {
    pointer.ok_or_else(|| invalid(format!("`{name}` is NULL")))
}

/// `pointer` must be NULL, or a string that lasts for `'a`.
pub unsafe fn string<'a>(pointer: *const c_char, name: &str) -> Result<&'a str, Failure> {
    given((!pointer.is_null()).then_some(()), name)?;
    // SAFETY: it is not NULL, and the caller vouches for the rest.
    let text = unsafe { CStr::from_ptr(pointer) };
    text.to_str().map_err(|_| invalid(format!("`{name}` is not UTF-8")))
}

/// `pointer` must be NULL, or `count` items that last for `'a`.
pub unsafe fn array<'a, T>(
    pointer: *const T,
    count: usize,
    name: &str,
) -> Result<&'a [T], Failure> {
    if count == 0 {
        return Ok(&[]);
    }
    given((!pointer.is_null()).then_some(()), name)?;
    // As when a negative number is passed for the count.
    if count > isize::MAX as usize / size_of::<T>() {
        return Err(invalid(format!("`{name}` cannot have {count} items")));
    }
    // SAFETY: it is not NULL, its size is possible, and the caller vouches for the rest.
    Ok(unsafe { std::slice::from_raw_parts(pointer, count) })
}

/// A negative number is no limit.
pub fn limit(milliseconds: c_int) -> Duration {
    u64::try_from(milliseconds).map_or(Duration::MAX, Duration::from_millis)
}
