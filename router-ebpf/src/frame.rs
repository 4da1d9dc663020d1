//! Access to a frame's bytes, the same for XDP and TC. Every bounds check is here.

use core::ffi::c_void;
use core::mem::{MaybeUninit, offset_of};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::programs::{TcContext, XdpContext};
use bytemuck::Pod;
use router_common::field::Payload;
use router_common::opaque;

/// The verifier allows no packet offset beyond this.
const MAX_OFFSET: u64 = 0xffff - 64;

/// The bytes of a frame. On an interface with no link header, that is just an IP packet.
pub trait Bytes {
    /// Their number.
    fn size(&self) -> u32;

    /// The value at `offset`, if there are enough.
    fn read<T: Pod>(&self, offset: u32) -> Option<T>;
}

/// The addresses between which a frame's first buffer lies.
#[derive(Clone, Copy)]
pub struct Buffer(usize, usize);

/// The same, for offsets that are constants. The verifier needs no limit on those.
#[derive(Clone, Copy)]
pub struct Headers(Buffer);

/// A frame with its context.
pub trait Frame: Bytes + EbpfContext {
    fn buffer(&self) -> Buffer;

    #[inline(always)]
    fn headers(&self) -> Headers {
        Headers(self.buffer())
    }

    /// Overwrites bytes in the first buffer.
    #[inline(always)]
    fn write<T: Pod>(&self, offset: u32, value: T) -> Option<()> {
        self.headers().write(limit(offset)?, value)
    }
}

/// Shows the verifier that an offset is small enough.
#[inline(always)]
fn limit(offset: u32) -> Option<usize> {
    let offset = opaque(offset.into());
    (offset <= MAX_OFFSET).then_some(offset as usize)
}

impl Buffer {
    /// Reads `data` and `data_end`, which follows it. They are declared as `u32`, and the compiler
    /// would be free to hold them in 32 bits.
    #[inline(always)]
    fn of<const DATA: usize>(context: &impl EbpfContext) -> Self {
        #[cfg(target_arch = "bpf")]
        // SAFETY: the context is the kernel's, and has those fields.
        unsafe {
            let (data, end);
            core::arch::asm!(
                "{data} = *(u32 *)({context} + {at})",
                "{end} = *(u32 *)({context} + {next})",
                context = in(reg) context.as_ptr(),
                at = const DATA,
                next = const DATA + 4,
                data = out(reg) data,
                end = lateout(reg) end,
                options(nostack, pure, readonly),
            );
            Self(data, end)
        }
        #[cfg(not(target_arch = "bpf"))]
        unreachable!("{:p} is a context only in the kernel", context.as_ptr())
    }

    #[inline(always)]
    fn locate<T>(self, offset: usize) -> Option<*mut T> {
        let start = self.0 + offset;
        (start + size_of::<T>() <= self.1).then_some(start as *mut T)
    }

    #[inline(always)]
    fn load<T: Pod>(self, offset: usize) -> Option<T> {
        // SAFETY: `locate` checked the bounds, and any bytes make a `Pod`.
        Some(unsafe { self.locate::<T>(offset)?.read_unaligned() })
    }
}

impl Bytes for Buffer {
    #[inline(always)]
    fn size(&self) -> u32 {
        (self.1 - self.0) as u32
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.load(limit(offset)?)
    }
}

impl Headers {
    #[inline(always)]
    pub fn write<T: Pod>(self, offset: usize, value: T) -> Option<()> {
        // SAFETY: `locate` checked the bounds.
        unsafe { self.0.locate::<T>(offset)?.write_unaligned(value) };
        Some(())
    }
}

impl Bytes for Headers {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.0.size()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.0.load(offset as usize)
    }
}

impl Frame for XdpContext {
    #[inline(always)]
    fn buffer(&self) -> Buffer {
        Buffer::of::<{ offset_of!(xdp_md, data) }>(self)
    }
}

/// It has the first buffer alone, so a frame in several looks cut off and is left to TC.
impl Bytes for XdpContext {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.buffer().size()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.buffer().read(offset)
    }
}

impl Frame for TcContext {
    #[inline(always)]
    fn buffer(&self) -> Buffer {
        Buffer::of::<{ offset_of!(__sk_buff, data) }>(self)
    }
}

impl Bytes for TcContext {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.len()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        if let Some(value) = self.buffer().read(offset) {
            return Some(value);
        }
        let mut value = MaybeUninit::<T>::uninit();
        let to = value.as_mut_ptr().cast::<c_void>();
        // SAFETY: `to` has room for a `T`; the helper checks the frame's bounds.
        let status =
            unsafe { bpf_skb_load_bytes(self.as_ptr(), offset, to, size_of::<T>() as u32) };
        // SAFETY: the helper has filled it, and any bytes make a `Pod`.
        (status == 0).then(|| unsafe { value.assume_init() })
    }
}

/// The payload of `size` bytes at `start`.
pub struct UdpPayload<'a, F> {
    frame: &'a F,
    start: u32,
    size: u32,
}

impl<'a, F> UdpPayload<'a, F> {
    #[inline(always)]
    pub fn new(frame: &'a F, start: u32, size: u32) -> Self {
        Self { frame, start, size }
    }
}

impl<F: Bytes> Payload for UdpPayload<'_, F> {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline(always)]
    fn word_before(&self, end: u32) -> Option<u64> {
        self.frame.read(self.start + end - 8).map(u64::from_le)
    }
}

/// What the kernel knows of a TC frame, apart from its bytes.
pub trait Skb {
    fn fields(&self) -> &__sk_buff;

    fn set_tc_index(&self, index: u32);

    /// Whether this machine has sent it to itself. It then has no link header.
    #[inline(always)]
    fn is_looped_back(&self) -> bool {
        const PACKET_LOOPBACK: u32 = 5;
        self.fields().pkt_type == PACKET_LOOPBACK
    }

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
