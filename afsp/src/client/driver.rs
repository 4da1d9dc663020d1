//! The task that connects a host to its sockets and to the clock.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use afsp_proto::host::Host;
use afsp_proto::{Attachment, Port, Transmit};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::{self, MissedTickBehavior};

use super::Shared;

/// How often the interfaces are listed, to notice those that come and go.
const RESCAN: Duration = Duration::from_secs(1);
/// Datagrams read from one socket before the host gets to answer.
const BATCH: usize = 64;

pub struct Driver {
    shared: Arc<Shared>,
    only: Option<String>,
    links: BTreeMap<Port, Link>,
}

/// An interface, with a socket for each version of IP that it has.
struct Link {
    index: u32,
    sockets: [Option<(SocketAddr, UdpSocket)>; 2],
}

impl Link {
    fn follow(&mut self, addresses: [Option<IpAddr>; 2]) -> Attachment {
        for (slot, address) in self.sockets.iter_mut().zip(addresses) {
            slot.take_if(|(bound, _)| Some(bound.ip()) != address);
            if slot.is_none() {
                // An address may be gone again, or not usable yet.
                *slot = address.and_then(|address| bind(address, self.index).ok());
            }
        }
        let [v4, v6] = self.sockets.each_ref().map(|slot| Some(slot.as_ref()?.0));
        Attachment { v4, v6, mac: [0; 6] }
    }
}

impl Driver {
    pub fn new(shared: Arc<Shared>, only: Option<&str>) -> io::Result<Self> {
        if let Some(name) = only
            && !if_addrs::get_if_addrs()?.iter().any(|interface| interface.name == name)
        {
            let message = format!("there is no interface {name:?} with an IP address");
            return Err(io::Error::new(io::ErrorKind::NotFound, message));
        }
        let mut driver = Self { shared, only: only.map(String::from), links: BTreeMap::new() };
        driver.scan()?;
        Ok(driver)
    }

    pub async fn run(mut self, mut stopped: oneshot::Receiver<()>) {
        let mut rescan = time::interval(RESCAN);
        rescan.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            // Whatever woke it: after a stall, routers must be heard before they are timed out.
            self.receive();
            let (transmits, deadline, news) = {
                let mut host = self.shared.host();
                (host.advance(Instant::now()), host.deadline(), host.take_changed())
            };
            if news {
                self.shared.news.send_replace(());
            }
            self.send(transmits);
            tokio::select! {
                _ = &mut stopped => break,
                () = self.shared.work.notified() => {}
                () = self.readable() => {}
                () = time::sleep_until(deadline.unwrap_or(Instant::now() + RESCAN).into()) => {}
                // If it fails, the next one tries again.
                _ = rescan.tick() => drop(self.scan()),
            }
        }
        // As a change, so that monitors that outlive the client see their services go.
        self.send(self.shared.change(Host::leave));
    }

    /// Keeps sockets on each interface that has an address.
    fn scan(&mut self) -> io::Result<()> {
        let mut interfaces = if_addrs::get_if_addrs()?;
        interfaces.retain(|interface| match &self.only {
            Some(name) => *name == interface.name,
            None => !interface.is_loopback() && interface.is_oper_up(),
        });
        // A link-local IPv6 address outlasts the others. One of IPv4 is a last resort.
        interfaces.sort_by_key(|interface| interface.is_link_local() == interface.ip().is_ipv4());
        let mut addresses = BTreeMap::<u32, [Option<IpAddr>; 2]>::new();
        for (index, ip) in interfaces.iter().filter_map(|it| Some((it.index?, it.ip()))) {
            addresses.entry(index).or_default()[usize::from(ip.is_ipv6())].get_or_insert(ip);
        }

        let (mut host, now) = (self.shared.host(), Instant::now());
        self.links.retain(|&port, link| {
            let attachment = addresses.remove(&link.index).map(|addresses| link.follow(addresses));
            host.attach(now, port, attachment);
            attachment.is_some()
        });
        let free = (0..=u8::MAX).map(Port).filter(|port| !self.links.contains_key(port));
        for (port, (index, addresses)) in Vec::from_iter(free.zip(addresses)) {
            let link = self.links.entry(port).or_insert(Link { index, sockets: [None, None] });
            host.attach(now, port, Some(link.follow(addresses)));
        }
        Ok(())
    }

    fn sockets(&self) -> impl Iterator<Item = (Port, &UdpSocket)> {
        let links = self.links.iter();
        links.flat_map(|(&port, link)| link.sockets.iter().flatten().map(move |it| (port, &it.1)))
    }

    async fn readable(&self) {
        poll_fn(|context| {
            let ready =
                self.sockets().any(|(_, socket)| socket.poll_recv_ready(context).is_ready());
            if ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn receive(&self) {
        let (mut host, mut buffer) = (self.shared.host(), [0; 2048]);
        for (port, socket) in self.sockets() {
            for _ in 0..BATCH {
                let Ok((length, from)) = socket.try_recv_from(&mut buffer) else { break };
                // A host has nobody to tell of a stray datagram.
                let _ = host.receive(Instant::now(), port, from, &buffer[..length]);
            }
        }
    }

    fn send(&self, transmits: Vec<Transmit>) {
        for Transmit { port, to, bytes, .. } in transmits {
            if let Some(link) = self.links.get(&port)
                && let Some((_, socket)) = &link.sockets[usize::from(to.is_ipv6())]
            {
                // To the protocol a failure is one more loss. Waiting for room on one link would
                // let the sessions on the others time out.
                let _ = SockRef::from(socket).send_to(&bytes, &scoped(to, link.index).into());
            }
        }
    }
}

fn scoped(address: SocketAddr, index: u32) -> SocketAddr {
    match address {
        SocketAddr::V6(v6) if v6.ip().is_unicast_link_local() || v6.ip().is_multicast() => {
            SocketAddrV6::new(*v6.ip(), v6.port(), 0, index).into()
        }
        _ => address,
    }
}

/// Gives the socket's address, with no scope, and the socket.
fn bind(address: IpAddr, index: u32) -> io::Result<(SocketAddr, UdpSocket)> {
    let local = scoped((address, 0).into(), index);
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // Hellos are looped back for a router on this very machine. The host ignores its own, and
    // those of other hosts.
    if let IpAddr::V4(address) = address {
        socket.set_ttl_v4(1)?;
        socket.set_multicast_if_v4(&address)?;
        socket.set_multicast_loop_v4(true)?;
    } else {
        socket.set_unicast_hops_v6(1)?;
        socket.set_multicast_loop_v6(true)?;
    }
    socket.bind(&local.into())?;
    let socket = UdpSocket::from_std(socket.into())?;
    Ok(((address, socket.local_addr()?.port()).into(), socket))
}
