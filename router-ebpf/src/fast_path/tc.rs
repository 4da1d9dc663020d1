//! Redirecting by TC: the frame goes to one port, and a clone to each other.

use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::lowest_bit;

use super::{Datagram, Redirect};
use crate::copy::{rewrite_ipv4_destination, write_ttl};
use crate::frame::{Bytes, Frame, Skb};
use crate::headers::{Ip, SOURCE_MAC};
use crate::loops::for_each_port;
use crate::maps::PORTS;
use crate::rewrite::{lower_ttl, next_ttl_word, ttl_word_offset};
use crate::verdict::Verdict;

impl Redirect for TcContext {
    const PROGRAM: Counter = Counter::ByTc;

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        self.fields().ifindex
    }

    #[inline(always)]
    fn can_redirect(&self, &Datagram { flow, length, .. }: &Datagram, _: u64) -> bool {
        length <= flow.least_mtu.into()
    }

    #[inline(always)]
    fn redirect(&self, datagram: &Datagram, ports: u64) -> Option<Verdict> {
        let (copies, is_broadcast) = (datagram.copy_counter(), datagram.flow.is_broadcast != 0);
        match datagram.is_v6() {
            true => write_ttl(
                self,
                true,
                next_ttl_word(self.headers().read(ttl_word_offset(true))?, true),
            ),
            false => lower_ttl(self.headers(), false),
        }?;
        let (first, others) = (lowest_bit(ports), ports & (ports - 1));
        if others != 0 {
            for_each_port(others, move |port| {
                match address(self, port, is_broadcast).map(|it| self.clone_redirect(it, 0)) {
                    Some(Ok(())) => copies.count(port, Counter::Sent),
                    _ => copies.count(port, Counter::SendFailed),
                }
            });
        }
        let Some(ifindex) = address(self, first, is_broadcast) else {
            copies.count(first, Counter::SendFailed);
            return Some(Verdict::Drop);
        };
        copies.count(first, Counter::Sent);
        // SAFETY: the helper takes no pointers.
        unsafe { bpf_redirect(ifindex, 0) };
        Some(Verdict::Redirect)
    }

    #[inline(always)]
    fn log(&self, channel: u32, from: u32, ports: u64) {
        debug!(self, "tc: channel {} from port {} to ports {:x}", channel, from, ports);
    }
}

/// Gives a frame the addresses for a port, and returns that port's ifindex.
#[inline(always)]
fn address(frame: &TcContext, port: usize, is_broadcast: bool) -> Option<u32> {
    let port = PORTS.get(port as u32)?;
    frame.headers().write(SOURCE_MAC as usize, port.mac)?;
    if is_broadcast {
        rewrite_ipv4_destination(frame, Ip::plain_body(false), port.broadcast)?;
    }
    Some(port.ifindex)
}
