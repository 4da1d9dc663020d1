//! The kernel programs. `cargo xtask ebpf` builds them into the object that afspd embeds.
//!
//! XDP runs only the [`fast_path`]. It passes on, untouched and uncounted, whatever it cannot
//! forward correctly, and [`tc`] forwards that with the same classifier. In filter-only and host
//! mode, [`filter_only`] runs instead.

#![cfg_attr(target_arch = "bpf", no_std, feature(asm_experimental_arch))]
#![allow(unsafe_code, reason = "the BPF layer: helpers and packet memory")]
#![allow(missing_docs, reason = "aya's macros drop the comments of the entry points")]
#![allow(clippy::needless_borrows_for_generic_args, reason = "a key by value takes scarce stack")]

mod admission;
mod classify;
mod copy;
mod fast_path;
mod features;
mod filter_only;
mod flow;
mod flow_key;
mod follow;
mod fragments;
mod frame;
mod gateway;
mod global_functions;
mod headers;
mod inherit;
mod listeners;
mod local_delivery;
mod lookup;
mod loops;
mod maps;
mod marking;
mod own_packets;
mod packet;
mod packet_sample;
mod pages;
mod remember;
mod rewrite;
mod sender;
mod tc;
mod translation;
mod transmit_drops;
mod verdict;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::{TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::macros::{classifier, raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, TcContext, XdpContext};

use crate::verdict::Verdict;

/// Forwards a frame in the driver, or just after it.
#[xdp(frags)]
pub fn afsp_xdp(context: XdpContext) -> u32 {
    match fast_path::forward(&context).unwrap_or(Verdict::Pass) {
        Verdict::Pass => XDP_PASS,
        Verdict::Drop => XDP_DROP,
        Verdict::Redirect => XDP_REDIRECT,
    }
}

/// Sets the addresses of each frame that XDP has sent through a devmap.
#[xdp(frags, map = "devmap")]
pub fn afsp_copy(context: XdpContext) -> u32 {
    fast_path::finish_copy(&context);
    XDP_PASS
}

/// Counts the frames of a batch that the driver did not take.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn afsp_xmit(context: RawTracePointContext) -> i32 {
    // The arguments are `from_dev`, `to_dev`, `sent`, `drops` and `err`.
    transmit_drops::count(context.arg(3));
    0
}

/// Forwards a frame that XDP did not.
#[classifier]
pub fn afsp_tc(context: TcContext) -> i32 {
    tc_action(tc::forward(&context))
}

/// Has a frame that this machine sends forwarded too.
#[classifier]
pub fn afsp_own(context: TcContext) -> i32 {
    own_packets::loop_back(&context);
    tc_action(remember::deliver_locally(&context))
}

/// Filters a frame that something else has forwarded or sent.
#[classifier]
pub fn afsp_out(context: TcContext) -> i32 {
    // A drop is reported to the sending socket, which may treat it as an error. A redirect to no
    // interface is not.
    tc_action(filter_only::filter_egress(&context).map(|()| {
        // SAFETY: the helper takes no pointers.
        unsafe { bpf_redirect(0, 0) };
        Verdict::Redirect
    }))
}

/// Filters a frame on its way to an end host's applications.
#[classifier]
pub fn afsp_local(context: TcContext) -> i32 {
    tc_action(filter_only::filter_local(&context).map(|()| Verdict::Drop))
}

/// Samples a frame that something else will forward.
#[classifier]
pub fn afsp_in(context: TcContext) -> i32 {
    filter_only::sample_ingress(&context);
    TC_ACT_UNSPEC
}

#[inline(always)]
fn tc_action(verdict: Option<Verdict>) -> i32 {
    match verdict.unwrap_or(Verdict::Pass) {
        Verdict::Pass => TC_ACT_UNSPEC,
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::Redirect => TC_ACT_REDIRECT,
    }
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
