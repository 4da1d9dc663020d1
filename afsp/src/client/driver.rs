//! The task that connects a host to its sockets and to the clock.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::{self, MissedTickBehavior};

use super::Shared;
use crate::host::Host;
use crate::{Attachment, Port, Transmit};

/// How often the interfaces are listed, to notice those that come and go.
const RESCAN: Duration = Duration::from_secs(1);
/// Datagrams read from one socket before the host gets to answer.
const BATCH: usize = 64;

pub struct Driver {
    shared: Arc<Shared>,
    only: Option<String>,
    sockets: BTreeMap<Port, (Ipv4Addr, UdpSocket)>,
}

impl Driver {
    pub fn new(shared: Arc<Shared>, only: Option<&str>) -> io::Result<Self> {
        if let Some(name) = only
            && !if_addrs::get_if_addrs()?
                .iter()
                .any(|interface| interface.name == name && interface.ip().is_ipv4())
        {
            let message = format!("there is no interface {name:?} with an IPv4 address");
            return Err(io::Error::new(io::ErrorKind::NotFound, message));
        }
        let mut driver = Self { shared, only: only.map(String::from), sockets: BTreeMap::new() };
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
                (host.advance(Instant::now()), host.deadline(), host.take_news())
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

    /// Keeps one socket on each interface that has an IPv4 address.
    fn scan(&mut self) -> io::Result<()> {
        let mut addresses = BTreeMap::new();
        for interface in if_addrs::get_if_addrs()? {
            let chosen = match &self.only {
                Some(name) => *name == interface.name,
                None => !interface.is_loopback() && interface.is_oper_up(),
            };
            if chosen && let IpAddr::V4(address) = interface.ip() {
                addresses.entry(interface.index).or_insert(address);
            }
        }
        let (mut host, now) = (self.shared.host(), Instant::now());
        self.sockets.retain(|&port, (address, _)| {
            let stays = addresses.extract_if(.., |_, current| current == address).count() > 0;
            if !stays {
                host.attach(now, port, None);
            }
            stays
        });
        for address in addresses.into_values() {
            let Some(port) = (0..=u8::MAX).map(Port).find(|port| !self.sockets.contains_key(port))
            else {
                break;
            };
            // An address may be gone again, or not usable yet.
            let Ok(socket) = bind(address) else { continue };
            host.attach(
                now,
                port,
                Some(Attachment { address: Some(socket.local_addr()?), mac: [0; 6] }),
            );
            self.sockets.insert(port, (address, socket));
        }
        Ok(())
    }

    async fn readable(&self) {
        poll_fn(|context| {
            let ready =
                self.sockets.values().any(|(_, socket)| socket.poll_recv_ready(context).is_ready());
            if ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn receive(&self) {
        let (mut host, mut buffer) = (self.shared.host(), [0; 2048]);
        for (&port, (_, socket)) in &self.sockets {
            for _ in 0..BATCH {
                let Ok((length, from)) = socket.try_recv_from(&mut buffer) else { break };
                // A host has nobody to tell of a stray datagram.
                let _ = host.receive(Instant::now(), port, from, &buffer[..length]);
            }
        }
    }

    fn send(&self, transmits: Vec<Transmit>) {
        for Transmit { port, to, bytes } in transmits {
            if let Some((_, socket)) = self.sockets.get(&port) {
                // To the protocol a failure is one more loss. Waiting for room on one link would
                // let the sessions on the others time out.
                let _ = SockRef::from(socket).send_to(&bytes, &to.into());
            }
        }
    }
}

fn bind(address: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_ttl_v4(1)?;
    socket.set_multicast_if_v4(&address)?;
    // A router on this very machine does not serve it: its packets arrive from the link.
    socket.set_multicast_loop_v4(false)?;
    socket.bind(&SocketAddr::from((address, 0)).into())?;
    UdpSocket::from_std(socket.into())
}
