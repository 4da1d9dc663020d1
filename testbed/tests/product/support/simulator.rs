//! An unmodified simulator: one socket, bound to any address, that sends and receives.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use testbed::dis::Packet;
use testbed::{Node, Tally};

use super::{burst, entity_states, ip};

pub struct Simulator {
    pub socket: UdpSocket,
    to: SocketAddr,
}

impl Simulator {
    /// Its TTL is 1. It hears its own broadcasts, as on any Linux, but not its own multicasts.
    pub fn start(node: Node, interface: &str, to: &str) -> Result<Self> {
        let to: SocketAddr = to.parse()?;
        if to.is_ipv4() {
            ip(node, &format!("route replace {} dev {interface}", to.ip()))?;
        }
        let socket = node.enter(|| {
            let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
            let index = if_nametoindex(interface)?;
            socket.set_reuse_address(true)?;
            setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
            match to.ip() {
                IpAddr::V4(group) => {
                    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, to.port())).into())?;
                    socket.set_broadcast(true)?;
                    socket.set_ttl_v4(1)?;
                    socket.set_multicast_loop_v4(false)?;
                    if group.is_multicast() {
                        socket
                            .join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?;
                    }
                }
                IpAddr::V6(group) => {
                    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, to.port())).into())?;
                    socket.set_multicast_if_v6(index)?;
                    socket.set_multicast_loop_v6(false)?;
                    socket.join_multicast_v6(&group, index)?;
                }
            }
            Ok(socket)
        })?;
        Ok(Self { socket: socket.into(), to })
    }

    /// One that has opened its own socket.
    pub fn on(socket: UdpSocket, to: &str) -> Result<Self> {
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
        Ok(Self { socket, to: to.parse()? })
    }

    /// Sends back to back, pausing only so that a veth's ring does not overflow.
    pub fn send(&self, payloads: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
        for (payload, number) in payloads.into_iter().zip(1..) {
            self.socket.send_to(payload.as_ref(), self.to)?;
            if number % 32 == 0 {
                sleep(Duration::from_millis(5));
            }
        }
        Ok(())
    }

    /// Sends a site's [`traffic`], and returns it.
    pub fn play(&self, site: u16) -> Result<Vec<Packet>> {
        let packets = traffic(site);
        self.send(&packets).map(|()| packets)
    }

    /// Whether the kernel gives it what it sends.
    pub fn hears_itself(&self) -> bool {
        !self.to.ip().is_multicast()
            || self.to.is_ipv4() && SockRef::from(&self.socket).multicast_loop_v4().unwrap()
    }

    /// Checks that exactly `wanted` arrives, and returns the sources.
    #[track_caller]
    pub fn assert_hears(&self, wanted: impl IntoIterator<Item: AsRef<[u8]>>) -> BTreeSet<IpAddr> {
        let wanted = Vec::from_iter(wanted);
        let (mut received, mut sources, mut buffer) =
            (Vec::new(), BTreeSet::new(), vec![0; 1 << 16]);
        loop {
            let patience = if received.len() < wanted.len() { 2000 } else { 200 };
            self.socket.set_read_timeout(Some(Duration::from_millis(patience))).unwrap();
            let Ok((length, from)) = self.socket.recv_from(&mut buffer) else { break };
            received.push(buffer[..length].to_vec());
            sources.insert(from.ip());
        }
        let tally = Tally::of(&wanted, received);
        assert!(tally.missed == 0 && tally.unwanted == 0, "at {}: {tally:?}", self.to);
        sources
    }
}

/// A [`burst`], and bundles that go in three fragments. Each bundle has every force.
pub fn traffic(site: u16) -> Vec<Packet> {
    let bundle = |n: usize| Packet::bundle(entity_states(site).skip(n).take(25));
    burst(site).into_iter().chain((0..4).map(bundle)).collect()
}

/// Has each simulator play, and checks that it hears all the others, once.
#[track_caller]
pub fn assert_each_hears_the_others(simulators: &[&Simulator]) -> Result<()> {
    let sent =
        simulators.iter().zip(1..).map(|(it, site)| it.play(site)).collect::<Result<Vec<_>>>()?;
    for (own, simulator) in simulators.iter().enumerate() {
        let heard = sent.iter().enumerate().filter(|(n, _)| *n != own || simulator.hears_itself());
        simulator.assert_hears(heard.flat_map(|(_, packets)| packets));
    }
    Ok(())
}

/// Gives an interface that has only IPv4 another address in place of its own.
pub fn readdress(node: Node, interface: &str, address: &str) -> Result<()> {
    ip(
        node,
        &format!(
            "-4 address flush dev {interface}\naddress add {address} broadcast + dev {interface}"
        ),
    )
}

/// Has a node refuse a packet whose source it would not route by the same interface.
pub fn filter_reverse_paths(node: Node) -> Result<()> {
    node.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/conf/all/rp_filter", "1")?))
}
