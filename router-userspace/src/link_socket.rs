//! Sending IP packets on one interface, past the kernel's routing and any bridge.

#![allow(unsafe_code, reason = "no crate makes the address of a packet socket")]

use std::io;

use nix::libc;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

/// A packet socket. The kernel writes the link's header, if it has one.
pub struct LinkSocket(Socket);

impl LinkSocket {
    /// A socket that receives nothing.
    pub fn for_sending() -> io::Result<Self> {
        Socket::new(Domain::PACKET, Type::DGRAM, None).map(Self)
    }

    /// Sends a packet to the MAC address `to`.
    pub fn send(&self, ifindex: u32, to: [u8; 6], packet: &[u8]) -> io::Result<()> {
        let is_v6 = packet.first().is_some_and(|byte| byte >> 4 == 6);
        let protocol = if is_v6 { libc::ETH_P_IPV6 } else { libc::ETH_P_IP };
        self.0.send_to(packet, &address(ifindex, protocol, to)).map(drop)
    }
}

fn address(ifindex: u32, protocol: libc::c_int, mac: [u8; 6]) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the system's socket addresses.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = (protocol as u16).to_be();
    address.sll_ifindex = ifindex.cast_signed();
    address.sll_halen = mac.len() as u8;
    address.sll_addr[..mac.len()].copy_from_slice(&mac);
    // SAFETY: the storage holds an address of that family and length.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}
