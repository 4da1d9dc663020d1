//! Making glibc give large blocks back to the kernel.
//!
//! Once it has freed a large block, glibc keeps others of that size for each thread's own use. The
//! loader frees tens of megabytes, and each reload runs it on another thread.

#![allow(unsafe_code, reason = "nix does not wrap mallopt")]

pub fn tune() {
    #[cfg(target_env = "gnu")]
    {
        use nix::libc::{M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};

        // SAFETY: these only set two numbers, and no other thread has started.
        unsafe {
            mallopt(M_MMAP_THRESHOLD, 1 << 20);
            mallopt(M_TRIM_THRESHOLD, 2 << 20);
        }
    }
}
