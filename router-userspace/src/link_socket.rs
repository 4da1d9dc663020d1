//! Sending and receiving IP packets on one interface, past the kernel's routing and any bridge.

#![allow(unsafe_code, reason = "no crate makes the address of a packet socket, or has its options")]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, RawFd};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{LinkAddr, recvfrom, setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::netlink::Link;

/// Room for a packet from all of a link's hosts at once.
const BUFFER: usize = 4 << 20;

/// A packet socket. The kernel writes the link's header, if it has one.
pub struct LinkSocket {
    socket: Socket,
    /// Whether it hears a bridge's port, where the bridge's own address looks like another's.
    is_bridged: bool,
}

impl LinkSocket {
    /// A socket that receives nothing, and never waits for a slow link.
    pub fn for_sending() -> io::Result<Self> {
        Self::with_buffer(BUFFER)
    }

    /// The same, with room for so many `bytes` on their way out.
    pub fn with_buffer(bytes: usize) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        setsockopt(&socket, sockopt::SndBufForce, &bytes)?;
        Ok(Self { socket, is_bridged: false })
    }

    /// Whether half of that room is free.
    pub fn is_writable(&self) -> bool {
        poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLOUT)], 0u8) == Ok(1)
    }

    /// Sets the mark of the packets that it sends from now on.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.socket.set_mark(mark)
    }

    /// A sending socket that bypasses the qdisc.
    pub fn past_qdisc() -> io::Result<Self> {
        let (socket, on) = (Self::for_sending()?, 1 as libc::c_int);
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS);
        // SAFETY: the value has the stated size.
        let status = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                level,
                name,
                (&raw const on).cast(),
                size_of_val(&on) as u32,
            )
        };
        Ok(nix::errno::Errno::result(status).map(|_| socket)?)
    }

    /// A socket that receives the packets of one protocol that `filter` takes.
    pub fn listening(
        link: &Link,
        protocol: libc::c_int,
        filter: impl IntoIterator<Item = SockFilter>,
    ) -> io::Result<AsyncFd<Self>> {
        let (Self { socket, .. }, is_bridged) = (Self::for_sending()?, link.bridge.is_some());
        // A bridge takes frames before any one protocol sees them. Elsewhere that order is welcome,
        // since a socket for all protocols slows every packet.
        let (filter, protocol) = match is_bridged && protocol != libc::ETH_P_ALL {
            true => (arriving(protocol).into_iter().chain(filter).collect(), libc::ETH_P_ALL),
            false => (Vec::from_iter(filter), protocol),
        };
        socket.attach_filter(&filter)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        socket.bind(&address(link.index, protocol, [0; 6]))?;
        // SAFETY: the socket owns its descriptor, and never changes it.
        Ok(unsafe {
            AsyncFd::register_with_interest(Self { socket, is_bridged }, Interest::READABLE)
        }?)
    }

    /// Reads a packet, and gives its length and its sender's MAC address. It gives neither for one
    /// that was meant for another machine, or for a VLAN or other interface on top of `ifindex`.
    pub fn receive(
        &self,
        ifindex: u32,
        buffer: &mut [u8],
    ) -> io::Result<Option<(usize, Option<[u8; 6]>)>> {
        let (length, from) = recvfrom::<LinkAddr>(self.as_raw_fd(), buffer)?;
        let from = from.filter(|from| {
            from.ifindex() == ifindex as usize
                && (self.is_bridged || from.pkttype() != libc::PACKET_OTHERHOST)
        });
        Ok(from.map(|from| (length, from.addr().filter(|_| from.halen() == 6))))
    }

    /// Sends a packet to the MAC address `to`.
    pub fn send(&self, ifindex: u32, to: [u8; 6], packet: &[u8]) -> io::Result<()> {
        let is_v6 = packet.first().is_some_and(|byte| byte >> 4 == 6);
        let protocol = if is_v6 { libc::ETH_P_IPV6 } else { libc::ETH_P_IP };
        self.socket.send_to(packet, &address(ifindex, protocol, to)).map(drop)
    }
}

impl AsRawFd for LinkSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A datagram's source, destination and payload.
pub type Udp<'a> = (IpAddr, SocketAddr, &'a [u8]);

/// The datagram in a packet that was received, if it has a whole one.
pub fn read_udp(packet: &[u8]) -> Option<Udp<'_>> {
    let packet = SlicedPacket::from_ip(packet).ok()?;
    let (from, to): (IpAddr, IpAddr) = match packet.net? {
        NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
        NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
        _ => return None,
    };
    let TransportSlice::Udp(udp) = packet.transport? else { return None };
    Some((from, SocketAddr::new(to, udp.destination_port()), udp.payload()))
}

/// The start of a filter, which refuses all but untagged frames of `protocol` on their way in.
fn arriving(protocol: libc::c_int) -> [SockFilter; 7] {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let load = |field: i32| {
        SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (libc::SKF_AD_OFF + field) as u32)
    };
    let skip = |value, yes, no| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, yes, no, value);
    [
        load(libc::SKF_AD_PKTTYPE),
        skip(libc::PACKET_OUTGOING.into(), 4, 0),
        load(libc::SKF_AD_VLAN_TAG_PRESENT),
        skip(0, 0, 2),
        load(libc::SKF_AD_PROTOCOL),
        skip(protocol.cast_unsigned(), 1, 0),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ]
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
