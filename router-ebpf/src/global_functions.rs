//! Arguments and results of global functions.
//!
//! The verifier checks such a function once, where it would check any other for each path that
//! leads to it. In return it assumes nothing of what goes in or out, whatever the compiler knows.

use router_common::opaque;

/// An argument, tested for null.
///
/// # Safety
///
/// The caller of the global function must have passed a reference.
#[inline(always)]
pub unsafe fn non_null<'a, T>(pointer: *const T) -> Option<&'a T> {
    // SAFETY: as required.
    unsafe { (opaque(pointer as u64) as *const T).as_ref() }
}

/// Whether a result is other than 0.
#[inline(always)]
pub fn is_nonzero(result: u32) -> bool {
    opaque(result.into()) != 0
}
