//! Redirecting by XDP, and finishing each copy in the devmap program.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action::XDP_REDIRECT};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::lowest_bit;

use super::{Datagram, Redirect};
use crate::flow::Flow;
use crate::frame::{Bytes, Frame, UdpPayload};
use crate::headers::SOURCE_MAC;
use crate::loops::for_each_port;
use crate::maps::{ALL_PORTS, MISSING_SETS, PORT_SETS, PORTS, STATUS};
use crate::packet;
use crate::rewrite::{lower_ttl, readdress};
use crate::transmit_drops;
use crate::verdict::Verdict;

/// The source address of a frame in a devmap until [`finish_copy`] has seen it.
const NO_SOURCE_MAC: [u8; 6] = [0; 6];

impl Redirect for XdpContext {
    const PROGRAM: Counter = Counter::ByXdp;

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn can_redirect(&self, datagram: &Datagram, candidates: u64) -> bool {
        let &Datagram { flow, channel, payload: [start, size], length, .. } = datagram;
        let direct = if !datagram.has_partial_checksum {
            flow.direct
        } else if flow.is_broadcast == 0
            && channel.format.is_one_record(&UdpPayload::new(self, start, size))
        {
            PORTS.get(flow.port.into()).map_or(0, |port| port.direct_partial_checksum)
        } else {
            // Only TC can tell whether the checksum is really unfinished, which decides how it is
            // adjusted, and whether these are several datagrams that await segmentation.
            0
        };
        candidates & !direct == 0 && length <= flow.direct_mtu.into()
    }

    #[inline(always)]
    fn redirect(&self, datagram: &Datagram, ports: u64) -> Option<Verdict> {
        let (first, others) = (lowest_bit(ports), ports & (ports - 1));
        let (flow, is_generic) = (datagram.flow, datagram.flow.is_generic != 0);
        let source = if others == 0 && is_generic {
            let port = PORTS.get(first as u32)?;
            // SAFETY: the helper takes no pointers.
            (unsafe { bpf_redirect(port.ifindex, 0) } as u32 == XDP_REDIRECT).then_some(())?;
            if flow.is_broadcast != 0 {
                readdress(self.headers(), port.broadcast)?;
            }
            port.mac
        } else {
            // Native XDP queues a poll's frames by interface, and runs the first one's devmap
            // program on them all. So a frame for one port must bring the same program.
            let action = match others {
                0 => ALL_PORTS.redirect(first as u32, 0).ok()?,
                _ if is_generic && !can_clone(flow) => return None,
                _ => redirect_to_set(ports)?,
            };
            (action == XDP_REDIRECT).then_some(())?;
            transmit_drops::note_channel(flow.channel());
            NO_SOURCE_MAC
        };
        lower_ttl(self.headers(), datagram.is_v6())?;
        self.headers().write(SOURCE_MAC as usize, source)?;
        let copies = datagram.copy_counter();
        copies.count(first, Counter::Sent);
        if others != 0 {
            for_each_port(others, move |port| copies.count(port, Counter::Sent));
        }
        Some(Verdict::Redirect)
    }

    #[inline(always)]
    fn log(&self, channel: u32, from: u32, ports: u64) {
        debug!(self, "xdp: channel {} from port {} to ports {:x}", channel, from, ports);
    }
}

/// In some kernels the copies that generic XDP makes share their bytes. Until that is noticed, a
/// wrong source MAC address is a risk that can be taken, and a wrong broadcast address is not.
#[inline(always)]
fn can_clone(flow: &Flow) -> bool {
    flow.is_broadcast == 0 && STATUS.get(0).is_some_and(|it| it.shared_copies.get() == 0)
}

#[inline(always)]
fn redirect_to_set(ports: u64) -> Option<u32> {
    // SAFETY: the kernel frees a replaced inner map only after running programs have ended.
    let Some(devmap) = (unsafe { PORT_SETS.get(&ports) }) else {
        // A full queue is no loss: the next such packet asks again.
        let _ = MISSING_SETS.output(ports, 0);
        return None;
    };
    devmap.redirect(0, BPF_F_BROADCAST.into()).ok()
}

/// Gives a frame in a devmap the MAC address and the broadcast address of its egress interface.
#[inline(always)]
pub fn finish_copy(frame: &XdpContext) -> Option<()> {
    // SAFETY: the context is the kernel's, and a devmap program may read this field.
    let port = packet::port(unsafe { (*frame.ctx).egress_ifindex })?;
    transmit_drops::note_port(port.number);
    let [destination, source]: [[u16; 3]; 2] = frame.headers().read(0)?;
    if source != bytemuck::cast::<_, [u16; 3]>(NO_SOURCE_MAC) {
        STATUS.get(0)?.shared_copies.set(1);
    }
    // No group's MAC address begins like this.
    if destination[0] == u16::MAX {
        readdress(frame.headers(), port.broadcast)?;
    }
    frame.headers().write(SOURCE_MAC as usize, port.mac)
}
