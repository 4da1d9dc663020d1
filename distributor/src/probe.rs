//! Finding the distributors on this machine and its own subnets, with no router.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use afsp_proto::ALL_ROUTERS;
use if_addrs::IfAddr;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, interval, timeout_at};

use crate::wire::{Listing, MAGIC};

const GROUP: SocketAddrV4 = SocketAddrV4::new(*ALL_ROUTERS.ip(), 1667);
/// A probe is padded to this, so no answer is longer.
const SIZE: usize = 128;
/// How long answers are awaited, and how long after the first.
const WAIT: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(20)];
/// How often a distributor looks for new interfaces.
const RESCAN: Duration = Duration::from_secs(2);

/// How near an address is. The nearest is least.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Distance {
    Machine,
    Subnet,
    Far,
}

/// This machine's addresses.
pub struct Interfaces(Vec<IfAddr>);

impl Interfaces {
    /// If they cannot be listed, there are none.
    pub fn list() -> Self {
        Self(if_addrs::get_if_addrs().into_iter().flatten().map(|it| it.addr).collect())
    }

    pub fn distance(&self, ip: IpAddr) -> Distance {
        let shares_subnet = |own: &IfAddr| match (own, ip) {
            (IfAddr::V4(own), IpAddr::V4(ip)) => own.ip & own.netmask == ip & own.netmask,
            (IfAddr::V6(own), IpAddr::V6(ip)) => own.ip & own.netmask == ip & own.netmask,
            _ => false,
        };
        if ip.is_loopback() || self.0.iter().any(|own| own.ip() == ip) {
            Distance::Machine
        } else if self.0.iter().any(shares_subnet) {
            Distance::Subnet
        } else {
            Distance::Far
        }
    }

    /// Those at which a listener on `listen` can be reached, loopback last.
    pub fn serving(&self, listen: IpAddr) -> Vec<IpAddr> {
        if !listen.is_unspecified() {
            return vec![listen];
        }
        let usable = self.0.iter().filter(|it| !it.is_link_local()).map(IfAddr::ip);
        let mut all = Vec::from_iter(usable.filter(|ip| ip.is_ipv4() || listen.is_ipv6()));
        all.sort_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
        all
    }

    fn ipv4(&self, listen: IpAddr) -> impl Iterator<Item = Ipv4Addr> {
        self.serving(listen).into_iter().filter_map(|ip| match ip {
            IpAddr::V4(ip) => Some(ip),
            IpAddr::V6(_) => None,
        })
    }
}

fn bind(port: u16) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(port != 0)?;
    #[cfg(target_vendor = "apple")]
    socket.set_reuse_port(port != 0)?;
    #[cfg(target_os = "linux")]
    socket.set_multicast_all_v4(false)?;
    socket.set_nonblocking(true)?;
    // Bound to the group, it takes no unicast. Windows does not allow that.
    let ip = if port == 0 || cfg!(windows) { Ipv4Addr::UNSPECIFIED } else { *GROUP.ip() };
    socket.bind(&SocketAddr::from((ip, port)).into())?;
    UdpSocket::from_std(socket.into())
}

/// Answers probes for a distributor that listens on `listen`. It ends only with an error.
pub async fn answer(listen: SocketAddr, qualifier: String) -> io::Result<()> {
    let (socket, mut probe) = (bind(GROUP.port())?, [0; SIZE + 1]);
    let answer = postcard::to_extend(&(listen, qualifier), MAGIC.to_vec());
    let answer = answer.map_err(io::Error::other)?;
    let (mut rescan, mut interfaces) = (interval(RESCAN), Interfaces(Vec::new()));
    loop {
        tokio::select! {
            _ = rescan.tick() => {
                interfaces = Interfaces::list();
                // It fails where it has joined already.
                interfaces.ipv4(listen.ip()).for_each(|ip| _ = socket.join_multicast_v4(*GROUP.ip(), ip));
            }
            Ok((length, from)) = socket.recv_from(&mut probe) => {
                let is_near = interfaces.distance(from.ip()) != Distance::Far;
                if length >= SIZE && probe.starts_with(&MAGIC) && is_near {
                    let _ = socket.send_to(&answer, from).await;
                }
            }
        }
    }
}

/// The distributors that answer a probe on any interface.
pub async fn ask() -> Vec<Listing> {
    let Ok(socket) = bind(0) else { return Vec::new() };
    let (mut message, mut found) = ([0; SIZE], Vec::new());
    message[..MAGIC.len()].copy_from_slice(&MAGIC);
    for ip in Interfaces::list().ipv4(Ipv4Addr::UNSPECIFIED.into()) {
        if SockRef::from(&socket).set_multicast_if_v4(&ip).is_ok() {
            let _ = socket.send_to(&message, GROUP).await;
        }
    }
    let mut end = Instant::now() + WAIT[0];
    while let Ok(Ok((length, from))) = timeout_at(end, socket.recv_from(&mut message)).await {
        let answer = message[..length].strip_prefix(&MAGIC).map(postcard::from_bytes);
        if let Some(Ok((listen, qualifier))) = answer {
            let listen: SocketAddr = listen;
            let ip = if listen.ip().is_unspecified() { from.ip() } else { listen.ip() };
            let contact = SocketAddr::new(ip, listen.port()).to_string();
            found.push(Listing { qualifier, contact });
            end = end.min(Instant::now() + WAIT[1]);
        }
    }
    found
}
