//! The sockets that AFSP uses on one interface.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::task::Context;

use afsp::ALL_ROUTERS;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::netlink::Link;

/// Room for a full window from each of many neighbours.
const BUFFER: usize = 4 << 20;
/// DSCP CS6, network control (RFC 4594).
const TOS: u32 = 0xc0;
/// Datagrams read from one socket before others get their turn.
const BATCH: usize = 64;

pub struct Sockets {
    pub ifindex: u32,
    pub address: SocketAddrV4,
    /// It sends too, so that the source address is the one that messages state.
    unicast: UdpSocket,
    hellos: UdpSocket,
}

impl Sockets {
    pub fn open(link: &Link, address: Ipv4Addr) -> io::Result<Self> {
        let address = SocketAddrV4::new(address, ALL_ROUTERS.port());
        let (unicast, hellos) = (bind(link, address)?, bind(link, ALL_ROUTERS)?);
        unicast.set_ttl_v4(1)?;
        unicast.set_tos_v4(TOS)?;
        unicast.set_multicast_loop_v4(false)?;
        hellos
            .join_multicast_v4_n(ALL_ROUTERS.ip(), &InterfaceIndexOrAddress::Index(link.index))?;
        let (unicast, hellos) =
            (UdpSocket::from_std(unicast.into())?, UdpSocket::from_std(hellos.into())?);
        Ok(Self { ifindex: link.index, address, unicast, hellos })
    }

    pub fn is_readable(&self, context: &mut Context) -> bool {
        [&self.unicast, &self.hellos]
            .iter()
            .any(|socket| socket.poll_recv_ready(context).is_ready())
    }

    pub fn receive(&self, mut take: impl FnMut(SocketAddr, &[u8])) {
        let mut buffer = [0; 2048];
        for socket in [&self.unicast, &self.hellos] {
            for _ in 0..BATCH {
                let Ok((length, from)) = socket.try_recv_from(&mut buffer) else { break };
                take(from, &buffer[..length]);
            }
        }
    }

    /// To the protocol a failure is one more loss.
    pub fn send(&self, to: SocketAddr, bytes: &[u8]) {
        if let Err(error) = SockRef::from(&self.unicast).send_to(bytes, &to.into()) {
            tracing::debug!("cannot send to {to}: {error}");
        }
    }
}

fn bind(link: &Link, address: SocketAddrV4) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind_device_by_index_v4(link.index.try_into().ok())?;
    setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
