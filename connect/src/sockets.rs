//! The UDP sockets on the simulators' side.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{self, IpAddr, SocketAddr};
use std::task::Poll;

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use crate::addresses::{Addresses, PORT, any, is_shared};

/// Linux grants as much as it allows, but macOS refuses too much.
const RECEIVE_BUFFERS: [usize; 3] = [16 << 20, 4 << 20, 1 << 20];
/// On macOS this also limits a datagram, to 9,216 bytes by default.
const SEND_BUFFER: usize = 256 << 10;

/// Hears what is sent to one address.
pub struct Listener {
    sockets: Vec<Bound>,
    /// The socket that is read first. They take turns.
    next: usize,
    overflows: u64,
}

struct Bound {
    watched: UdpSocket,
    /// The same socket, for reading what tokio has yet to notice.
    direct: net::UdpSocket,
    takes_unicast: bool,
}

pub struct Arrival {
    pub length: usize,
    pub source: SocketAddr,
    /// Whether any host with a route here could have sent it.
    pub may_be_remote: bool,
}

impl Listener {
    pub fn open(addresses: &Addresses, address: SocketAddr) -> Result<Self> {
        let open = |local: SocketAddr| {
            // Of two sockets on a unicast address, only one would hear anything.
            let socket = socket(address, is_shared(address))?;
            _ = RECEIVE_BUFFERS.iter().any(|&size| socket.set_recv_buffer_size(size).is_ok());
            #[cfg(target_os = "linux")]
            restrict_to_interface(&socket, local, addresses.interface.index);
            socket.bind(&local.into())?;
            match (address.ip(), addresses.interface.address) {
                (ip, _) if !ip.is_multicast() => {}
                (IpAddr::V4(group), IpAddr::V4(own)) => socket.join_multicast_v4(&group, &own)?,
                (IpAddr::V6(group), _) => {
                    socket.join_multicast_v6(&group, addresses.interface.index)?
                }
                _ => return Err(ErrorKind::AddrNotAvailable.into()),
            }
            let takes_unicast = !is_shared(address) || local.ip().is_unspecified();
            let direct = socket.try_clone()?.into();
            Ok(Bound { watched: UdpSocket::from_std(socket.into())?, direct, takes_unicast })
        };
        let sockets = addresses.bindings(address).into_iter().map(open).collect::<io::Result<_>>();
        let sockets = sockets.map_err(|error| match error.kind() {
            // Windows says the second, of a socket that has no SO_REUSEADDR.
            ErrorKind::AddrInUse | ErrorKind::PermissionDenied if address.port() >= 1024 => anyhow!(
                "another program has that port and does not share it. If that is the simulator, \
                 have it send to another port and name that with --listen, or run connect on \
                 another host of its LAN"
            ),
            ErrorKind::AddrNotAvailable => anyhow!("that is no address of this host or its subnets"),
            _ => error.into(),
        });
        Ok(Self {
            sockets: sockets.with_context(|| format!("cannot listen on {address}"))?,
            next: 0,
            overflows: 0,
        })
    }

    pub async fn readable(&self) {
        poll_fn(|context| {
            match self.sockets.iter().any(|it| it.watched.poll_recv_ready(context).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }

    /// A datagram, if any has arrived by now.
    pub fn read(&mut self, buffer: &mut [u8]) -> Option<Arrival> {
        (0..self.sockets.len()).find_map(|_| {
            self.next = (self.next + 1) % self.sockets.len();
            let Bound { watched, direct, takes_unicast } = &self.sockets[self.next];
            // An error is none of a datagram's: Windows reports ICMP messages here.
            let read = watched.try_recv_from(buffer).or_else(|_| direct.recv_from(buffer));
            read.ok().map(|(length, source)| Arrival {
                length,
                source,
                may_be_remote: *takes_unicast,
            })
        })
    }

    /// The datagrams that have found a socket full since the last call, where the system tells.
    pub fn take_overflows(&mut self) -> u64 {
        let total: Option<u64> =
            self.sockets.iter().map(|it| socket_drops::count((&it.direct).into())).sum();
        total.map_or(0, |total| total.saturating_sub(std::mem::replace(&mut self.overflows, total)))
    }
}

/// Sends to one address, from [`PORT`].
pub struct Sender {
    socket: UdpSocket,
    /// `None` if the socket is connected, as it must be to hear of a closed port.
    to: Option<SocketAddr>,
}

impl Sender {
    pub fn open(addresses: &Addresses, address: SocketAddr) -> Result<Self> {
        let to = addresses.destination(address);
        let open = || {
            let socket = socket(to, true)?;
            socket.set_send_buffer_size(SEND_BUFFER)?;
            // Multicast has a TTL of 1 and is looped back by default.
            match addresses.interface.address {
                IpAddr::V4(own) => {
                    socket.set_broadcast(true)?;
                    socket.set_multicast_if_v4(&own)?;
                }
                IpAddr::V6(_) => socket.set_multicast_if_v6(addresses.interface.index)?,
            }
            socket.bind(&any(to, PORT).into())?;
            if !is_shared(address) {
                socket.connect(&to.into())?;
            }
            UdpSocket::from_std(socket.into())
        };
        let socket =
            open().with_context(|| format!("cannot send to {to} from the UDP port {PORT}"))?;
        Ok(Self { socket, to: is_shared(address).then_some(to) })
    }

    pub async fn send(&self, payload: &[u8]) -> io::Result<()> {
        match self.to {
            Some(to) => self.socket.send_to(payload, to).await.map(drop),
            None => self.socket.send(payload).await.map(drop),
        }
    }

    /// Whether an earlier datagram has met a closed port, and no send has said so.
    pub fn was_refused(&self) -> bool {
        // Unix keeps the error for this, and Windows for a read.
        let error = match cfg!(windows) {
            true => self.socket.try_recv(&mut [0; 1]).err(),
            false => self.socket.take_error().ok().flatten(),
        };
        error.is_some_and(|it| is_refusal(&it))
    }
}

/// Whether it stands for an ICMP "port unreachable", and so is about an earlier datagram.
pub fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset)
}

/// Keeps out other sockets' groups, and what is sent to a LAN on other interfaces. Old kernels lack
/// or refuse these options.
#[cfg(target_os = "linux")]
fn restrict_to_interface(socket: &Socket, local: SocketAddr, index: u32) {
    // A join on one interface is not enough: Linux may give a multicast datagram to any socket of a
    // SO_REUSEPORT group, joined or not. Sockets that are bound to different devices form no group.
    let device = index.try_into().ok().filter(|_| is_shared(local));
    _ = match local {
        SocketAddr::V4(_) => {
            [socket.set_multicast_all_v4(false), socket.bind_device_by_index_v4(device)]
        }
        SocketAddr::V6(_) => {
            [socket.set_multicast_all_v6(false), socket.bind_device_by_index_v6(device)]
        }
    };
}

fn socket(like: SocketAddr, shares_port: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(like), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(shares_port)?;
    // Some programs set this alone.
    #[cfg(unix)]
    socket.set_reuse_port(shares_port)?;
    Ok(socket)
}
