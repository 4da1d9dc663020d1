//! Memory that the daemon writes while the kernel reads it.

#![allow(unsafe_code, reason = "the map layer: memory shared with the kernel")]

use core::cell::UnsafeCell;

/// Eight aligned bytes of a memory-mapped BPF map.
///
/// It works as an atomic. BPF has no acquiring load before Linux 6.15, so reads are volatile, which
/// keeps the compiler from reordering or repeating them.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(UnsafeCell<u64>);

// SAFETY: every access is one aligned load or store.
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

    /// Reads its `n`th part of type `T`, the least significant first. That takes no shift or mask.
    #[inline(always)]
    pub fn part<T: bytemuck::Pod + Into<u64>>(&self, n: usize) -> u64 {
        // SAFETY: the part is within the word, and the target is little-endian.
        unsafe { self.0.get().cast::<T>().add(n % (8 / size_of::<T>())).read_volatile().into() }
    }

    /// Writes the word.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        // SAFETY: the pointer comes from a live reference.
        unsafe { self.0.get().write_volatile(value) }
    }
}

/// Other than 0 where the processor may reorder reads. Elsewhere the verifier removes the barrier.
#[cfg(target_arch = "bpf")]
#[unsafe(no_mangle)]
static REORDERS_READS: u64 = 0;

/// Orders the reads of words before it against those after it.
#[derive(Debug, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct ReadBarrier(u64);

impl ReadBarrier {
    /// BPF has no barrier instruction, but an atomic exchange is fully ordered.
    #[inline(always)]
    pub fn pass(&mut self) {
        #[cfg(target_arch = "bpf")]
        // SAFETY: both pointers come from live references.
        unsafe {
            if (&raw const REORDERS_READS).read_volatile() != 0 {
                let (address, value) = (&raw mut self.0, 0u64);
                core::arch::asm!("{0} = xchg_64({1} + 0, {0})", inout(reg) value => _, in(reg) address, options(nostack));
            }
        }
        // In user space, every read of a word acquires.
        let _ = self.0;
    }
}

#[cfg(not(target_arch = "bpf"))]
impl Word {
    /// Reads the word.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.atomic().load(core::sync::atomic::Ordering::Acquire)
    }

    /// Reads its `n`th part of type `T`, the least significant first.
    #[inline(always)]
    pub fn part<T: bytemuck::Pod + Into<u64>>(&self, n: usize) -> u64 {
        let bits = 8 * size_of::<T>();
        self.get() >> (n * bits) & u64::MAX >> (64 - bits)
    }

    /// Writes the word, after every write that came before it.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.atomic().store(value, core::sync::atomic::Ordering::Release);
    }

    /// Adds one, after every write that came before it. Several threads may.
    pub fn increment(&self) {
        self.atomic().fetch_add(1, core::sync::atomic::Ordering::Release);
    }

    /// Writes the word if it differs. Any write takes its cache line from every forwarding core.
    pub fn update(&self, value: u64) {
        if self.get() != value {
            self.set(value);
        }
    }

    /// Reads a word that holds a set of ports.
    #[inline(always)]
    pub fn ports(&self) -> crate::PortSet {
        crate::PortSet(self.get())
    }

    /// Writes a word that holds a set of ports.
    #[inline(always)]
    pub fn set_ports(&self, ports: crate::PortSet) {
        self.set(ports.0);
    }

    #[inline(always)]
    fn atomic(&self) -> &core::sync::atomic::AtomicU64 {
        // SAFETY: the cell is aligned, outlives the reference, and is only accessed atomically.
        unsafe { core::sync::atomic::AtomicU64::from_ptr(self.0.get()) }
    }
}
