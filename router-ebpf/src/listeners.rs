//! Looking for a socket of this machine that is bound to a destination.

use core::ffi::c_void;

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, bpf_sock_tuple};
use aya_ebpf::helpers::generated::{bpf_sk_lookup_udp, bpf_sk_release};
use router_common::maps::Address;

use crate::headers::is_group;

/// The socket that suits a destination best. The lookup says nothing of the groups it has joined.
#[derive(Clone, Copy, Eq, PartialEq)]
#[repr(u8)]
pub enum Listener {
    None = 0,
    /// It would take a copy from another interface too.
    Unbound = 1,
    /// It is bound to the frame's interface, or to a broadcast address.
    Bound = 2,
}

/// `udp_ports` are the source and destination, as they are in memory.
#[inline(always)]
pub fn find(
    context: *mut c_void,
    [source, destination]: [Address; 2],
    udp_ports: u32,
    is_v6: bool,
) -> Listener {
    // The two members of `bpf_sock_tuple`.
    let ([a, b, c, from], [d, e, f, to]) = (source.0, destination.0);
    match is_v6 {
        true => look_up(context, [a, b, c, from, d, e, f, to, udp_ports]),
        false => look_up(context, [from, to, udp_ports]),
    }
}

#[inline(always)]
fn look_up<const N: usize>(context: *mut c_void, tuple: [u32; N]) -> Listener {
    /// The compiler joins words into one store, and on the stack that must be aligned.
    #[repr(align(8))]
    struct Aligned<T>(T);
    let (size, mut tuple) = (size_of_val(&tuple) as u32, Aligned(tuple));
    let tuple = (&raw mut tuple.0).cast::<bpf_sock_tuple>();
    // SAFETY: the tuple has the stated size, and the socket's reference is given back.
    let (device, address) = unsafe {
        let socket = bpf_sk_lookup_udp(context, tuple, size, BPF_F_CURRENT_NETNS as u64, 0);
        if socket.is_null() {
            return Listener::None;
        }
        let bound = ((*socket).bound_dev_if, (&raw const (*socket).src_ip4).read_volatile());
        bpf_sk_release(socket.cast());
        bound
    };
    let is_to_subnet = N == 3 && address != 0 && !is_group(Address([0, 0, 0, address]));
    if device != 0 || is_to_subnet { Listener::Bound } else { Listener::Unbound }
}
