//! Sending AFSP past a shaper, whose queue the data may have filled.
//!
//! A `tbf` has one queue and ignores priority, so AFSP bypasses the qdisc.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use etherparse::{IpDscp, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use crate::link_socket::LinkSocket;

/// CS6, network control (RFC 4594).
pub const DSCP: u8 = 48;
/// Hellos, keep-alives and acknowledgements are no longer than this, and always bypass the qdisc.
const SHORT: usize = 200;
/// The bytes a second of longer messages that bypass it. The rest go through the shaper.
const RATE: u32 = 16 << 10;
const BURST: Duration = Duration::from_secs(1);

pub struct Bypass {
    socket: LinkSocket,
    pub ifindex: u32,
    /// When the token bucket will be full again.
    refilled: Instant,
}

impl Bypass {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        Ok(Self { socket: LinkSocket::past_qdisc()?, ifindex, refilled: Instant::now() })
    }

    /// Sends a message, unless it is over the rate. Says whether it did.
    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, mac: [u8; 6], message: &[u8]) -> bool {
        let now = Instant::now();
        if message.len() > SHORT {
            if self.refilled > now + BURST {
                return false;
            }
            self.refilled =
                self.refilled.max(now) + Duration::from_secs(message.len() as u64) / RATE;
        }
        packet(from, to, message).and_then(|it| self.socket.send(self.ifindex, mac, &it)).is_ok()
    }
}

/// A message as an IP packet.
pub fn packet(from: SocketAddr, to: SocketAddr, message: &[u8]) -> io::Result<Vec<u8>> {
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header::new(0, 1, IpNumber::UDP, from.octets(), to.octets());
            let dscp = IpDscp::try_new(DSCP).map_err(io::Error::other)?;
            let header = Ipv4Header { dscp, ..header.map_err(io::Error::other)? };
            IpHeaders::Ipv4(header, Default::default())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (source, destination, traffic_class) = (from.octets(), to.octets(), DSCP << 2);
            let header = Ipv6Header {
                source,
                destination,
                traffic_class,
                hop_limit: 1,
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    };
    let (udp, mut packet) = (PacketBuilder::ip(ip).udp(from.port(), to.port()), Vec::new());
    udp.write(&mut packet, message).map_err(io::Error::other)?;
    Ok(packet)
}
