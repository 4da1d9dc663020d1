//! Access to a frame's bytes, the same for XDP and TC. Every bounds check is here.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::programs::{TcContext, XdpContext};
use bytemuck::Pod;
use router_common::opaque;

/// The verifier allows no packet offset beyond this.
const MAX_OFFSET: u64 = 0xffff - 64;

/// An Ethernet frame.
pub trait Frame: EbpfContext {
    /// Its length in bytes.
    fn size(&self) -> u32;

    /// The value at `offset`, if the frame is long enough.
    fn read<T: Pod>(&self, offset: u32) -> Option<T>;
}

impl Frame for XdpContext {
    /// Counts the first buffer alone, so a frame in several looks cut off and is left to TC.
    #[inline(always)]
    fn size(&self) -> u32 {
        (self.data_end() - self.data()) as u32
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        // SAFETY: `locate` checked the bounds, and any bytes make a `Pod`.
        Some(unsafe { locate::<T>(self.data(), self.data_end(), offset)?.read_unaligned() })
    }
}

impl Frame for TcContext {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.len()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        if let Some(linear) = locate::<T>(self.data(), self.data_end(), offset) {
            // SAFETY: `locate` checked the bounds, and any bytes make a `Pod`.
            return Some(unsafe { linear.read_unaligned() });
        }
        let mut value = T::zeroed();
        let to = (&raw mut value).cast::<c_void>();
        // SAFETY: `to` has room for a `T`; the helper checks the frame's bounds.
        let status =
            unsafe { bpf_skb_load_bytes(self.as_ptr(), offset, to, size_of::<T>() as u32) };
        (status == 0).then_some(value)
    }
}

/// Overwrites bytes of an XDP frame.
#[inline(always)]
pub fn write<T: Pod>(context: &XdpContext, offset: u32, value: T) -> Option<()> {
    // SAFETY: `locate` checked the bounds.
    unsafe { locate::<T>(context.data(), context.data_end(), offset)?.write_unaligned(value) };
    Some(())
}

#[inline(always)]
fn locate<T>(data: usize, end: usize, offset: u32) -> Option<*mut T> {
    let offset = opaque(offset.into());
    if offset > MAX_OFFSET {
        return None;
    }
    let start = data + offset as usize;
    (start + size_of::<T>() <= end).then_some(start as *mut T)
}
