//! Ordinary UDP sockets, as a simulator would open them.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::cmsg_space;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::ControlMessageOwned::ScmTimestampns;
use nix::sys::socket::{
    MsgFlags, MultiHeaders, SockaddrStorage, recvmsg, sendmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::collector::Collector;
use crate::inside_testbed;

const TTL: u32 = 16;
/// Slow enough that no queue on the way overflows, even on a busy machine.
const DEFAULT_GAP: Duration = Duration::from_micros(200);
const BURST: usize = 64;
const SOURCE_PORTS: Range<u16> = 20_000..30_000;

/// Sends to a channel, with a TTL of 16. Its multicast is not looped back to its own node.
pub struct Sender {
    socket: Socket,
    channel: SocketAddr,
}

impl Sender {
    /// Opens a socket on the interface with the address `from`, in the calling thread's
    /// namespace, which must be the testbed's.
    pub fn open(from: Ipv4Addr, channel: SocketAddrV4) -> Result<Self> {
        ensure!(inside_testbed(), "test traffic is sent only inside the testbed");
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        bind_first_free(&socket, from.into())?;
        socket.set_multicast_if_v4(&from)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_multicast_ttl_v4(TTL)?;
        socket.set_ttl_v4(TTL)?;
        socket.set_broadcast(true)?;
        Ok(Self { socket, channel: channel.into() })
    }

    pub(crate) fn open_v6(interface: &str, channel: SocketAddrV6) -> Result<Self> {
        ensure!(inside_testbed(), "test traffic is sent only inside the testbed");
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        bind_first_free(&socket, Ipv6Addr::UNSPECIFIED.into())?;
        socket.set_multicast_if_v6(if_nametoindex(interface)?)?;
        socket.set_multicast_loop_v6(false)?;
        socket.set_multicast_hops_v6(TTL)?;
        socket.set_unicast_hops_v6(TTL)?;
        Ok(Self { socket, channel: channel.into() })
    }

    /// The socket, for other options.
    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Sends one datagram. The kernel fragments it if need be.
    pub fn send(&self, payload: impl AsRef<[u8]>) -> Result<()> {
        let payload = payload.as_ref();
        self.socket
            .send_to(payload, &self.channel.into())
            .map(drop)
            .with_context(|| format!("cannot send {} bytes to {}", payload.len(), self.channel))
    }

    /// Sends datagrams, 5,000 a second.
    pub fn send_all(&self, payloads: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
        self.send_paced(payloads, DEFAULT_GAP)
    }

    /// Sends datagrams back to back, 64 to a system call, and gives way to other threads between
    /// calls. A veth's ring holds only 256.
    pub fn send_bursts(&self, payloads: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
        let payloads = Vec::from_iter(payloads);
        let slices = Vec::from_iter(payloads.iter().map(|it| [IoSlice::new(it.as_ref())]));
        let to = [Some(SockaddrStorage::from(self.channel)); BURST];
        for burst in slices.chunks(BURST) {
            let mut headers = MultiHeaders::preallocate(burst.len(), None);
            let socket = self.socket.as_raw_fd();
            let sent = sendmmsg(socket, &mut headers, burst, to, [], MsgFlags::empty())?.count();
            ensure!(sent == burst.len(), "only {sent} of a burst went to {}", self.channel);
            sleep(DEFAULT_GAP);
        }
        Ok(())
    }

    /// Sends datagrams, one every `gap` on average.
    pub fn send_paced(
        &self,
        payloads: impl IntoIterator<Item: AsRef<[u8]>>,
        gap: Duration,
    ) -> Result<()> {
        self.send_timed(payloads, gap).map(drop)
    }

    /// The same, and returns when each was sent.
    pub fn send_timed(
        &self,
        payloads: impl IntoIterator<Item: AsRef<[u8]>>,
        gap: Duration,
    ) -> Result<Vec<SystemTime>> {
        let mut due = Instant::now();
        let send = |payload| {
            sleep(due.saturating_duration_since(Instant::now()));
            due += gap;
            let time = SystemTime::now();
            self.send(payload).map(|()| time)
        };
        payloads.into_iter().map(send).collect()
    }
}

/// With a random port, each run would have other checksums. One in 65,535 looks unfinished, and XDP
/// leaves that packet to TC.
fn bind_first_free(socket: &Socket, ip: IpAddr) -> Result<()> {
    let mut outcomes = SOURCE_PORTS.map(|port| socket.bind(&SocketAddr::new(ip, port).into()));
    let is_taken = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    Ok(outcomes
        .find(|it| !it.as_ref().is_err_and(is_taken))
        .context("no source port is free")??)
}

/// Collects the payloads that arrive on a channel, in order, in the background.
pub struct Receiver(Collector<Arrival>);

/// When the kernel had a payload, and that payload.
pub type Arrival = (SystemTime, Vec<u8>);

impl Receiver {
    /// Joins a multicast `channel` on these interfaces of the calling thread's namespace.
    pub fn open(interfaces: &[&str], channel: SocketAddr) -> Result<Self> {
        let socket = Socket::new(Domain::for_address(channel), Type::DGRAM, None)?;
        socket.set_reuse_address(true)?;
        if channel.ip().is_multicast() {
            socket.bind(&channel.into())?;
            for &interface in interfaces {
                let index = if_nametoindex(interface)?;
                let joined = match channel.ip() {
                    IpAddr::V4(group) => {
                        socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))
                    }
                    IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
                };
                joined.with_context(|| format!("cannot join {} on {interface}", channel.ip()))?;
            }
        } else if channel.is_ipv6() {
            socket.bind(&channel.into())?;
        } else {
            // A broadcast channel has subnet broadcasts too.
            socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, channel.port()).into())?;
        }
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let read = |socket: &Socket, buffer: &mut [u8]| {
            let (mut slices, mut space) = ([IoSliceMut::new(buffer)], cmsg_space!(TimeSpec));
            let message = recvmsg::<()>(
                socket.as_raw_fd(),
                &mut slices,
                Some(&mut space),
                MsgFlags::empty(),
            )?;
            let Some(ScmTimestampns(time)) = message.cmsgs()?.next() else {
                return Err(io::Error::other("a datagram has no timestamp"));
            };
            let length = message.bytes;
            Ok(Some((UNIX_EPOCH + time.into(), buffer[..length].to_vec())))
        };
        Collector::start(socket, Box::new(read)).map(Self)
    }

    /// How many payloads it holds.
    pub fn count(&self) -> usize {
        self.0.count()
    }

    /// A copy of the payloads that it holds.
    pub fn payloads(&self) -> Vec<Vec<u8>> {
        payloads(self.0.items())
    }

    /// Takes the payloads that it holds.
    pub fn take(&self) -> Vec<Vec<u8>> {
        payloads(self.0.take())
    }

    /// Takes the payloads after 0.2 s of silence, so that strays and duplicates are among them.
    /// While there are fewer than `expected`, it waits for 2 s of silence.
    pub fn settle(&self, expected: usize) -> Vec<Vec<u8>> {
        payloads(self.settle_timed(expected))
    }

    /// The same, with the time of each.
    pub fn settle_timed(&self, expected: usize) -> Vec<Arrival> {
        self.0.settle(expected)
    }
}

fn payloads(arrivals: Vec<Arrival>) -> Vec<Vec<u8>> {
    arrivals.into_iter().map(|(_, payload)| payload).collect()
}
