//! What the kernel programs and user space share: the layout of the maps, the walk over a
//! datagram's records, and the index lookup.
//!
//! This code runs under the BPF verifier, so it cannot panic, every loop has a constant bound,
//! and indices are masked into range where other code would assert.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod admission;
pub mod axis;
pub mod counters;
pub mod field;
pub mod follow;
pub mod format;
pub mod gateway;
pub mod geodetic;
pub mod grid;
mod ids;
pub mod index;
pub mod inherit;
pub mod lookup;
pub mod maps;
pub mod search;
pub mod walk;
mod word;

pub use ids::{ChannelId, Port, PortSet};
pub use word::Word;

/// Interfaces on one router.
pub const MAX_PORTS: usize = 64;
/// Channels on one router.
pub const MAX_CHANNELS: usize = 256;
/// Dimensions in one content space.
pub const MAX_DIMENSIONS: usize = 32;
/// Those that are read from one record, and those of one box that the index tests.
pub const MAX_FIELDS: usize = 16;
/// Record layouts in one content space, counting the one for unlisted records.
pub const MAX_LAYOUTS: usize = 32;
/// Records read in one datagram. A longer one goes to every interested port.
pub const MAX_RECORDS: u32 = 64;

/// The position of the lowest set bit of `bits`, which must not be zero.
#[inline(always)]
pub fn lowest_bit(bits: u64) -> usize {
    // The mask shows the verifier that the result can index 64 elements.
    opaque(u64::from(bits.trailing_zeros())) as usize & 63
}

/// Takes the lowest dimension out of a set of them, which must not be empty.
#[inline(always)]
pub fn take_dimension(dimensions: &mut u64) -> usize {
    let lowest = opaque(u64::from((*dimensions as u32).trailing_zeros()));
    *dimensions &= dimensions.wrapping_sub(1);
    lowest as usize % MAX_DIMENSIONS
}

/// One round of a hash.
#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

/// The positions of the set bits of `bits`, the lowest first.
pub fn set_bits(bits: u64) -> impl Iterator<Item = usize> {
    let rests = core::iter::successors(Some(bits), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

/// Makes the optimiser reload from memory. Paths that meet here then carry nothing in registers,
/// and the verifier can take them for one.
#[inline(always)]
pub fn compiler_barrier() {
    #[cfg(target_arch = "bpf")]
    #[allow(unsafe_code, reason = "the BPF layer: it has no fence")]
    // SAFETY: it does nothing. With no instruction at all, the line numbers would be invalid.
    unsafe {
        core::arch::asm!("goto +0", options(nostack));
    }
}

/// Hides a value from the optimiser, which otherwise removes masks that it can prove redundant
/// and the verifier cannot.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    #[allow(unsafe_code, reason = "the BPF layer: a barrier that costs no trip through the stack")]
    let value = {
        let mut value = value;
        // SAFETY: it does nothing. With no instruction at all, the line numbers would be invalid.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack, pure)) };
        value
    };
    value
}
