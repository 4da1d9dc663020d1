//! Packets as QUIC datagrams (RFC 9221).

use std::any::Any;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::congestion::{Controller, ControllerFactory};
use quinn::{ConnectionError, Endpoint, TransportErrorCode, VarInt};
use socket2::{Domain, Socket, Type};

use super::identity::{ALERT, SERVER_NAME};
use super::{Error, Identity};
use crate::MAX_PACKET;

/// Of the socket, and of QUIC's own queue: room for a burst while the thread is not running.
const RECEIVE_BUFFER: usize = 4 << 20;
/// Packets that wait here can no longer be overtaken or replaced.
const SEND_BUFFER: usize = 32 << 10;
const IDLE_TIME_OUT_MS: u32 = 10_000;

pub type Pending<T> = Pin<Box<dyn Future<Output = T> + Send>>;

pub struct Quic {
    pub connection: quinn::Connection,
    receiving: Option<Pending<Result<Bytes, ConnectionError>>>,
    /// A packet for which the send buffer has no room yet.
    sending: Option<Pending<()>>,
}

impl Quic {
    pub fn new(connection: quinn::Connection) -> Self {
        Self { connection, receiving: None, sending: None }
    }

    /// Each attempt has its own socket, and so a new mapping in any NAT.
    pub async fn connect(address: SocketAddr, identity: Identity) -> Result<Self, Error> {
        let any = if address.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let endpoint = endpoint(SocketAddr::new(any, 0), None)?;
        let mut config = quinn::ClientConfig::new(identity.quic_client);
        config.transport_config(transport());
        let connecting = endpoint.connect_with(config, address, SERVER_NAME);
        Ok(Self::new(connecting.map_err(io::Error::other)?.await?))
    }

    pub fn poll_receive(&mut self, context: &mut Context) -> Poll<Result<Bytes, Error>> {
        let receiving = self.receiving.get_or_insert_with(|| {
            let connection = self.connection.clone();
            Box::pin(async move { connection.read_datagram().await })
        });
        let packet = ready!(receiving.as_mut().poll(context));
        self.receiving = None;
        Poll::Ready(Ok(packet?))
    }

    pub fn poll_ready(&mut self, context: &mut Context) -> Poll<()> {
        if let Some(sending) = &mut self.sending {
            ready!(sending.as_mut().poll(context));
            self.sending = None;
        }
        Poll::Ready(())
    }

    /// A connection that has failed shows that in [`Self::poll_receive`].
    pub fn send(&mut self, packet: &[u8]) {
        let packet = Bytes::copy_from_slice(packet);
        if self.connection.datagram_send_buffer_space() >= MAX_PACKET {
            let _ = self.connection.send_datagram(packet);
        } else {
            let connection = self.connection.clone();
            self.sending =
                Some(Box::pin(async move { drop(connection.send_datagram_wait(packet).await) }));
        }
    }
}

pub fn endpoint(address: SocketAddr, server: Option<quinn::ServerConfig>) -> io::Result<Endpoint> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    // With the privilege, past `net.core.rmem_max`.
    #[cfg(target_os = "linux")]
    let _ = nix::sys::socket::setsockopt(
        &socket,
        nix::sys::socket::sockopt::RcvBufForce,
        &RECEIVE_BUFFER,
    );
    socket.bind(&address.into())?;
    Endpoint::new(Default::default(), server, socket.into(), Arc::new(quinn::TokioRuntime))
}

pub fn server_config(identity: &Identity) -> quinn::ServerConfig {
    let mut config = quinn::ServerConfig::with_crypto(identity.quic_server.clone());
    config.transport_config(transport());
    config.max_incoming(256).incoming_buffer_size(16 << 10).incoming_buffer_size_total(1 << 20);
    config
}

fn transport() -> Arc<quinn::TransportConfig> {
    // The session has its own acknowledgements, so QUIC's can be few.
    let mut acks = quinn::AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(255u8.into()).reordering_threshold(0u8.into());
    acks.max_ack_delay(Some(Duration::from_millis(100)));
    let mut config = quinn::TransportConfig::default();
    config
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams(0u8.into())
        .stream_receive_window(4096u16.into())
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIME_OUT_MS).into()))
        .initial_rtt(Duration::from_millis(100))
        .mtu_discovery_config(None)
        .ack_frequency_config(Some(acks))
        .datagram_receive_buffer_size(Some(RECEIVE_BUFFER))
        .datagram_send_buffer_size(SEND_BUFFER)
        .congestion_controller_factory(Arc::new(Unlimited));
    config.into()
}

/// Leaves congestion control to the session.
#[derive(Clone)]
struct Unlimited;

impl ControllerFactory for Unlimited {
    fn build(self: Arc<Self>, _: Instant, _: u16) -> Box<dyn Controller> {
        Box::new(Self)
    }
}

impl Controller for Unlimited {
    fn on_congestion_event(&mut self, _: Instant, _: Instant, _: bool, _: u64) {}

    fn on_mtu_update(&mut self, _: u16) {}

    /// Past 32 bits, quinn does not pace either.
    fn window(&self) -> u64 {
        1 << 33
    }

    fn initial_window(&self) -> u64 {
        self.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self)
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

impl From<ConnectionError> for Error {
    fn from(error: ConnectionError) -> Self {
        let about_keys = TransportErrorCode::crypto(ALERT.into());
        match error {
            ConnectionError::TransportError(it) if it.code == about_keys => Self::UnknownKey,
            ConnectionError::ConnectionClosed(it) if it.error_code == about_keys => {
                Self::KeyRejected
            }
            ConnectionError::ApplicationClosed(_) | ConnectionError::Reset => Self::Closed,
            ConnectionError::TimedOut => Self::TimedOut,
            other => Self::Other(other.to_string()),
        }
    }
}
