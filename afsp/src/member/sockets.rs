//! The sockets that carry a member's datagrams.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use super::error::{Error, failed_to};
use super::interface::{Place, unspecified};
use super::lock;

/// The system grants as much of this as it allows.
const RECEIVE_BUFFER: usize = 4 << 20;

pub struct Sockets {
    pub receiver: UdpSocket,
    /// Its own port is what tells this member's datagrams from those of others on the machine.
    pub sender: UdpSocket,
    port: u16,
    channel: SocketAddr,
    standing: Mutex<Standing>,
}

struct Standing {
    place: Place,
    has_joined: bool,
}

impl Sockets {
    /// Call it within a tokio runtime.
    pub fn open(channel: SocketAddr, place: Place, ttl: u8) -> Result<Self, Error> {
        let open = || {
            let sender = sender(channel, ttl.into())?;
            aim(&sender, &place)?;
            Ok((receiver(channel, place.index)?, sender.local_addr()?.port(), sender))
        };
        let (receiver, port, sender) =
            open().map_err(failed_to(format_args!("open {channel} on {}", place.name)))?;
        let standing = Mutex::new(Standing { place, has_joined: false });
        Ok(Self { receiver, sender, port, channel, standing })
    }

    /// Sends without waiting.
    pub fn emit(&self, datagram: &[u8]) -> Result<(), Error> {
        let to = lock(&self.standing).place.destination;
        let sent = SockRef::from(&self.sender).send_to(datagram, &to.into());
        sent.map(drop).map_err(failed_to(format_args!("send to {to}")))
    }

    pub fn is_own(&self, source: SocketAddr) -> bool {
        source.port() == self.port && lock(&self.standing).place.own.contains(&source.ip())
    }

    /// Joins or leaves the group. To a router, a join with no subscription asks for everything.
    pub fn listen(&self, wanted: bool) -> Result<(), Error> {
        let Standing { place, has_joined } = &mut *lock(&self.standing);
        match (*has_joined, wanted) {
            (false, true) => self.membership(place, true).map_err(failed_to(format_args!(
                "join {} on {}",
                self.channel.ip(),
                place.name
            )))?,
            // It fails only if the interface has gone, and the membership with it.
            (true, false) => drop(self.membership(place, false)),
            _ => {}
        }
        *has_joined = wanted;
        Ok(())
    }

    /// Keeps up with an interface that has been readdressed or made anew. On a failure the next
    /// call tries again.
    pub fn follow(&self) -> Option<()> {
        let name = lock(&self.standing).place.name.clone();
        let new = Place::find(self.channel, Some(&name)).ok()?;
        let Standing { place, has_joined } = &mut *lock(&self.standing);
        if (new.index, new.address) != (place.index, place.address) {
            aim(&self.sender, &new).ok()?;
        }
        if *has_joined && new.index != place.index {
            let _ = self.membership(place, false);
            self.membership(&new, true).ok()?;
        }
        *place = new;
        Some(())
    }

    fn membership(&self, place: &Place, joins: bool) -> io::Result<()> {
        let (socket, index) = (SockRef::from(&self.receiver), place.index);
        let interface = InterfaceIndexOrAddress::Index(index);
        match (self.channel.ip(), joins) {
            (group, _) if !group.is_multicast() => Ok(()),
            (IpAddr::V4(group), true) => socket.join_multicast_v4_n(&group, &interface),
            (IpAddr::V4(group), false) => socket.leave_multicast_v4_n(&group, &interface),
            (IpAddr::V6(group), true) => socket.join_multicast_v6(&group, index),
            (IpAddr::V6(group), false) => socket.leave_multicast_v6(&group, index),
        }
    }
}

fn receiver(channel: SocketAddr, index: u32) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(channel), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    #[cfg(target_vendor = "apple")]
    socket.set_reuse_port(true)?;
    // Linux would add the groups that other sockets have joined.
    #[cfg(target_os = "linux")]
    match channel {
        SocketAddr::V4(_) => socket.set_multicast_all_v4(false)?,
        // Before Linux 4.20 there is no such option.
        SocketAddr::V6(_) => drop(socket.set_multicast_all_v6(false)),
    }
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);

    // Bound to the group, it is spared other traffic to the port. Windows does not allow that.
    let mut local = channel;
    if cfg!(windows) || !channel.ip().is_multicast() {
        local.set_ip(unspecified(channel));
    } else if let SocketAddr::V6(group) = &mut local
        && group.ip().segments()[0] & 0xf <= 2
    {
        group.set_scope_id(index);
    }
    bind(socket, local)
}

fn sender(channel: SocketAddr, ttl: u32) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(channel), Type::DGRAM, None)?;
    // Datagrams are looped back for the other subscribers on this machine.
    if channel.is_ipv4() {
        socket.set_multicast_loop_v4(true)?;
        socket.set_multicast_ttl_v4(ttl)?;
        socket.set_ttl_v4(ttl)?;
        socket.set_broadcast(true)?;
    } else {
        socket.set_multicast_loop_v6(true)?;
        socket.set_multicast_hops_v6(ttl)?;
    }
    bind(socket, (unspecified(channel), 0).into())
}

fn bind(socket: Socket, local: SocketAddr) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    socket.bind(&local.into())?;
    UdpSocket::from_std(socket.into())
}

fn aim(sender: &UdpSocket, place: &Place) -> io::Result<()> {
    match place.address {
        IpAddr::V4(address) => SockRef::from(sender).set_multicast_if_v4(&address),
        IpAddr::V6(_) => SockRef::from(sender).set_multicast_if_v6(place.index),
    }
}
