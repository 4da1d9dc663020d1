//! The sockets that AFSP uses on one interface.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Context;

use afsp_proto::{ALL_ROUTERS, Attachment, Transmit, all_routers};
use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use super::bridge_port::BridgePort;
use super::bypass::{Bypass, DSCP};
use crate::joins::Macs;
use crate::netlink::Link;

/// Room for a full window from each of many neighbours.
const BUFFER: usize = 4 << 20;
const TOS: u32 = (DSCP as u32) << 2;
/// `TC_PRIO_CONTROL`: the first band of `pfifo_fast`, `prio` and `fq`.
const PRIORITY: libc::c_int = 7;
/// Datagrams read from one socket before others get their turn.
const BATCH: usize = 64;

/// One thread opens and closes them, and another uses them. Neither holds the lock while it waits.
#[derive(Clone, Default)]
pub struct Sockets(Arc<Mutex<OpenSockets>>);

#[derive(Default)]
struct OpenSockets {
    /// For IPv4 and for IPv6.
    transports: [Option<(Binding, Transport)>; 2],
    /// If the interface has a shaper.
    bypass: Option<Bypass>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
struct Binding {
    ifindex: u32,
    bridge: Option<u32>,
    address: SocketAddr,
    is_bare_ip: bool,
}

enum Transport {
    /// The first takes unicast. It sends too, so that the source is the one that messages state.
    Udp([UdpSocket; 2]),
    /// The bridge's own sockets cannot tell its ports apart. They only keep the kernel from
    /// refusing the messages, and switches from withholding them.
    Bridged(BridgePort, #[expect(dead_code, reason = "held open")] [Socket; 2]),
}

impl Sockets {
    fn lock(&self) -> MutexGuard<'_, OpenSockets> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps one for each version of IP that the interface has.
    pub fn sync(&self, link: Option<&Link>) -> io::Result<()> {
        let addresses: [Option<IpAddr>; 2] = link.map_or([None; 2], |link| {
            [link.address.map(Into::into), link.address_v6.map(Into::into)]
        });
        for (version, address) in addresses.into_iter().enumerate() {
            let wanted = link.zip(address).map(|(link, address)| {
                let address = SocketAddr::new(address, ALL_ROUTERS.port());
                let &Link { index: ifindex, bridge, is_bare_ip, .. } = link;
                (Binding { ifindex, bridge, address, is_bare_ip }, link)
            });
            let is_stale =
                |(binding, _): &mut (Binding, _)| Some(*binding) != wanted.map(|it| it.0);
            let stale = self.lock().transports[version].take_if(is_stale);
            drop(stale);
            if let Some((binding, link)) = wanted.filter(|_| self.addresses()[version].is_none()) {
                let transport = Transport::open(binding, link)?;
                self.lock().transports[version] = Some((binding, transport));
            }
        }
        let shaped = link.filter(|link| link.is_shaped()).map(|link| link.index);
        if shaped != self.lock().bypass.as_ref().map(|bypass| bypass.ifindex) {
            let new = shaped.map(Bypass::open).transpose()?;
            let old = std::mem::replace(&mut self.lock().bypass, new);
            drop(old);
        }
        Ok(())
    }

    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        self.lock().transports.each_ref().map(|slot| Some(slot.as_ref()?.0.address))
    }

    pub fn attachment(&self, mac: [u8; 6]) -> Attachment {
        let [v4, v6] = self.addresses();
        Attachment { v4, v6, mac }
    }

    pub fn is_readable(&self, context: &mut Context) -> bool {
        self.lock().transports.iter().flatten().any(|(_, transport)| match transport {
            Transport::Udp(both) => both.iter().any(|it| it.poll_recv_ready(context).is_ready()),
            Transport::Bridged(port, _) => port.is_readable(context),
        })
    }

    pub fn receive(&self, mut take: impl FnMut(SocketAddr, &[u8])) {
        let mut buffer = [0; 2048];
        for (_, transport) in self.lock().transports.iter_mut().flatten() {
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

    /// A failure to send is ignored: AFSP treats it as a lost message.
    pub fn send(&self, Transmit { to, bytes, mac, is_reachable, .. }: Transmit, macs: &Macs) {
        let OpenSockets { transports, bypass } = &mut *self.lock();
        let Some((binding, transport)) = &transports[usize::from(to.is_ipv6())] else { return };
        let mac = || match transport {
            _ if to.ip().is_multicast() => Some(membership::wire::mac(to.ip())),
            Transport::Bridged(port, _) => port.mac_of(to.ip()),
            Transport::Udp(_) => mac.or_else(|| macs.get(&(binding.ifindex, to.ip())).copied()),
        };
        // An end host's own applications are not on the link.
        if let Some(bypass) = bypass.as_mut().filter(|_| to.ip() != binding.address.ip())
            && let Some(mac) = mac().or(binding.is_bare_ip.then_some([0; 6]))
            && bypass.send(binding.address, to, mac, &bytes)
        {
            return;
        }
        let sent = match transport {
            Transport::Udp([socket, _]) => {
                // On a congested link ARP and NDP may fail too.
                let flags = if is_reachable { libc::MSG_CONFIRM } else { 0 };
                SockRef::from(socket).send_to_with_flags(&bytes, &to.into(), flags).map(drop)
            }
            Transport::Bridged(port, _) => mac().map_or(Ok(()), |mac| port.send(to, mac, &bytes)),
        };
        if let Err(error) = sent {
            tracing::debug!("cannot send to {to}: {error}");
        }
    }
}

impl Transport {
    fn open(binding: Binding, link: &Link) -> io::Result<Self> {
        let (device, group) =
            (binding.bridge.unwrap_or(binding.ifindex), all_routers(binding.address));
        let (unicast, hellos) = (bind(binding, binding.address)?, bind(binding, group)?);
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
        setsockopt(&unicast, sockopt::Priority, &PRIORITY)?;
        Ok(match binding.bridge {
            Some(_) => Self::Bridged(BridgePort::open(link, binding.address)?, [unicast, hellos]),
            None => Self::Udp([
                UdpSocket::from_std(unicast.into())?,
                UdpSocket::from_std(hellos.into())?,
            ]),
        })
    }
}

fn bind(binding: Binding, address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // The option is the same for IPv6.
    socket.bind_device_by_index_v4(binding.bridge.unwrap_or(binding.ifindex).try_into().ok())?;
    if binding.bridge.is_some() {
        socket.set_reuse_address(true)?;
        socket.set_recv_buffer_size(0)?;
    } else {
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}
