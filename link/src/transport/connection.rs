//! A connection of either protocol.

use std::fmt;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use bytes::Bytes;
use rustls::pki_types::CertificateDer;
use tokio::sync::mpsc;

use super::quic::Quic;
use super::tls::Tls;
use super::{Error, Identity};
use crate::MAX_PACKET;

/// What a connection runs over.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Protocol {
    /// UDP.
    Quic,
    /// TCP, which holds every packet up behind a lost one.
    Tls,
    /// Queues in memory.
    InProcess,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Quic => "quic",
            Self::Tls => "tls",
            Self::InProcess => "in-process",
        })
    }
}

/// A connection whose other end has shown a known key. It closes when dropped.
pub struct Connection {
    inner: Inner,
    /// Where the other end was at first.
    address: SocketAddr,
    /// The stream for the answer to a Hello over QUIC.
    answer: Option<quinn::SendStream>,
}

enum Inner {
    Quic(Quic),
    Tls(Tls),
    /// The session's window bounds what waits in these.
    InProcess(mpsc::UnboundedSender<Bytes>, mpsc::UnboundedReceiver<Bytes>),
}

impl Connection {
    pub(super) fn quic(quic: Quic) -> Self {
        Self { address: quic.connection.remote_address(), inner: Inner::Quic(quic), answer: None }
    }

    pub(super) fn tls(tls: Tls, address: SocketAddr) -> Self {
        Self { inner: Inner::Tls(tls), address, answer: None }
    }

    /// Both ends of one within this process. It needs no keys and no greeting.
    pub fn pair() -> [Self; 2] {
        let [(to_a, at_a), (to_b, at_b)] = [(); 2].map(|()| mpsc::unbounded_channel());
        [Inner::InProcess(to_b, at_a), Inner::InProcess(to_a, at_b)].map(|inner| Self {
            inner,
            address: ([0; 4], 0).into(),
            answer: None,
        })
    }

    /// What it runs over.
    pub fn protocol(&self) -> Protocol {
        match self.inner {
            Inner::Quic(_) => Protocol::Quic,
            Inner::Tls(_) => Protocol::Tls,
            Inner::InProcess(..) => Protocol::InProcess,
        }
    }

    /// Where the other end is now.
    pub fn address(&self) -> SocketAddr {
        let address = match &self.inner {
            Inner::Quic(quic) => quic.connection.remote_address(),
            _ => self.address,
        };
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    /// Whether `identity` accepts the key that the other end has shown.
    pub fn is_accepted_by(&self, identity: &Identity) -> bool {
        let check = |keys: &[CertificateDer]| keys.first().is_some_and(|key| identity.accepts(key));
        match &self.inner {
            Inner::Quic(quic) => quic.connection.peer_identity().is_some_and(|keys| {
                keys.downcast_ref::<Vec<CertificateDer>>().is_some_and(|keys| check(keys))
            }),
            Inner::Tls(tls) => tls.stream.get_ref().1.peer_certificates().is_some_and(check),
            Inner::InProcess(..) => true,
        }
    }

    /// The next packet.
    pub fn poll_receive(&mut self, context: &mut Context) -> Poll<Result<Bytes, Error>> {
        match &mut self.inner {
            Inner::Quic(quic) => quic.poll_receive(context),
            Inner::Tls(tls) => tls.poll_receive(context),
            Inner::InProcess(_, queue) => {
                queue.poll_recv(context).map(|it| it.ok_or(Error::Closed))
            }
        }
    }

    /// Sends each packet that `next` puts in `buffer`, while there is room. It is ready once `next`
    /// has no more. A connection that has failed shows that in [`Self::poll_receive`].
    pub fn poll_send(
        &mut self,
        context: &mut Context,
        buffer: &mut Vec<u8>,
        mut next: impl FnMut(&mut Vec<u8>) -> bool,
    ) -> Poll<()> {
        match &mut self.inner {
            Inner::Quic(quic) => {
                while quic.poll_ready(context).is_ready() {
                    if !next(buffer) {
                        return Poll::Ready(());
                    }
                    quic.send(buffer);
                }
            }
            Inner::Tls(tls) => loop {
                while tls.has_room() && next(buffer) {
                    tls.send(buffer);
                }
                let is_done = tls.has_room();
                match tls.poll_flush(context) {
                    _ if is_done => return Poll::Ready(()),
                    Poll::Ready(Err(_)) => break,
                    _ if !tls.has_room() => break,
                    _ => {}
                }
            },
            Inner::InProcess(queue, _) => {
                while next(buffer) {
                    let _ = queue.send(Bytes::copy_from_slice(buffer));
                }
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }

    /// Sends the first message of the connection, and returns the answer.
    pub(super) async fn ask(&mut self, question: &[u8]) -> Result<Bytes, Error> {
        let Inner::Quic(Quic { connection, .. }) = &self.inner else {
            self.reply(question).await?;
            return self.read_question().await;
        };
        let (mut send, mut receive) = connection.open_bi().await?;
        let answer = async {
            send.write_all(question).await.ok().zip(send.finish().ok())?;
            receive.read_to_end(MAX_PACKET).await.ok()
        };
        answer.await.map(Bytes::from).ok_or_else(|| close_reason(connection))
    }

    pub(super) async fn read_question(&mut self) -> Result<Bytes, Error> {
        let Inner::Quic(Quic { connection, .. }) = &self.inner else {
            return poll_fn(|context| self.poll_receive(context)).await;
        };
        let (send, mut receive) = connection.accept_bi().await?;
        self.answer = Some(send);
        receive.read_to_end(MAX_PACKET).await.map(Bytes::from).map_err(|_| close_reason(connection))
    }

    pub(super) async fn reply(&mut self, answer: &[u8]) -> Result<(), Error> {
        if let Inner::Tls(tls) = &mut self.inner {
            tls.send(answer);
            poll_fn(|context| tls.poll_flush(context)).await?;
        } else if let Some(mut stream) = self.answer.take() {
            // Dropping the stream finishes it.
            stream.write_all(answer).await.map_err(io::Error::from)?;
        }
        Ok(())
    }
}

fn close_reason(connection: &quinn::Connection) -> Error {
    connection.close_reason().map_or(Error::Closed, Error::from)
}
