//! Delivering a datagram on the group of each cell that one of its records is in.

use core::ops::ControlFlow;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::TcContext;
use router_common::walk::{Walk, WalkStep};
use router_common::{MAX_PORTS, MAX_RECORDS, opaque};

use crate::copy::{PacketMeta, Recipient, UNREAD};
use crate::frame::UdpPayload;
use crate::global_functions::{is_nonzero, non_null};
use crate::headers::Udp;
use crate::loops::repeat;
use crate::maps::{CHANNELS, GRIDS};

/// The cell number of the catch-all group.
const CATCH_ALL: u32 = u32::MAX;
/// The catch-all may come after a full datagram's cells.
const CAPACITY: usize = 2 * MAX_RECORDS as usize;

#[btf_map]
static CELLS: PerCpuArray<Cells, 1> = PerCpuArray::new();

/// The cells of one datagram.
#[repr(C)]
struct Cells {
    walk: Walk,
    count: u32,
    numbers: [u32; CAPACITY],
}

impl Cells {
    #[inline(always)]
    fn of_this_cpu() -> Option<&'static mut Self> {
        // SAFETY: the element is this CPU's, and no caller holds it across a call of another.
        Some(unsafe { &mut *CELLS.get_ptr_mut(0)? })
    }

    #[inline(always)]
    fn at(&mut self, index: u32) -> &mut u32 {
        &mut self.numbers[opaque(index.into()) as usize % CAPACITY]
    }

    #[inline(always)]
    fn add(&mut self, cell: u32) {
        *self.at(self.count) = cell;
        self.count += 1;
        repeat(self.count - 1, |index| {
            let is_known = *self.at(index) == *self.at(self.count - 1);
            self.count -= u32::from(is_known);
            if is_known { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
}

/// Sends a datagram to a port that is a gateway.
#[inline(always)]
pub fn send(frame: &TcContext, meta: &PacketMeta, port: usize) -> Option<()> {
    let (cells, skb) = (Cells::of_this_cpu()?, frame.skb.skb);
    (cells.walk, cells.count) = (Walk::default(), 0);
    let index = opaque(port as u64) as usize % MAX_PORTS;
    let grid = u32::from(CHANNELS.get(meta.copies.channel)?.grids[index]);
    let steps = MAX_RECORDS + 2 + u32::from(u16::MAX) / Walk::PADDING;
    repeat(steps, |_| match is_nonzero(afsp_next_cell(skb, meta, grid)) {
        true => ControlFlow::Continue(()),
        false => ControlFlow::Break(()),
    });
    repeat(Cells::of_this_cpu()?.count, |index| {
        if let Some((cells, grid)) = Cells::of_this_cpu().zip(GRIDS.get(grid)) {
            let mut group = grid.first_group;
            match *cells.at(index) {
                CATCH_ALL => group = grid.catch_all,
                cell => group.0[3] = u32::from_be(group.0[3]).wrapping_add(cell).to_be(),
            }
            meta.send(frame, port, &group, Recipient::CHANNEL);
        }
        ControlFlow::Continue(())
    });
    Some(())
}

/// Adds the cell of the next record, and returns whether there may be more.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_next_cell(skb: *mut __sk_buff, meta: *const PacketMeta, grid: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let meta = unsafe { non_null(meta) };
    meta.and_then(|meta| next_cell(&TcContext::new(skb), meta, grid)).is_some().into()
}

#[inline(always)]
fn next_cell(frame: &TcContext, meta: &PacketMeta, grid: u32) -> Option<()> {
    let (cells, format) = (Cells::of_this_cpu()?, &CHANNELS.get(meta.copies.channel)?.format);
    let size = meta.size;
    let payload = &UdpPayload::new(frame, meta.udp + Udp::LENGTH, size);
    let step = if size == UNREAD { WalkStep::TooMany } else { cells.walk.step(format, payload) };
    let (cell, more) = match step {
        WalkStep::Record(record) => (GRIDS.get(grid)?.cell(format, payload, record), Some(())),
        WalkStep::TooMany | WalkStep::WrongLength => (None, None),
        WalkStep::Skipped => return Some(()),
        WalkStep::End => return None,
    };
    cells.add(cell.unwrap_or(CATCH_ALL));
    more
}
