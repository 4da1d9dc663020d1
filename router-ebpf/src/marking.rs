//! Marking a packet in its DSCP, which no checksum of UDP covers and any socket can read.

use aya_ebpf::bindings::{__sk_buff, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::programs::TcContext;

use crate::frame::Bytes;
use crate::global_functions::is_nonzero;

/// Where the DSCP lies in the first two bytes of an IP header.
#[inline(always)]
fn shift(is_v6: bool) -> u32 {
    if is_v6 { 6 } else { 2 }
}

/// The DSCP of the IP header at `start`.
#[inline(always)]
pub fn dscp(frame: &TcContext, start: u32, is_v6: bool) -> u32 {
    frame.read(start).map_or(0, |pair| u32::from(u16::from_be(pair)) >> shift(is_v6) & 0x3f)
}

#[inline(always)]
pub fn set_dscp(frame: &TcContext, start: u32, is_v6: u32, dscp: u32) -> Option<()> {
    is_nonzero(afsp_set_dscp(frame.skb.skb, start, is_v6, dscp)).then_some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_set_dscp(skb: *mut __sk_buff, start: u32, is_v6: u32, dscp: u32) -> u32 {
    rewrite(&TcContext::new(skb), start, is_v6 != 0, dscp as u16).is_some().into()
}

/// It writes by helpers, since a program that writes directly copies every shared frame first.
#[inline(always)]
fn rewrite(frame: &TcContext, start: u32, is_v6: bool, dscp: u16) -> Option<()> {
    let old: u16 = frame.read(start)?;
    let new = (u16::from_be(old) & !(0x3f << shift(is_v6)) | dscp << shift(is_v6)).to_be();
    if new == old {
        Some(())
    } else if is_v6 {
        frame.store(start as usize, &new, BPF_F_RECOMPUTE_CSUM.into()).ok()
    } else {
        frame.l3_csum_replace(start as usize + 10, old.into(), new.into(), 2).ok()?;
        frame.store(start as usize, &new, 0).ok()
    }
}
