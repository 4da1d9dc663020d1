//! IGMP or MLD on one interface: the state machine, and its socket.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::task::Context;
use std::time::Instant;

use afsp_proto::Port;
use afsp_proto::router::Mode;
use membership::{Host, Lan, wire};
use nix::libc;
use socket2::SockFilter;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Settings;
use crate::link_socket::LinkSocket;
use crate::netlink::Link;

/// Packets read from one socket before others get their turn.
const BATCH: usize = 64;
/// A report fills a frame at most.
const LONGEST: usize = 10_000;

pub struct Listener {
    pub port: Port,
    pub lan: Lan,
    /// It has one while the interface is up.
    socket: Option<AsyncFd<LinkSocket>>,
    pub ifindex: u32,
    /// The interface on which this machine's own sockets join: this one, or its bridge.
    device: u32,
    /// Whether it should lose the querier election to any other.
    is_fallback_querier: bool,
}

impl Listener {
    pub fn new(settings: &Settings, port: Port, is_v6: bool) -> Self {
        let (queries, uplink) = (settings.port(port).queries, settings.port(port).uplink);
        let is_fallback_querier = settings.mode == Mode::FilterOnly;
        let part = membership::Settings { queries, advertises: !uplink && !is_fallback_querier };
        let mut lan = Lan::new(Instant::now(), fallback_source(is_v6), part);
        // MLD's source is a real one, and so makes router ports.
        if is_fallback_querier && !is_v6 {
            let groups = settings.channels.iter().map(|(_, address)| address.ip());
            lan.ask_only_about(groups.filter(|group| group.is_ipv4() && group.is_multicast()));
        }
        Self { port, lan, socket: None, ifindex: 0, device: 0, is_fallback_querier }
    }

    pub fn is_up(&self) -> bool {
        self.socket.is_some()
    }

    /// Follows the interface, which is `None` unless it is up.
    pub fn set_link(&mut self, link: Option<&Link>) -> io::Result<()> {
        if let Some(old) = self.socket.take_if(|_| link.is_none_or(|it| it.index != self.ifindex)) {
            // Closing it waits for a grace period of the kernel's RCU.
            tokio::task::spawn_blocking(|| drop(old));
        }
        let Some(link) = link else { return Ok(()) };
        self.device = link.bridge.unwrap_or(link.index);
        let is_v6 = self.lan.address().is_ipv6();
        let address =
            if self.is_fallback_querier { fallback_source(is_v6) } else { source(link, is_v6) };
        if self.socket.is_none() || address != self.lan.address() {
            self.lan.restart(Instant::now(), address);
        }
        if self.socket.is_none() {
            self.socket = Some(open(link, is_v6)?);
            self.ifindex = link.index;
        }
        Ok(())
    }

    pub fn is_readable(&self, context: &mut Context) -> bool {
        self.socket.as_ref().is_some_and(|socket| socket.poll_read_ready(context).is_ready())
    }

    pub fn receive(&mut self, settings: &Settings) {
        let Some(socket) = &self.socket else { return };
        let (now, mut buffer) = (Instant::now(), [0; LONGEST]);
        let matters = |group| settings.targets(self.port, group).next().is_some();
        for _ in 0..BATCH {
            match socket.try_io(Interest::READABLE, |it| it.receive(self.ifindex, &mut buffer)) {
                Ok(Some((length, mac))) => {
                    if let Some((address, message)) = wire::read(&buffer[..length]) {
                        self.lan.receive(now, Host { address, mac }, &message, matters);
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // An interface that goes down leaves one error behind.
                Ok(None) | Err(_) => {}
            }
        }
    }

    /// Passes this machine's own groups, by interface, to [`Lan::excuse`].
    pub fn note_own_groups(&mut self, now: Instant, own: &BTreeSet<(u32, IpAddr)>) {
        for (_, group) in own.iter().filter(|(ifindex, _)| *ifindex == self.device) {
            self.lan.excuse(now, *group);
        }
    }

    /// Runs the timers and sends queries. A failure to send is ignored, like a lost packet.
    pub fn advance(&mut self, now: Instant) {
        let Some(socket) = &self.socket else { return };
        for packet in self.lan.advance(now) {
            if let Err(error) =
                socket.get_ref().send(self.ifindex, wire::mac(packet.to), &packet.bytes)
            {
                tracing::debug!("cannot send to {}: {error}", packet.to);
            }
        }
    }
}

/// The source of the router's messages. It needs no address of its own to forward, or to query.
fn source(link: &Link, is_v6: bool) -> IpAddr {
    let [a, b, c, d, e, f] = link.mac.unwrap_or_default();
    // RFC 4291, appendix A.
    let derived = Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
    match is_v6 {
        true => link.address_v6.filter(Ipv6Addr::is_unicast_link_local).unwrap_or(derived).into(),
        false => link.address.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
    }
}

/// A source that loses every election (RFC 4541, 2.1.1; RFC 9777, 7.6.2).
fn fallback_source(is_v6: bool) -> IpAddr {
    match is_v6 {
        true => Ipv6Addr::new(0xfe80, 0, 0, 0, 0xffff, 0xffff, 0xffff, 0xffff).into(),
        false => Ipv4Addr::UNSPECIFIED.into(),
    }
}

/// A packet socket hears reports for groups that this machine has not joined, and their MAC
/// addresses. This one takes IGMP, or IPv6 with a hop-by-hop header, as all of MLD has.
fn open(link: &Link, is_v6: bool) -> io::Result<AsyncFd<LinkSocket>> {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let (ethertype, offset, protocol) = match is_v6 {
        true => (libc::ETH_P_IPV6, 6, libc::IPPROTO_HOPOPTS),
        false => (libc::ETH_P_IP, 9, libc::IPPROTO_IGMP),
    };
    let filter = [
        SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, offset),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, protocol.cast_unsigned()),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ];
    LinkSocket::listening(link, ethertype, filter)
}
