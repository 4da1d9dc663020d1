//! The sockets that carry a member's datagrams.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;

use afsp_proto::member::Transport;
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::interface::{LocalInterface, unspecified};
use super::{failed_to, lock};

/// The system grants as much of this as it allows.
const RECEIVE_BUFFER: usize = 4 << 20;
const PAUSE: Duration = Duration::from_millis(1);

pub struct Sockets {
    pub receiver: UdpSocket,
    /// Its own port is what tells this member's datagrams from those of others on the machine.
    /// The runtime does not poll it, since every datagram that left would wake the worker.
    sender: Socket,
    runtime: Handle,
    port: u16,
    channel: SocketAddr,
    binding: Mutex<Binding>,
}

struct Binding {
    interface: LocalInterface,
    has_joined: bool,
}

impl Sockets {
    /// Call it within a tokio runtime.
    pub fn open(channel: SocketAddr, interface: LocalInterface, ttl: u8) -> io::Result<Self> {
        let open = || {
            let sender = sender(channel, ttl.into())?;
            set_multicast_interface(&sender, &interface)?;
            let port = sender.local_addr()?.as_socket().map_or(0, |local| local.port());
            Ok((receiver(channel, interface.index)?, port, sender))
        };
        let (receiver, port, sender) =
            open().map_err(failed_to(format_args!("open {channel} on {}", interface.name)))?;
        let binding = Mutex::new(Binding { interface, has_joined: false });
        Ok(Self { receiver, sender, runtime: Handle::current(), port, channel, binding })
    }

    /// Waits until there is room to send. It fails once the runtime has ended.
    pub async fn room(&self) -> io::Result<()> {
        let polled = {
            let _entered = self.runtime.enter();
            self.sender.try_clone().and_then(|copy| UdpSocket::from_std(copy.into()))
        };
        match polled {
            Ok(polled) => polled.writable().await,
            // With no descriptor to spare, a pause must do.
            Err(_) => {
                self.runtime.spawn(async { sleep(PAUSE).await }).await.map_err(io::Error::other)
            }
        }
    }

    /// The datagrams that have found the receiver full, where the system tells.
    pub fn overflows(&self) -> u64 {
        socket_drops::count((&self.receiver).into()).unwrap_or(0)
    }

    pub fn is_own(&self, source: SocketAddr) -> bool {
        source.port() == self.port && lock(&self.binding).interface.own.contains(&source.ip())
    }

    /// Keeps up with an interface that has been readdressed or made anew. On a failure the next
    /// call tries again.
    pub fn follow(&self) -> Option<()> {
        let name = lock(&self.binding).interface.name.clone();
        let new = LocalInterface::find(self.channel, Some(&name)).ok()?;
        let Binding { interface, has_joined } = &mut *lock(&self.binding);
        if (new.index, new.address) != (interface.index, interface.address) {
            set_multicast_interface(&self.sender, &new).ok()?;
        }
        if *has_joined && new.index != interface.index {
            let _ = self.membership(interface, false);
            self.membership(&new, true).ok()?;
        }
        *interface = new;
        Some(())
    }

    fn membership(&self, interface: &LocalInterface, joins: bool) -> io::Result<()> {
        let (socket, index) = (SockRef::from(&self.receiver), interface.index);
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

impl Transport for Sockets {
    fn send(&self, datagram: &[u8]) -> io::Result<()> {
        let to = lock(&self.binding).interface.destination;
        let sent = self.sender.send_to(datagram, &to.into());
        sent.map(drop).map_err(failed_to(format_args!("send to {to}")))
    }

    fn join(&self) -> io::Result<()> {
        let Binding { interface, has_joined } = &mut *lock(&self.binding);
        if !*has_joined {
            let (group, name) = (self.channel.ip(), &interface.name);
            self.membership(interface, true)
                .map_err(failed_to(format_args!("join {group} on {name}")))?;
            *has_joined = true;
        }
        Ok(())
    }

    fn leave(&self) {
        let Binding { interface, has_joined } = &mut *lock(&self.binding);
        if std::mem::take(has_joined) {
            // It fails only if the interface has gone, and the membership with it.
            let _ = self.membership(interface, false);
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
    UdpSocket::from_std(bind(socket, local)?.into())
}

fn sender(channel: SocketAddr, ttl: u32) -> io::Result<Socket> {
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

fn bind(socket: Socket, local: SocketAddr) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.bind(&local.into())?;
    Ok(socket)
}

fn set_multicast_interface(sender: &Socket, interface: &LocalInterface) -> io::Result<()> {
    match interface.address {
        IpAddr::V4(address) => sender.set_multicast_if_v4(&address),
        IpAddr::V6(_) => sender.set_multicast_if_v6(interface.index),
    }
}
