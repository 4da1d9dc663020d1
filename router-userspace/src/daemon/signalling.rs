//! The sockets that AFSP uses on one interface.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Context;

use afsp::{ALL_ROUTERS, Attachment, all_routers};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use super::bridge_port::BridgePort;
use crate::netlink::Link;

/// Room for a full window from each of many neighbours.
const BUFFER: usize = 4 << 20;
/// DSCP CS6, network control (RFC 4594).
const TOS: u32 = 0xc0;
/// Datagrams read from one socket before others get their turn.
const BATCH: usize = 64;

/// For IPv4 and for IPv6.
#[derive(Default)]
pub struct Sockets([Option<(Place, Transport)>; 2]);

#[derive(Clone, Copy, Eq, PartialEq)]
struct Place {
    ifindex: u32,
    bridge: Option<u32>,
    address: SocketAddr,
}

enum Transport {
    /// The first takes unicast. It sends too, so that the source is the one that messages state.
    Udp([UdpSocket; 2]),
    /// The bridge's own sockets cannot tell its ports apart. They only keep the kernel from
    /// refusing the messages, and switches from withholding them.
    Bridged(BridgePort, #[expect(dead_code, reason = "held open")] [Socket; 2]),
}

impl Sockets {
    /// Keeps one for each version of IP that the interface has.
    pub fn follow(&mut self, link: Option<&Link>) -> io::Result<()> {
        let addresses: [Option<IpAddr>; 2] = link.map_or([None; 2], |link| {
            [link.address.map(Into::into), link.address_v6.map(Into::into)]
        });
        for (slot, address) in self.0.iter_mut().zip(addresses) {
            let wanted = link.zip(address).map(|(link, address)| {
                let address = SocketAddr::new(address, ALL_ROUTERS.port());
                (Place { ifindex: link.index, bridge: link.bridge, address }, link)
            });
            slot.take_if(|(place, _)| Some(*place) != wanted.map(|(place, _)| place));
            if let (None, Some((place, link))) = (&slot, wanted) {
                *slot = Some((place, Transport::open(place, link)?));
            }
        }
        Ok(())
    }

    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        self.0.each_ref().map(|slot| Some(slot.as_ref()?.0.address))
    }

    pub fn attachment(&self, mac: [u8; 6]) -> Attachment {
        let [v4, v6] = self.addresses();
        Attachment { v4, v6, mac }
    }

    pub fn is_readable(&self, context: &mut Context) -> bool {
        self.0.iter().flatten().any(|(_, transport)| match transport {
            Transport::Udp(both) => both.iter().any(|it| it.poll_recv_ready(context).is_ready()),
            Transport::Bridged(port, _) => port.is_readable(context),
        })
    }

    pub fn receive(&mut self, mut take: impl FnMut(SocketAddr, &[u8])) {
        let mut buffer = [0; 2048];
        for (_, transport) in self.0.iter_mut().flatten() {
            match transport {
                Transport::Udp(both) => both.iter().for_each(|socket| {
                    for _ in 0..BATCH {
                        let Ok((length, from)) = socket.try_recv_from(&mut buffer) else { break };
                        take(from, &buffer[..length]);
                    }
                }),
                Transport::Bridged(port, _) => {
                    _ = (0..BATCH).try_for_each(|_| port.receive(&mut buffer, &mut take));
                }
            }
        }
    }

    /// To the protocol a failure is one more loss.
    pub fn send(&self, to: SocketAddr, bytes: &[u8]) {
        let sent = match &self.0[usize::from(to.is_ipv6())] {
            Some((_, Transport::Udp([socket, _]))) => {
                SockRef::from(socket).send_to(bytes, &to.into()).map(drop)
            }
            Some((_, Transport::Bridged(port, _))) => port.send(to, bytes),
            None => Ok(()),
        };
        if let Err(error) = sent {
            tracing::debug!("cannot send to {to}: {error}");
        }
    }
}

impl Transport {
    fn open(place: Place, link: &Link) -> io::Result<Self> {
        let (device, group) = (place.bridge.unwrap_or(place.ifindex), all_routers(place.address));
        let (unicast, hellos) = (bind(place, place.address)?, bind(place, group)?);
        match group.ip() {
            IpAddr::V4(group) => {
                unicast.set_ttl_v4(1)?;
                unicast.set_tos_v4(TOS)?;
                unicast.set_multicast_loop_v4(false)?;
                hellos.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(device))?;
            }
            IpAddr::V6(group) => {
                unicast.set_unicast_hops_v6(1)?;
                unicast.set_tclass_v6(TOS)?;
                unicast.set_multicast_loop_v6(false)?;
                hellos.join_multicast_v6(&group, device)?;
            }
        }
        Ok(match place.bridge {
            Some(_) => Self::Bridged(BridgePort::open(link, place.address)?, [unicast, hellos]),
            None => Self::Udp([
                UdpSocket::from_std(unicast.into())?,
                UdpSocket::from_std(hellos.into())?,
            ]),
        })
    }
}

fn bind(place: Place, address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // The option is the same for IPv6.
    socket.bind_device_by_index_v4(place.bridge.unwrap_or(place.ifindex).try_into().ok())?;
    if place.bridge.is_some() {
        socket.set_reuse_address(true)?;
        socket.set_recv_buffer_size(0)?;
    } else {
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}
