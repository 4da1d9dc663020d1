//! Auditing on a host, with an ordinary UDP socket.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::Poll;

use anyhow::{Context, Result, ensure};
use interest::text::printable;
use interest::{Filter, Space};
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use router_common::counters::{Counter, Counters};
use router_common::maps::MARK;
use router_common::search::Outcome;
use router_index::Matcher;
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::report::{Classes, Report, Row};

/// Senders that get a row of their own.
const SENDERS: usize = 1000;
/// Datagrams that are read before the clock is looked at.
const BATCH: usize = 4096;

pub struct Listener {
    /// Each with its count of dropped datagrams.
    sockets: Vec<(UdpSocket, u32)>,
    matcher: Matcher,
    /// This host's addresses. Datagrams from them have passed no router.
    own: BTreeSet<IpAddr>,
    /// `None` has the senders past the limit.
    senders: BTreeMap<Option<IpAddr>, Counters>,
    buffer: Vec<u8>,
}

fn ip_of(address: &SockaddrStorage) -> Option<IpAddr> {
    let v6 = || Some(address.as_sockaddr_in6()?.ip().into());
    address.as_sockaddr_in().map(|v4| v4.ip().into()).or_else(v6)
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

impl Listener {
    pub fn open(
        channel: SocketAddr,
        only: Option<&str>,
        space: Space,
        filter: Filter,
    ) -> Result<Self> {
        let (mut own, mut names) = (BTreeSet::new(), BTreeSet::new());
        // A socket for all addresses would take unicasts from the application.
        let mut addresses = BTreeSet::from([channel.ip()]);
        for entry in getifaddrs().context("cannot list the interfaces")? {
            own.extend(entry.address.as_ref().and_then(ip_of));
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

        let open = |address| {
            let socket = bind((address, channel.port()).into()).with_context(|| {
                format!("cannot listen on {channel}; another program there must set SO_REUSEADDR")
            })?;
            // It is enough that one of them has this version of IP.
            let joins: Vec<_> = names.iter().map(|name| join(&socket, address, name)).collect();
            let joined = joins.into_iter().reduce(Result::or).transpose();
            joined.with_context(|| format!("cannot join {address}"))?;
            Ok((UdpSocket::from_std(socket.into())?, 0))
        };
        Ok(Self {
            sockets: addresses.into_iter().map(open).collect::<Result<_>>()?,
            matcher: Matcher::new(space, filter)?,
            own,
            senders: BTreeMap::new(),
            buffer: vec![0; 1 << 16],
        })
    }

    /// Waits for datagrams, and counts them.
    pub async fn receive(&mut self) -> Result<()> {
        poll_fn(|context| {
            match self.sockets.iter().any(|it| it.0.poll_recv_ready(context).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
        self.drain()?;
        // Lets timers and signals run during a flood.
        tokio::task::yield_now().await;
        Ok(())
    }

    fn drain(&mut self) -> io::Result<()> {
        for number in 0..self.sockets.len() {
            match (0..BATCH).try_for_each(|_| self.read_one(number)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    // Clears tokio's readiness, unless more has arrived.
                    let socket = &self.sockets[number].0;
                    let _ =
                        socket.try_io(Interest::READABLE, || SockRef::from(socket).peek_sender());
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn read_one(&mut self, socket: usize) -> io::Result<()> {
        let mut control = nix::cmsg_space!(i32, u32);
        let (fd, data) =
            (self.sockets[socket].0.as_raw_fd(), &mut [IoSliceMut::new(&mut self.buffer)]);
        let message = recvmsg::<SockaddrStorage>(fd, data, Some(&mut control), MsgFlags::empty())?;
        let mut traffic_class = 0;
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv4Tos(class) => traffic_class = class,
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                ControlMessageOwned::RxqOvfl(total) => self.sockets[socket].1 = total,
                _ => {}
            }
        }
        let (size, from) = (message.bytes, message.address.as_ref().and_then(ip_of));
        if from.is_none_or(|from| !self.own.contains(&from)) {
            self.count(from, size, traffic_class >> 2 == MARK);
        }
        Ok(())
    }

    fn count(&mut self, from: Option<IpAddr>, size: usize, is_marked: bool) {
        let has_room = self.senders.len() < SENDERS || self.senders.contains_key(&from);
        let counters = self.senders.entry(from.filter(|_| has_room)).or_default();
        counters.add(Counter::ReceivedBytes, size as u64);
        counters.add(Counter::MarkedBytes, if is_marked { size as u64 } else { 0 });
        let class = match self.matcher.matches(&self.buffer[..size]) {
            (is_wanted, Outcome::Exact) => Counter::class(is_wanted, is_marked),
            _ => Counter::TooManyRecords,
        };
        counters.add(class, 1);
    }

    pub fn report(&mut self) -> Result<Report> {
        self.drain()?;
        let row = |(from, counters): (&Option<IpAddr>, &Counters)| Row {
            name: from.map_or("others".into(), |from| from.to_string()),
            classes: Classes::from_fn(|class| counters.get(class)),
            bytes: counters.get(Counter::ReceivedBytes),
            marked_bytes: counters.get(Counter::MarkedBytes),
        };
        let mut report = Report::new(["Sender", "Payload"], self.senders.iter().map(row).collect());
        let unread: u64 = self.senders.values().map(|it| it.get(Counter::TooManyRecords)).sum();
        let missed: u64 = self.sockets.iter().map(|(_, missed)| u64::from(*missed)).sum();
        let has_marks = report.total.nwnr + report.total.wnr > 0;
        let remarks = [
            (
                self.senders.is_empty(),
                "Nothing has arrived. Does anyone on this link subscribe?".into(),
            ),
            (
                !self.senders.is_empty() && !has_marks,
                "No packet had a mark. Unless marking is on, losses cannot be seen.".into(),
            ),
            (
                unread > 0,
                format!("Not classified, because they cannot be read to their end: {unread}."),
            ),
            (missed > 0, format!("Missed, because they came too fast: {missed}.")),
        ];
        report
            .remarks
            .extend(remarks.into_iter().filter_map(|(holds, text)| holds.then_some(text)));
        Ok(report)
    }
}

fn bind(channel: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(channel), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    socket.set_recv_buffer_size(8 << 20)?;
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    match channel {
        SocketAddr::V4(_) => socket.set_recv_tos_v4(true)?,
        SocketAddr::V6(_) => socket.set_recv_tclass_v6(true)?,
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
