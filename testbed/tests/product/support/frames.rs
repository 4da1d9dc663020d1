//! Frames that an ordinary socket would not send.

use std::net::SocketAddrV4;

use anyhow::Result;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6Header, UdpHeader};
use testbed::dis::Packet;
use testbed::{CHANNEL, CHANNEL_V6, Node};

pub const ETHERNET: usize = 14;

/// A UDP datagram from a host. Its IP header may be changed before it is framed.
pub struct Datagram {
    pub ip: Ipv4Header,
    source_mac: [u8; 6],
    port: u16,
    payload: Vec<u8>,
}

impl Datagram {
    pub fn new(host: Node, payload: impl AsRef<[u8]>) -> Result<Self> {
        Self::to(CHANNEL, host, payload)
    }

    pub fn to(channel: SocketAddrV4, host: Node, payload: impl AsRef<[u8]>) -> Result<Self> {
        let (source, group) = (host.address().octets(), channel.ip().octets());
        let ip = Ipv4Header::new(0, 16, IpNumber::UDP, source, group)?;
        let (port, payload) = (channel.port(), payload.as_ref().to_vec());
        Ok(Self { ip, source_mac: host.interface("eth0").mac()?, port, payload })
    }

    fn udp(&self) -> Result<Vec<u8>> {
        let header = UdpHeader::with_ipv4_checksum(4000, self.port, &self.ip, &self.payload)?;
        Ok([&header.to_bytes()[..], &self.payload].concat())
    }

    pub fn whole(&self) -> Result<Vec<u8>> {
        self.frame(self.ip.clone(), &self.udp()?)
    }

    /// Its fragments in order, with 64 bytes in each.
    pub fn fragments(&self, id: u16) -> Result<Vec<Vec<u8>>> {
        let udp = self.udp()?;
        let last = udp.len().div_ceil(64) - 1;
        let fragment = |(number, piece): (usize, &[u8])| {
            let mut ip = self.ip.clone();
            (ip.identification, ip.dont_fragment, ip.more_fragments) = (id, false, number < last);
            ip.fragment_offset = IpFragOffset::try_new(u16::try_from(number * 8)?)?;
            self.frame(ip, piece)
        };
        udp.chunks(64).enumerate().map(fragment).collect()
    }

    fn frame(&self, mut ip: Ipv4Header, body: &[u8]) -> Result<Vec<u8>> {
        ip.set_payload_len(body.len())?;
        ip.header_checksum = ip.calc_header_checksum();
        let [_, a, b, c] = ip.destination;
        let group_mac = [0x01, 0x00, 0x5e, a & 0x7f, b, c];
        Ok([&group_mac[..], &self.source_mac, &[0x08, 0x00], &ip.to_bytes(), body].concat())
    }
}

/// An IPv6 frame with a Hop-by-Hop and a Destination Options header, which hold only padding.
pub fn with_options(host: Node, packet: &Packet) -> Result<Vec<u8>> {
    let interface = host.interface("eth0");
    let ip = Ipv6Header {
        payload_length: u16::try_from(24 + packet.payload.len())?,
        next_header: IpNumber::IPV6_HEADER_HOP_BY_HOP,
        hop_limit: 16,
        source: interface.address_v6().octets(),
        destination: CHANNEL_V6.ip().octets(),
        ..Ipv6Header::default()
    };
    let udp = UdpHeader::with_ipv6_checksum(4000, CHANNEL_V6.port(), &ip, &packet.payload)?;
    let link = [&[0x33, 0x33, 0, 0, 0, 3][..], &interface.mac()?, &[0x86, 0xdd]].concat();
    let options = [60, 0, 1, 4, 0, 0, 0, 0, 17, 0, 1, 4, 0, 0, 0, 0];
    Ok([&link[..], &ip.to_bytes(), &options, &udp.to_bytes(), &packet.payload].concat())
}
