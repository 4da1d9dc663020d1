//! The programs that afspd is measured against, and with.
//!
//! Every packet of a benchmark carries a tag: a bit for each port that wants it. The floor reads
//! that instead of classifying, and the sinks check each arrival against it.

#![cfg_attr(target_arch = "bpf", no_std)]
#![allow(unsafe_code, reason = "the BPF layer: helpers and packet memory")]
#![allow(missing_docs, reason = "aya's macros drop the comments of the entry points")]

use core::ffi::{c_long, c_void};

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, DevMap, PerCpuArray};
use aya_ebpf::helpers::generated::{bpf_loop, bpf_redirect};
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

const SOURCE_MAC: usize = 6;
const TTL: usize = 22;
const GROUP: usize = 30;
const PAYLOAD: usize = 42;
/// The time stamp of the first PDU, which no filter reads.
const TAG: usize = PAYLOAD + 4;
const X: usize = PAYLOAD + 48;
const MAC: [u16; 3] = [2, 0, 1];
/// Boxes scanned in each call of the loop's body.
const ROW: usize = 20;

/// A sink's bit, counted from the start of the payload.
#[unsafe(no_mangle)]
static SINK_BIT: Global<u32> = Global::new(0);
/// The rows of `BOXES` that are in use.
#[unsafe(no_mangle)]
static ROWS: Global<u32> = Global::new(0);

#[btf_map]
static IFINDEXES: Array<u32, 8> = Array::new();
/// By set of ports.
#[btf_map]
static SETS: ArrayOfMaps<DevMap<8>, 256> = ArrayOfMaps::new();
/// The bits of the least and greatest x and y, which are positive, and the port's bit.
#[btf_map]
static BOXES: Array<[u64; 5 * ROW], 100> = Array::new();
/// Unwanted, then wanted.
#[btf_map]
static ARRIVALS: PerCpuArray<u64, 2> = PerCpuArray::new();

#[derive(Clone, Copy)]
struct Frame(usize, usize);

impl Frame {
    #[inline(always)]
    fn at<T>(self, offset: usize) -> Option<*mut T> {
        (self.0 + offset + size_of::<T>() <= self.1).then_some((self.0 + offset) as *mut T)
    }

    #[inline(always)]
    fn read<T>(self, offset: usize) -> Option<T> {
        // SAFETY: `at` checked the bounds, and only integers are read.
        self.at::<T>(offset).map(|place| unsafe { place.read_unaligned() })
    }

    #[inline(always)]
    fn write<T>(self, offset: usize, value: T) -> Option<()> {
        // SAFETY: `at` checked the bounds.
        self.at::<T>(offset).map(|place| unsafe { place.write_unaligned(value) })
    }

    #[inline(always)]
    fn if_channel(self) -> Option<Self> {
        (self.read(GROUP) == Some(u32::from_ne_bytes([239, 1, 2, 3]))).then_some(self)
    }

    /// Lowers the TTL and adjusts the checksum that follows it.
    #[inline(always)]
    fn hop(self) -> Option<()> {
        let word = u32::from_be(self.read(TTL)?);
        let sum = (word & 0xffff) + 0x100;
        self.write(TTL, ((word & 0xffff_0000) - (1 << 24) + ((sum + (sum >> 16)) & 0xffff)).to_be())
    }
}

#[inline(always)]
fn copy_by_xdp(frame: Frame, ports: u8) -> Option<u32> {
    if ports == 0 {
        return Some(XDP_DROP);
    }
    frame.hop()?;
    if !ports.is_power_of_two() {
        return SETS.get(ports.into())?.redirect(0, BPF_F_BROADCAST.into()).ok();
    }
    frame.write(SOURCE_MAC, MAC)?;
    // SAFETY: the helper takes no pointers.
    Some(unsafe { bpf_redirect(*IFINDEXES.get(ports.trailing_zeros())?, 0) } as u32)
}

#[xdp(frags)]
pub fn floor_xdp(context: XdpContext) -> u32 {
    let frame = Frame(context.data(), context.data_end()).if_channel();
    frame.and_then(|frame| copy_by_xdp(frame, frame.read(TAG)?)).unwrap_or(XDP_PASS)
}

#[xdp(frags, map = "devmap")]
pub fn floor_copy(context: XdpContext) -> u32 {
    Frame(context.data(), context.data_end()).write(SOURCE_MAC, MAC);
    XDP_PASS
}

#[classifier]
pub fn floor_tc(context: TcContext) -> i32 {
    let frame = Frame(context.data(), context.data_end()).if_channel();
    let Some((frame, mut ports)) = frame.and_then(|frame| Some((frame, frame.read::<u8>(TAG)?)))
    else {
        return TC_ACT_UNSPEC;
    };
    if ports == 0 || frame.hop().is_none() {
        return TC_ACT_SHOT;
    }
    for _ in 0..8 {
        let Some(&ifindex) = IFINDEXES.get(ports.trailing_zeros()) else { break };
        ports &= ports.wrapping_sub(1);
        // The sinks notice a failure.
        let _ = context.store(SOURCE_MAC, &MAC, 0);
        if ports == 0 {
            // SAFETY: the helper takes no pointers.
            unsafe { bpf_redirect(ifindex, 0) };
            return TC_ACT_REDIRECT;
        }
        let _ = context.clone_redirect(ifindex, 0);
    }
    TC_ACT_SHOT
}

struct Scan {
    x: u64,
    y: u64,
    ports: u64,
}

extern "C" fn scan_row(row: u64, scan: &mut Scan) -> c_long {
    let Some(boxes) = BOXES.get(row as u32) else { return 1 };
    for [x_low, x_high, y_low, y_high, port] in boxes.as_chunks().0 {
        if (*x_low..=*x_high).contains(&scan.x) && (*y_low..=*y_high).contains(&scan.y) {
            scan.ports |= port;
        }
    }
    0
}

#[xdp(frags)]
pub fn scan_xdp(context: XdpContext) -> u32 {
    let scan = |frame: Frame| {
        let mut scan =
            Scan { x: u64::from_be(frame.read(X)?), y: u64::from_be(frame.read(X + 8)?), ports: 0 };
        // SAFETY: `scan_row` takes the `Scan` that it is given here.
        unsafe { bpf_loop(ROWS.load(), scan_row as *mut c_void, (&raw mut scan).cast(), 0) };
        copy_by_xdp(frame, scan.ports as u8)
    };
    Frame(context.data(), context.data_end()).if_channel().and_then(scan).unwrap_or(XDP_PASS)
}

#[classifier]
pub fn sink(context: TcContext) -> i32 {
    if context.load(GROUP) != Ok(u32::from_ne_bytes([239, 1, 2, 3])) {
        return TC_ACT_UNSPEC;
    }
    let bit = SINK_BIT.load();
    let tag = context.load::<u8>(PAYLOAD + bit as usize / 8).unwrap_or(0);
    if let Some(count) = ARRIVALS.get_ptr_mut((tag >> (bit % 8) & 1).into()) {
        // SAFETY: the element is this CPU's.
        unsafe { *count += 1 };
    }
    TC_ACT_SHOT
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can reach this.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
