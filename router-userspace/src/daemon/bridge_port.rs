//! AFSP on one port of a bridge, using the bridge's IP address.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Context;

use afsp_proto::{all_routers, limits};
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::libc::{self, BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
use socket2::SockFilter;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::bypass::packet;
use crate::link_socket::LinkSocket;
use crate::netlink::Link;

pub struct BridgePort {
    socket: AsyncFd<LinkSocket>,
    ifindex: u32,
    address: SocketAddr,
    /// The MAC addresses of the neighbours heard from. No others are sent to.
    macs: HashMap<IpAddr, [u8; 6]>,
}

impl BridgePort {
    pub fn open(link: &Link, address: SocketAddr) -> io::Result<Self> {
        // AFSP's packets have no IP options, so the UDP port is at a fixed place.
        let (protocol, offset) = match address {
            SocketAddr::V4(_) => (libc::ETH_P_IP, 22),
            SocketAddr::V6(_) => (libc::ETH_P_IPV6, 42),
        };
        let filter = [
            SockFilter::new((BPF_LD | BPF_H | BPF_ABS) as u16, 0, 0, offset),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, address.port().into()),
            SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
        ];
        let socket = LinkSocket::listening(link, protocol, filter)?;
        Ok(Self { socket, ifindex: link.index, address, macs: HashMap::new() })
    }

    pub fn is_readable(&self, context: &mut Context) -> bool {
        self.socket.poll_read_ready(context).is_ready()
    }

    /// Reads one packet, and fails if there is none.
    pub fn receive(
        &mut self,
        buffer: &mut [u8],
        mut take: impl FnMut(SocketAddr, &[u8]),
    ) -> io::Result<()> {
        let read = |socket: &LinkSocket| socket.receive(self.ifindex, buffer);
        if let Some((length, Some(mac))) = self.socket.try_io(Interest::READABLE, read)?
            && let Some((from, to, message)) = datagram(&buffer[..length])
            && [self.address, all_routers(self.address)].contains(&to)
        {
            // Bounds the table. Live neighbours send again within a second.
            if self.macs.len() > 2 * limits::HOSTS {
                self.macs.clear();
            }
            self.macs.insert(from.ip(), mac);
            take(from, message);
        }
        Ok(())
    }

    /// The MAC address of a neighbour.
    pub fn mac_of(&self, address: IpAddr) -> Option<[u8; 6]> {
        self.macs.get(&address).copied()
    }

    pub fn send(&self, to: SocketAddr, mac: [u8; 6], message: &[u8]) -> io::Result<()> {
        self.socket.get_ref().send(self.ifindex, mac, &packet(self.address, to, message)?)
    }
}

/// The source, destination and payload of a UDP packet.
fn datagram(packet: &[u8]) -> Option<(SocketAddr, SocketAddr, &[u8])> {
    let SlicedPacket { net, transport, .. } = SlicedPacket::from_ip(packet).ok()?;
    let (from, to): (IpAddr, IpAddr) = match net? {
        NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
        NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
        NetSlice::Arp(_) => return None,
    };
    let TransportSlice::Udp(udp) = transport? else { return None };
    Some(((from, udp.source_port()).into(), (to, udp.destination_port()).into(), udp.payload()))
}
