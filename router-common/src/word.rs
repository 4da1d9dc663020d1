//! Memory that the daemon writes while the kernel reads it.

#![allow(unsafe_code, reason = "the map layer: memory shared with the kernel")]

use core::cell::UnsafeCell;

/// Eight aligned bytes of a memory-mapped BPF map.
///
/// This is an atomic in all but name. BPF has no acquiring load before Linux 6.15, so reads are
/// volatile, which keeps the compiler from reordering or repeating them.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(UnsafeCell<u64>);

// SAFETY: every access is one aligned 64-bit load or store.
unsafe impl Sync for Word {}
// SAFETY: zero is a valid `u64`.
unsafe impl bytemuck::Zeroable for Word {}

#[cfg(target_arch = "bpf")]
impl Word {
    /// Reads the word.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        // SAFETY: the pointer comes from a live reference.
        unsafe { self.0.get().read_volatile() }
    }

    /// Writes the word.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        // SAFETY: the pointer comes from a live reference.
        unsafe { self.0.get().write_volatile(value) }
    }
}

#[cfg(not(target_arch = "bpf"))]
impl Word {
    /// Reads the word.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.atomic().load(core::sync::atomic::Ordering::Acquire)
    }

    /// Writes the word, after every write that came before it.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.atomic().store(value, core::sync::atomic::Ordering::Release);
    }

    #[inline(always)]
    fn atomic(&self) -> &core::sync::atomic::AtomicU64 {
        // SAFETY: the cell is aligned, outlives the reference, and is only accessed atomically.
        unsafe { core::sync::atomic::AtomicU64::from_ptr(self.0.get()) }
    }
}
