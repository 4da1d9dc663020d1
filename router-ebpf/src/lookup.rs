//! Running `router_common`'s lookup over a frame's first buffer, in
//! [global functions](crate::global_functions).

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::lookup::{Batch, Generation, Lookup};
use router_common::maps::Channel;
use router_common::{MAX_RECORDS, opaque};

use crate::frame::{Bytes, Frame, UdpPayload};
use crate::loops::repeat;
use crate::maps::CHANNELS;
use crate::pages::Index;

/// A result that stands for `None`. No packet is tested for every port, since it has come from one.
const NEEDS_SEARCH: u64 = u64::MAX;

#[btf_map]
static BUNDLE: PerCpuArray<Bundle, 1> = PerCpuArray::new();

/// A frame whose records can be looked up.
pub trait LookUp {
    /// Which of `ports` do not want the payload of `size` bytes at `start`, unless that takes a
    /// search.
    fn look_up(&self, channel: u32, start: u32, size: u32, ports: u64) -> Option<u64>;
}

/// A loop would cost two more calls. If there are several records, this gives the complement of
/// `ports`, which is no other result.
#[inline(always)]
fn one_record(
    frame: &impl Frame,
    channel: u32,
    [start, size]: [u32; 2],
    ports: u64,
) -> Option<u64> {
    let (Channel { format, roots, .. }, pages) = (CHANNELS.get(channel)?, &Index::open()?);
    let buffer = frame.buffer();
    (start + size <= buffer.size()).then_some(())?;
    let (generation, payload) = (Generation::of(roots), &UdpPayload::new(&buffer, start, size));
    let lookup = Lookup { format, roots, pages, payload };
    let record = lookup.first_record()?;
    if record.extent.end != size {
        return Some(!ports);
    }
    lookup.unwanted(record, ports).filter(|_| generation.is_current(roots))
}

/// [`one_record`] has seen that the payload is in the first buffer.
#[inline(always)]
fn bundle(frame: &impl Frame, channel: u32, [start, size]: [u32; 2], ports: u64) -> Option<u64> {
    let Channel { format, roots, .. } = CHANNELS.get(channel)?;
    let generation = Generation::of(roots);
    let bundle = Bundle::of_this_cpu()?;
    (bundle.ports, bundle.channel, bundle.next) = (ports, channel, format.header);
    (bundle.start, bundle.size, bundle.batch.count) = (start, size, 0);
    repeat(MAX_RECORDS, |_| as_loop(Bundle::of_this_cpu().and_then(|it| it.next_record(frame))));

    let bundle = Bundle::of_this_cpu().filter(|it| it.is_read() && it.ports != NEEDS_SEARCH)?;
    bundle.batch.fetch(&Index::open()?)?;
    repeat(bundle.batch.count, |n| as_loop(Bundle::of_this_cpu().and_then(|it| it.scan(n))));
    Some(Bundle::of_this_cpu()?.ports).filter(|_| generation.is_current(roots))
}

/// Goes on after `Some`.
#[inline(always)]
fn as_loop(outcome: Option<()>) -> ControlFlow<()> {
    outcome.map_or(ControlFlow::Break(()), ControlFlow::Continue)
}

/// The state of the loops over a bundle. On the stack, each value that it can have would make the
/// verifier check them again.
#[repr(C)]
struct Bundle {
    /// Those that want nothing so far, or [`NEEDS_SEARCH`].
    ports: u64,
    channel: u32,
    start: u32,
    size: u32,
    /// The offset of the next record.
    next: u32,
    batch: Batch,
}

impl Bundle {
    #[inline(always)]
    fn of_this_cpu() -> Option<&'static mut Self> {
        // SAFETY: the element is this CPU's, and no caller holds it across a call of another.
        Some(unsafe { &mut *BUNDLE.get_ptr_mut(0)? })
    }

    /// Gives `Some` if there is another to read.
    #[inline(always)]
    fn next_record(&mut self, frame: &impl Frame) -> Option<()> {
        let ports = core::mem::replace(&mut self.ports, NEEDS_SEARCH);
        let (Channel { format, roots, .. }, buffer) = (CHANNELS.get(self.channel)?, frame.buffer());
        let (pages, payload) = (&Index::open()?, &UdpPayload::new(&buffer, self.start, self.size));
        let lookup = Lookup { format, roots, pages, payload };
        (self.ports, self.next) = lookup.next_record(self.next, ports, &mut self.batch)?;
        (!self.is_read()).then_some(())
    }

    #[inline(always)]
    fn is_read(&self) -> bool {
        self.ports == 0 || self.next >= self.size
    }

    /// Gives `Some` if a port is still undecided.
    #[inline(always)]
    fn scan(&mut self, n: u32) -> Option<()> {
        let ports = core::mem::replace(&mut self.ports, NEEDS_SEARCH);
        self.ports = self.batch.scan(n, &Index::open()?, ports)?;
        (self.ports != 0).then_some(())
    }
}

macro_rules! look_up {
    ($frame:ty, $context:ty, $one_record:ident, $bundle:ident) => {
        look_up!($frame, $context, $one_record = one_record);
        look_up!($frame, $context, $bundle = bundle);

        impl LookUp for $frame {
            #[inline(always)]
            fn look_up(&self, channel: u32, start: u32, size: u32, ports: u64) -> Option<u64> {
                let context = self.as_ptr().cast();
                let mut unwanted = opaque($one_record(context, channel, start, size, ports));
                if unwanted == !ports {
                    unwanted = opaque($bundle(context, channel, start, size, ports));
                }
                (unwanted != NEEDS_SEARCH).then_some(unwanted)
            }
        }
    };
    ($frame:ty, $context:ty, $function:ident = $body:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(
            context: *mut $context,
            channel: u32,
            start: u32,
            size: u32,
            ports: u64,
        ) -> u64 {
            $body(&<$frame>::new(context), channel, [start, size], ports).unwrap_or(NEEDS_SEARCH)
        }
    };
}
look_up!(XdpContext, xdp_md, afsp_lookup_xdp, afsp_bundle_xdp);
look_up!(TcContext, __sk_buff, afsp_lookup_tc, afsp_bundle_tc);
