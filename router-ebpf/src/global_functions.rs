//! Arguments and results of global functions.
//!
//! The verifier checks a global function once, and any other for each path that leads to it. But it
//! assumes nothing of the arguments or the result, so they must be tested again.

use router_common::opaque;

/// Tests a pointer argument for null, in a way that the compiler cannot remove.
///
/// # Safety
///
/// The caller of the global function must have passed a reference.
#[inline(always)]
pub unsafe fn non_null<'a, T>(pointer: *const T) -> Option<&'a T> {
    // SAFETY: as required.
    unsafe { (opaque(pointer as u64) as *const T).as_ref() }
}

/// Tests a result, in a way that the compiler cannot remove.
#[inline(always)]
pub fn is_nonzero(result: u32) -> bool {
    opaque(result.into()) != 0
}
