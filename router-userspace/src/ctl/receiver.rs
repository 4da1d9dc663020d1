//! Receiving a channel on ordinary UDP sockets, beside any application that does.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::Poll;

use anyhow::{Context, Result, ensure};
use capture::Datagram;
use interest::text::printable;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Datagrams that are read from a socket before the clock is looked at.
const BATCH: usize = 4096;

pub struct Receiver {
    sockets: Vec<Bound>,
    /// This host's addresses. Datagrams from them have passed no router.
    pub own: BTreeSet<IpAddr>,
    buffer: Vec<u8>,
}

struct Bound {
    socket: UdpSocket,
    address: SocketAddr,
    dropped: u32,
}

fn address_of(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v6 = || Some((*address.as_sockaddr_in6()?).into());
    address.as_sockaddr_in().map(|v4| (*v4).into()).or_else(v6)
}

/// The configured broadcast address, and the one that the netmask implies.
fn subnet_broadcasts(entry: &InterfaceAddress) -> impl Iterator<Item = IpAddr> + use<> {
    let [address, mask, stated] = [entry.address, entry.netmask, entry.broadcast]
        .map(|address| Some(address?.as_sockaddr_in()?.ip()));
    let implied =
        address.zip(mask).filter(|(_, mask)| !mask.to_bits() > 1).map(|(own, mask)| own | !mask);
    let stated = stated.filter(|it| !it.is_unspecified() && Some(*it) != address);
    stated.into_iter().chain(implied).map(IpAddr::from)
}

impl Receiver {
    /// Joins the group on one interface, or on all that are up.
    pub fn open(channel: SocketAddr, only: Option<&str>) -> Result<Self> {
        let (mut own, mut names) = (BTreeSet::new(), BTreeSet::new());
        // A socket for all addresses would take unicasts from the application.
        let mut addresses = BTreeSet::from([channel.ip()]);
        for entry in getifaddrs().context("cannot list the interfaces")? {
            own.extend(entry.address.as_ref().and_then(address_of).map(|it| it.ip()));
            let is_usual = entry.flags.contains(InterfaceFlags::IFF_UP)
                && !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK);
            if only.map_or(is_usual, |name| name == entry.interface_name) {
                addresses
                    .extend(subnet_broadcasts(&entry).filter(|_| !channel.ip().is_multicast()));
                names.insert(entry.interface_name);
            }
        }
        let missing = only.map_or("that is up".into(), |name| format!("`{}`", printable(name)));
        ensure!(!names.is_empty(), "there is no interface {missing}");

        let open = |ip| {
            let address = SocketAddr::new(ip, channel.port());
            let socket = bind(address).with_context(|| {
                format!("cannot listen on {channel}; another program there must set SO_REUSEADDR")
            })?;
            // It is enough that one of them has this version of IP.
            let joins: Vec<_> = names.iter().map(|name| join(&socket, ip, name)).collect();
            let joined = joins.into_iter().reduce(Result::or).transpose();
            joined.with_context(|| format!("cannot join {ip}"))?;
            Ok(Bound { socket: UdpSocket::from_std(socket.into())?, address, dropped: 0 })
        };
        let sockets = addresses.into_iter().map(open).collect::<Result<_>>()?;
        Ok(Self { sockets, own, buffer: vec![0; 1 << 16] })
    }

    pub async fn readable(&self) {
        // Lets timers and signals run during a flood.
        tokio::task::yield_now().await;
        poll_fn(|context| {
            match self.sockets.iter().any(|it| it.socket.poll_recv_ready(context).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }

    /// The datagrams that wait, each with its traffic class.
    pub fn drain(&mut self) -> io::Result<Vec<(Datagram, u8)>> {
        let mut all = Vec::new();
        for bound in &mut self.sockets {
            match (0..BATCH).try_for_each(|_| bound.read(&mut self.buffer).map(|it| all.push(it))) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    // Clears tokio's readiness, unless more has arrived.
                    let socket = &bound.socket;
                    let _ =
                        socket.try_io(Interest::READABLE, || SockRef::from(socket).peek_sender());
                }
                other => other?,
            }
        }
        Ok(all)
    }

    /// How many datagrams came too fast to be read.
    pub fn missed(&self) -> u64 {
        self.sockets.iter().map(|it| u64::from(it.dropped)).sum()
    }
}

impl Bound {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<(Datagram, u8)> {
        let mut control = nix::cmsg_space!(TimeSpec, i32, i32, u32);
        let (fd, data) = (self.socket.as_raw_fd(), &mut [IoSliceMut::new(buffer)]);
        let message = recvmsg::<SockaddrStorage>(fd, data, Some(&mut control), MsgFlags::empty())?;
        let (mut traffic_class, mut ttl, mut time) = (0, 0, Default::default());
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv4Tos(class) => traffic_class = class,
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    ttl = hops as u8;
                }
                ControlMessageOwned::ScmTimestampns(arrival) => time = arrival.into(),
                ControlMessageOwned::RxqOvfl(total) => self.dropped = total,
                _ => {}
            }
        }
        let source = message.address.as_ref().and_then(address_of).unwrap_or(self.address);
        let (size, destination) = (message.bytes, self.address);
        let payload = buffer[..size].to_vec();
        Ok((Datagram { time, source, destination, ttl, payload, fragmented: false }, traffic_class))
    }
}

fn bind(channel: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(channel), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    socket.set_recv_buffer_size(8 << 20)?;
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    if channel.is_ipv4() {
        socket.set_recv_tos_v4(true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
    } else {
        socket.set_recv_tclass_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
    }
    // A subnet that is down has no address to bind to.
    socket.set_freebind_v4(true)?;
    socket.bind(&channel.into())?;
    Ok(socket)
}

fn join(socket: &Socket, group: IpAddr, interface: &str) -> io::Result<()> {
    let index = if_nametoindex(interface)?;
    match group {
        _ if !group.is_multicast() => Ok(()),
        IpAddr::V4(v4) => socket.join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(index)),
        IpAddr::V6(v6) => socket.join_multicast_v6(&v6, index),
    }
}
