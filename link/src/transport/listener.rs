//! The end that listens, on one port of UDP and of TCP.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::admission::Admission;
use super::quic::{self, Pending, Quic};
use super::tls::Tls;
use super::{Connection, Error, Hello, Identity, in_time};

/// Handshakes over TCP each take a file descriptor, of which a process may have just 1,024.
const MAX_TCP_HANDSHAKES: usize = 256;

/// The most that start in one poll, so that a flood cannot keep the caller from its other work.
const BATCH: usize = 16;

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
}

impl Listener {
    /// Call it within a tokio runtime.
    pub fn bind(address: SocketAddr, identity: Identity) -> io::Result<Self> {
        let quic = quic::endpoint(address, Some(quic::server_config(&identity)))?;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&quic.local_addr()?.into())?;
        socket.listen(128)?;
        Ok(Self {
            quic,
            tcp: TcpListener::from_std(socket.into())?,
            identity,
            admission: Admission::new(Instant::now()),
            quic_handshakes: JoinSet::new(),
            tcp_handshakes: JoinSet::new(),
            incoming: None,
        })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.quic.local_addr()
    }

    /// Sets the keys for handshakes from now on.
    pub fn set_identity(&mut self, identity: Identity) {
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
                self.start_tcp(socket, address);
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

    fn start_tcp(&mut self, socket: tokio::net::TcpStream, address: SocketAddr) {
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
