//! Access to a frame's bytes, the same for XDP and TC. Every bounds check is here.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::programs::{TcContext, XdpContext};
use bytemuck::Pod;
use router_common::opaque;

/// The verifier allows no packet offset beyond this.
const MAX_OFFSET: u64 = 0xffff - 64;

/// A frame. On an interface with no link header, that is just an IP packet.
pub trait Frame: EbpfContext {
    /// Its length in bytes.
    fn size(&self) -> u32;

    /// The value at `offset`, if the frame is long enough.
    fn read<T: Pod>(&self, offset: u32) -> Option<T>;

    /// The addresses between which its first buffer lies.
    fn buffer(&self) -> (usize, usize);

    /// Overwrites bytes in the first buffer.
    #[inline(always)]
    fn write<T: Pod>(&self, offset: u32, value: T) -> Option<()> {
        // SAFETY: `locate` checked the bounds.
        unsafe { locate::<T>(self.buffer(), offset)?.write_unaligned(value) };
        Some(())
    }
}

impl Frame for XdpContext {
    #[inline(always)]
    fn buffer(&self) -> (usize, usize) {
        (self.data(), self.data_end())
    }

    /// Counts the first buffer alone, so a frame in several looks cut off and is left to TC.
    #[inline(always)]
    fn size(&self) -> u32 {
        (self.data_end() - self.data()) as u32
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        // SAFETY: `locate` checked the bounds, and any bytes make a `Pod`.
        Some(unsafe { locate::<T>(self.buffer(), offset)?.read_unaligned() })
    }
}

impl Frame for TcContext {
    #[inline(always)]
    fn buffer(&self) -> (usize, usize) {
        (self.data(), self.data_end())
    }

    #[inline(always)]
    fn size(&self) -> u32 {
        self.len()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        if let Some(linear) = locate::<T>(self.buffer(), offset) {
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

/// What the kernel knows of a TC frame, apart from its bytes.
pub trait Skb {
    fn fields(&self) -> &__sk_buff;

    fn set_tc_index(&self, index: u32);

    /// Whether it came with a VLAN's tag. Id 0 gives only a priority.
    #[inline(always)]
    fn is_of_vlan(&self) -> bool {
        self.fields().vlan_present != 0 && self.fields().vlan_tci & 0xfff != 0
    }
}

impl Skb for TcContext {
    #[inline(always)]
    fn fields(&self) -> &__sk_buff {
        // SAFETY: the context is the kernel's, and callers read one field at once.
        unsafe { &*self.skb.skb }
    }

    #[inline(always)]
    fn set_tc_index(&self, index: u32) {
        // SAFETY: the context is the kernel's, and TC programs may write this field.
        unsafe { (*self.skb.skb).tc_index = index }
    }
}

#[inline(always)]
fn locate<T>((data, end): (usize, usize), offset: u32) -> Option<*mut T> {
    let offset = opaque(offset.into());
    if offset > MAX_OFFSET {
        return None;
    }
    let start = data + offset as usize;
    (start + size_of::<T>() <= end).then_some(start as *mut T)
}
