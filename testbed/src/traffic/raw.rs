//! Packet sockets: watching and injecting Ethernet frames.

use std::collections::HashMap;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use etherparse::{IpNumber, NetSlice, SlicedPacket, TransportSlice};
use nix::ifaddrs::getifaddrs;
use nix::libc::{ETH_P_ALL, PACKET_OUTGOING};
use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, sendto};
use socket2::{Domain, Protocol, Socket, Type};

use super::collector::Collector;
use crate::SIGNALLING_PORT;

/// An Ethernet frame that a [`Tap`] saw.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The interface that it was seen on. For the tap of a link, the node that sent it.
    pub interface: String,
    /// Whether it was leaving that interface. Never, for the tap of a link.
    pub outgoing: bool,
    /// The frame, from its destination address on.
    pub bytes: Vec<u8>,
}

impl Frame {
    /// Its headers, if they are well formed.
    pub fn headers(&self) -> Option<SlicedPacket<'_>> {
        SlicedPacket::from_ethernet(&self.bytes).ok()
    }

    /// Whether it is a UDP datagram to `address`, or a fragment of one.
    pub fn is_udp_to(&self, address: impl Into<IpAddr>) -> bool {
        let (destination, protocol): (IpAddr, _) = match self
            .headers()
            .and_then(|headers| headers.net)
        {
            Some(NetSlice::Ipv4(ip)) => (ip.header().destination().into(), ip.payload().ip_number),
            Some(NetSlice::Ipv6(ip)) => (ip.header().destination().into(), ip.payload().ip_number),
            _ => return false,
        };
        destination == address.into() && protocol == IpNumber::UDP
    }

    /// Its UDP payload, with the byte that has its DSCP and ECN.
    pub fn payload_and_class(&self) -> Option<(&[u8], u8)> {
        let SlicedPacket { net, transport, .. } = self.headers()?;
        let class = match net? {
            NetSlice::Ipv4(ip) => ip.header().slice()[1],
            NetSlice::Ipv6(ip) => ip.header().traffic_class(),
            NetSlice::Arp(_) => return None,
        };
        let TransportSlice::Udp(udp) = transport? else { return None };
        Some((udp.payload(), class))
    }

    /// Whether it is an AFSP message.
    pub fn is_signalling(&self) -> bool {
        matches!(self.headers().and_then(|headers| headers.transport), Some(TransportSlice::Udp(udp))
            if [udp.source_port(), udp.destination_port()].contains(&SIGNALLING_PORT))
    }
}

/// Collects frames in the background.
pub struct Tap(Collector<Frame>);

impl Tap {
    /// Listens on `interfaces` of the calling thread's namespace.
    pub(crate) fn open(interfaces: &[&str], keep: fn(&Frame) -> bool) -> Result<Self> {
        let names = interfaces
            .iter()
            .map(|&name| Ok((link_address(name)?.ifindex(), name.to_owned())))
            .collect::<Result<HashMap<_, _>>>()?;
        // Not bound, so that it covers several interfaces and outlasts their going down.
        let everything = Protocol::from(i32::from((ETH_P_ALL as u16).to_be()));
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(everything))?;
        let read = move |socket: &Socket, buffer: &mut [u8]| {
            let (length, from) = recvfrom::<LinkAddr>(socket.as_raw_fd(), buffer)?;
            let frame = from.and_then(|from| {
                Some(Frame {
                    interface: names.get(&from.ifindex())?.clone(),
                    outgoing: from.pkttype() == PACKET_OUTGOING,
                    bytes: buffer[..length].to_vec(),
                })
            });
            Ok(frame.filter(keep))
        };
        Collector::start(socket, Box::new(read)).map(Self)
    }

    /// A copy of the frames that it holds.
    pub fn frames(&self) -> Vec<Frame> {
        self.0.items()
    }

    /// Takes the frames that it holds.
    pub fn take(&self) -> Vec<Frame> {
        self.0.take()
    }
}

/// Sends `frames` from an interface of the calling thread's namespace.
pub fn inject(interface: &str, frames: &[impl AsRef<[u8]>]) -> Result<()> {
    let address = link_address(interface)?;
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    for frame in frames.iter().map(AsRef::as_ref) {
        sendto(socket.as_raw_fd(), frame, &address, MsgFlags::empty())
            .with_context(|| format!("cannot send {} bytes on {interface}", frame.len()))?;
    }
    Ok(())
}

pub fn hardware_address(interface: &str) -> Result<[u8; 6]> {
    link_address(interface)?.addr().with_context(|| format!("{interface} has no MAC address"))
}

fn link_address(interface: &str) -> Result<LinkAddr> {
    getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .with_context(|| format!("there is no interface {interface}"))
}
