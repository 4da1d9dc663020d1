//! Packets in a TLS stream over TCP, each after its length.

use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::identity::SERVER_NAME;
use super::{Error, Identity};
use crate::MAX_PACKET;

/// What may wait to be sent, here and again in the kernel. It can no longer be overtaken.
const SEND_BUFFER: usize = 8 << 10;

pub struct Tls {
    pub stream: Box<TlsStream<TcpStream>>,
    received: BytesMut,
    unsent: BytesMut,
}

impl Tls {
    pub async fn connect(address: SocketAddr, identity: Identity) -> Result<Self, Error> {
        Ok(Self::new(identity.connect(tune(TcpStream::connect(address).await?)?).await?))
    }

    pub async fn accept(socket: TcpStream, identity: Identity) -> Result<Self, Error> {
        Ok(Self::new(identity.accept(tune(socket)?).await?))
    }

    fn new(stream: TlsStream<TcpStream>) -> Self {
        Self { stream: stream.into(), received: BytesMut::new(), unsent: BytesMut::new() }
    }

    pub fn poll_receive(&mut self, context: &mut Context) -> Poll<Result<Bytes, Error>> {
        loop {
            if let Some(length) = self.received.first_chunk().map(|it| u16::from_be_bytes(*it)) {
                if usize::from(length) > MAX_PACKET {
                    return Poll::Ready(Err(Error::Other(crate::Malformed.to_string())));
                } else if self.received.len() >= 2 + usize::from(length) {
                    self.received.advance(2);
                    return Poll::Ready(Ok(self.received.split_to(length.into()).freeze()));
                }
            }
            self.received.reserve(16 << 10);
            if ready!(pin!(self.stream.read_buf(&mut self.received)).poll(context))? == 0 {
                return Poll::Ready(Err(Error::Closed));
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.unsent.len() < SEND_BUFFER
    }

    pub fn send(&mut self, packet: &[u8]) {
        self.unsent.put_u16(packet.len() as u16);
        self.unsent.put_slice(packet);
    }

    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(&mut *self.stream);
        // Flushing first keeps rustls's own buffer from filling.
        ready!(stream.as_mut().poll_flush(context))?;
        while !self.unsent.is_empty() {
            let written = ready!(stream.as_mut().poll_write(context, &self.unsent))?;
            self.unsent.advance(written);
        }
        stream.poll_flush(context)
    }
}

impl Identity {
    /// Runs the client's side of a handshake.
    pub async fn connect(self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = SERVER_NAME.try_into().map_err(io::Error::other)?;
        Ok(TlsConnector::from(self.client).connect(name, socket).await?.into())
    }

    /// Runs the server's side.
    pub async fn accept(self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(TlsAcceptor::from(self.server).accept(socket).await?.into())
    }
}

/// Sets a socket up for low delay.
pub fn tune(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    {
        let socket = socket2::SockRef::from(&socket);
        socket.set_tcp_notsent_lowat(SEND_BUFFER as u32)?;
        // Random loss throttles Cubic. Not every kernel has BBR.
        let _ = socket.set_tcp_congestion(b"bbr");
    }
    Ok(socket)
}
