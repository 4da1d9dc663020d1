//! Making glibc give memory back to the kernel.
//!
//! It keeps what a thread has freed for that thread's later use. The loader frees tens of
//! megabytes, and each reload may run it on another thread.

#![allow(unsafe_code, reason = "nix wraps neither call")]

#[cfg(target_env = "gnu")]
use nix::libc;

/// Fixes the sizes from which blocks go back at once. Else they rise to the largest yet freed.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set two numbers, and no other thread has started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Gives back the free pages between the small blocks that are in use.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
