//! From a captured frame to a UDP datagram, through any tunnels.

use std::net::SocketAddr;

use etherparse::{EtherType, IpNumber, LaxSlicedPacket, SlicedPacket, UdpSlice};

use crate::Datagram;
use crate::duplicates::{Duplicates, Place};
use crate::envelope::{Envelope, Header, Identity};
use crate::file::Frame;
use crate::fragments::Reassembler;
use crate::link::Framing;
use crate::tunnel;

/// The most tunnels, one inside another, that are opened.
const DEEPEST: usize = 4;

/// Why a frame yields no datagram.
pub enum Skip {
    NotUdp,
    /// It is cut short or malformed.
    Unreadable,
    /// It is a fragment, and others are still to come.
    Pending,
    /// It has been seen at another place.
    Duplicate,
    /// Its interface has this link type, which cannot be read.
    LinkType(u16),
}

#[derive(Default)]
pub struct Decoder {
    pub fragments: Reassembler,
    /// Without this, every copy of a packet is decoded.
    pub duplicates: Option<Duplicates>,
    /// The IP packets of the last frame from the outside in, each with its identity if it is a
    /// fragment.
    pub layers: Vec<(Envelope, Option<Identity>)>,
}

impl Decoder {
    pub fn decode(&mut self, frame: &Frame) -> Result<Datagram, Skip> {
        self.layers.clear();
        let framing = frame.framing.map_err(Skip::LinkType)?;
        self.open(frame, Place::of(frame, framing), framing, frame.bytes)
    }

    fn open(
        &mut self,
        frame: &Frame,
        place: Place,
        framing: Framing,
        link_frame: &[u8],
    ) -> Result<Datagram, Skip> {
        let (protocol, bytes) = framing.strip(link_frame).ok_or(Skip::Unreadable)?;
        let packet = SlicedPacket::from_ether_type(protocol, bytes)
            .map_err(|_| diagnose(protocol, bytes))?;
        let header = Header::read(&packet, framing, link_frame).ok_or(Skip::NotUdp)?;
        let ip = packet.ip_payload().filter(|ip| is_read(ip.ip_number)).ok_or(Skip::NotUdp)?;
        let Header { source, destination, envelope, .. } = header;
        let place = place.within(envelope.vlan);
        self.layers.push((envelope, ip.fragmented.then_some((source, destination, header.id))));
        if self.duplicates.as_mut().is_some_and(|it| it.has(frame.time, place, &header, ip)) {
            return Err(Skip::Duplicate);
        }

        let reassembled = match ip.fragmented {
            true => {
                let whole = self.fragments.add(frame.time, place.number(), &packet);
                Some(whole.map_err(|_| Skip::Unreadable)?.ok_or(Skip::Pending)?)
            }
            false => None,
        };
        let body = reassembled.as_deref().unwrap_or(ip.payload);
        if let Some((framing, inner)) = tunnel::inside(ip.ip_number, body) {
            return match self.layers.len() {
                ..=DEEPEST => self.open(frame, place.within((source, destination)), framing, inner),
                _ => Err(Skip::Unreadable),
            };
        }
        if ip.ip_number != IpNumber::UDP {
            return Err(Skip::NotUdp);
        }
        let udp = UdpSlice::from_slice(body).map_err(|_| Skip::Unreadable)?;
        Ok(Datagram {
            time: frame.time,
            source: SocketAddr::new(source, udp.source_port()),
            destination: SocketAddr::new(destination, udp.destination_port()),
            ttl: envelope.ttl,
            payload: udp.payload().to_vec(),
            fragmented: ip.fragmented,
        })
    }
}

fn is_read(protocol: IpNumber) -> bool {
    [IpNumber::UDP, IpNumber::GRE, IpNumber::IPV4, IpNumber::IPV6].contains(&protocol)
}

/// A damaged packet is no loss if enough of it is left to show that it was not UDP.
fn diagnose(protocol: EtherType, bytes: &[u8]) -> Skip {
    match LaxSlicedPacket::from_ether_type(protocol, bytes).ip_payload() {
        Some(ip) if !is_read(ip.ip_number) => Skip::NotUdp,
        _ => Skip::Unreadable,
    }
}
