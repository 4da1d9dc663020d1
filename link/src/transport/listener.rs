//! The end that listens, on one port of UDP and of TCP.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::admission::{Admission, Handshakes};
use super::quic::{self, Pending, Quic};
use super::tls::Tls;
use super::{Connection, Error, Hello, Identity, in_time};

/// Handshakes over TCP each take a file descriptor, of which a process may have just 1,024.
const MAX_TCP_HANDSHAKES: usize = 256;

/// The most that start in one poll, so that a flood cannot keep the caller from its other work.
const BATCH: usize = 16;

/// The first byte of a TLS handshake (RFC 8446, 5.1). A distributor's members begin otherwise.
const TLS_HANDSHAKE: u8 = 22;

/// Where a client was, and its connection and Hello, or why it has none.
pub type Arrival = (SocketAddr, Result<(Connection, Hello), Error>);

/// The sockets, and the handshakes that are under way.
pub struct Listener {
    quic: quinn::Endpoint,
    tcp: TcpListener,
    identity: Identity,
    admission: Admission,
    quic_handshakes: JoinSet<Arrival>,
    tcp_handshakes: JoinSet<Arrival>,
    incoming: Option<Pending<Option<quinn::Incoming>>>,
    /// If members connect here too: the connections whose first byte is awaited.
    silent: Option<Handshakes>,
    first_bytes: JoinSet<Result<(TcpStream, SocketAddr, u8), Error>>,
    members: Vec<std::net::TcpStream>,
}

impl Listener {
    /// Call it within a tokio runtime.
    pub fn bind(address: SocketAddr, identity: Identity) -> io::Result<Self> {
        // The port that the system chooses for UDP may be taken for TCP.
        let retries = if address.port() == 0 { 8 } else { 0 };
        let attempt = || Self::bind_once(address, identity.clone());
        (0..retries).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
    }

    fn bind_once(address: SocketAddr, identity: Identity) -> io::Result<Self> {
        let quic = quic::endpoint(address, Some(quic::server_config(&identity)))?;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // On Windows this would let it take a port that is in use.
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        socket.bind(&quic.local_addr()?.into())?;
        socket.listen(1024)?;
        Ok(Self {
            quic,
            tcp: TcpListener::from_std(socket.into())?,
            identity,
            admission: Admission::new(Instant::now()),
            quic_handshakes: JoinSet::new(),
            tcp_handshakes: JoinSet::new(),
            incoming: None,
            silent: None,
            first_bytes: JoinSet::new(),
            members: Vec::new(),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.quic.local_addr()
    }

    /// Takes the connections of members that [`Self::poll_accept`] has found. Nothing has been read.
    pub fn members(&mut self) -> impl Iterator<Item = std::net::TcpStream> {
        self.members.drain(..)
    }

    /// Sets the keys for handshakes from now on, and whether a distributor's members connect here.
    pub fn configure(&mut self, identity: Identity, has_members: bool) {
        self.silent = has_members.then(|| self.silent.take().unwrap_or_default());
        self.quic.set_server_config(Some(quic::server_config(&identity)));
        self.identity = identity;
    }

    /// The next handshake that ends.
    pub fn poll_accept(&mut self, context: &mut Context) -> Poll<Arrival> {
        for _ in 0..BATCH {
            let incoming = self.incoming.get_or_insert_with(|| {
                let endpoint = self.quic.clone();
                Box::pin(async move { endpoint.accept().await })
            });
            if let Poll::Ready(incoming) = incoming.as_mut().poll(context) {
                self.incoming = None;
                incoming.into_iter().for_each(|incoming| self.start_quic(incoming));
            // After an error, as for want of descriptors, the caller's next poll tries again.
            } else if let Poll::Ready(Ok((socket, address))) = self.tcp.poll_accept(context) {
                self.sort_tcp(socket, address);
            } else if let Poll::Ready(Some(outcome)) = self.first_bytes.poll_join_next(context) {
                match outcome {
                    Ok(Ok((socket, address, TLS_HANDSHAKE))) => self.start_tcp(socket, address),
                    Ok(Ok((socket, ..))) => self.members.extend(socket.into_std()),
                    _ => {}
                }
            } else {
                let mut sets = [&mut self.quic_handshakes, &mut self.tcp_handshakes].into_iter();
                let ended = sets.find_map(|set| match set.poll_join_next(context) {
                    Poll::Ready(Some(Ok(arrival))) => Some(arrival),
                    _ => None,
                });
                return ended.map_or(Poll::Pending, Poll::Ready);
            }
        }
        context.waker().wake_by_ref();
        let ended =
            self.quic_handshakes.try_join_next().or_else(|| self.tcp_handshakes.try_join_next());
        ended.and_then(Result::ok).map_or(Poll::Pending, Poll::Ready)
    }

    fn start_quic(&mut self, incoming: quinn::Incoming) {
        let (now, address) = (Instant::now(), incoming.remote_address());
        if !incoming.remote_address_validated() && self.admission.needs_validation(now) {
            let _ = incoming.retry();
        } else if self.admission.admit(now, address.ip()) {
            let handshake = async { Ok(Connection::quic(Quic::new(incoming.await?))) };
            self.quic_handshakes.spawn(arrive(address, handshake));
        } else {
            incoming.ignore();
        }
    }

    fn sort_tcp(&mut self, socket: TcpStream, address: SocketAddr) {
        let Some(silent) = &mut self.silent else { return self.start_tcp(socket, address) };
        let Some(permit) = silent.admit(address.ip()) else { return };
        self.first_bytes.spawn(in_time(async move {
            let (_permit, mut first) = (permit, [0]);
            match socket.peek(&mut first).await? {
                0 => Err(Error::Closed),
                _ => Ok((socket, address, first[0])),
            }
        }));
    }

    fn start_tcp(&mut self, socket: TcpStream, address: SocketAddr) {
        if self.tcp_handshakes.len() < MAX_TCP_HANDSHAKES
            && self.admission.admit(Instant::now(), address.ip())
        {
            let tls = Tls::accept(socket, self.identity.clone());
            let handshake = async move { Ok(Connection::tls(tls.await?, address)) };
            self.tcp_handshakes.spawn(arrive(address, handshake));
        }
    }
}

async fn arrive(
    address: SocketAddr,
    handshake: impl Future<Output = Result<Connection, Error>>,
) -> Arrival {
    let greeted = async {
        let mut connection = in_time(handshake).await?;
        in_time(connection.read_hello()).await.map(|hello| (connection, hello))
    };
    (SocketAddr::new(address.ip().to_canonical(), address.port()), greeted.await)
}
