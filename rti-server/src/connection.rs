//! A client's connection, on a thread of its own. The RTI's services block, so the thread is in its
//! runtime only while it waits. A session that resumes moves to the new connection's thread.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use crate::frame::{self, HEADER, Header, NO_SEQUENCE, kind, word};
use crate::server::{Handover, MAX_SESSIONS, Server};
use crate::session::{End, Session};

const VERSION: u32 = 1;
/// The time for TLS and the first frame.
const HANDSHAKE: Duration = Duration::from_secs(10);
/// The standard's default: three heartbeats.
const SILENCE: Duration = Duration::from_secs(180);
/// The time for the last frames to reach the client.
const LINGER: Duration = Duration::from_secs(1);
const PROBE: Duration = Duration::from_secs(1);
const READ: usize = 64 << 10;

/// The statuses of a new session, and then of one that resumes.
const UNSUPPORTED_VERSION: u32 = 1;
const OUT_OF_RESOURCES: u32 = 2;
const RESUMED: u32 = 0;
const INVALID_SESSION: u32 = 1;
const MESSAGES_GONE: u32 = 2;

type Reader = Box<dyn AsyncRead + Unpin>;
type Writer = Box<dyn AsyncWrite + Unpin>;

/// A connection that has just been accepted.
pub struct Accepted {
    pub socket: std::net::TcpStream,
    pub peer: SocketAddr,
    pub tls: Option<TlsAcceptor>,
    /// It is held until the connection has a session.
    pub permit: OwnedSemaphorePermit,
}

/// Why a connection no longer carries its session.
enum Break {
    Dropped(io::Error),
    Resumed(Handover),
    Ended(End),
}

struct Connection<'a> {
    runtime: &'a Runtime,
    reader: Reader,
    writer: Writer,
    input: Vec<u8>,
    heard: Instant,
    /// TLS may hold back some of what it has taken.
    is_flushed: bool,
}

/// Serves a connection, and then its session until that ends or resumes.
pub fn run(server: &Arc<Server>, accepted: Accepted) -> Result<()> {
    let Accepted { socket, peer, tls, permit } = accepted;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (grace, is_tls) = (server.settings.grace, tls.is_some());
    let opening = Connection::open(&runtime, socket, tls, grace);
    let opened = runtime.block_on(async { timeout(HANDSHAKE, opening).await });
    let opened = opened.context("it has not begun a session in time").and_then(|it| it);
    let Some(mut connection) = opened? else { return Ok(()) };
    let mut session = match connection.greet(server, peer, is_tls) {
        Ok(session) => session,
        Err(error) => {
            connection.close(&[]);
            return Err(error);
        }
    };
    drop(permit);
    let _span = session.span.clone().entered();
    let (mut outcome, mut connection) = (connection.carry(&mut session), Some(connection));
    loop {
        match outcome {
            Break::Dropped(error) => {
                tracing::warn!("its connection has dropped: {error}");
                connection = None;
                // The system has then waited for the grace period already. It gives any ICMP error
                // that came meanwhile in place of the time-out.
                let is_over = cfg!(target_os = "linux")
                    && matches!(
                        error.kind(),
                        ErrorKind::TimedOut
                            | ErrorKind::HostUnreachable
                            | ErrorKind::NetworkUnreachable
                    );
                let rest = if is_over { Duration::ZERO } else { grace };
                outcome = runtime.block_on(async {
                    tokio::select! {
                        outcome = interruption(&mut session.handovers, &mut session.stopping) => outcome,
                        () = sleep(rest) => Break::Ended(End::Expired),
                    }
                });
            }
            // The other thread waits for it, so this cannot fail.
            Break::Resumed(handover) => {
                let _ = handover.send(session);
                return Ok(());
            }
            Break::Ended(end) => {
                session.end(&end);
                connection.into_iter().for_each(|it| it.close(session.outbox.unwritten()));
                return Ok(());
            }
        }
    }
}

async fn interruption(
    handovers: &mut tokio::sync::mpsc::Receiver<Handover>,
    stopping: &mut tokio::sync::watch::Receiver<bool>,
) -> Break {
    tokio::select! {
        Some(handover) = handovers.recv() => Break::Resumed(handover),
        _ = stopping.wait_for(|is_stopping| *is_stopping) => Break::Ended(End::Stopped),
    }
}

/// Heartbeats are a minute apart, so it takes TCP to find soon that a client's machine has gone.
fn watch_peer(socket: SockRef, grace: Duration) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE).with_interval(PROBE))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(grace.max(2 * PROBE)))?;
    Ok(())
}

impl<'a> Connection<'a> {
    /// Reads as far as the first frame. It gives `None` for a client that closes with no word, as
    /// a health check does.
    async fn open(
        runtime: &'a Runtime,
        socket: std::net::TcpStream,
        tls: Option<TlsAcceptor>,
        grace: Duration,
    ) -> Result<Option<Self>> {
        watch_peer(SockRef::from(&socket), grace)?;
        let (socket, mut first) = (TcpStream::from_std(socket)?, [0]);
        if socket.peek(&mut first).await? == 0 {
            return Ok(None);
        }
        let (mut reader, writer): (Reader, Writer) = match tls {
            Some(tls) => {
                let (reader, writer) = tokio::io::split(tls.accept(socket).await.context("TLS")?);
                (Box::new(reader), Box::new(writer))
            }
            // The content type of a handshake.
            None if first == [22] => bail!("it speaks TLS, and this port does not"),
            None => {
                let (reader, writer) = socket.into_split();
                (Box::new(reader), Box::new(writer))
            }
        };
        let mut input = Vec::new();
        while frame::first(&input, HEADER + 8).map_err(|reason| anyhow!(reason))?.is_none() {
            if reader.read_buf(&mut input).await? == 0 {
                bail!("it has closed within its first frame");
            }
        }
        Ok(Some(Self { runtime, reader, writer, input, heard: Instant::now(), is_flushed: true }))
    }

    /// Answers the first frame, which begins a session or resumes one.
    fn greet(&mut self, server: &Arc<Server>, peer: SocketAddr, is_tls: bool) -> Result<Session> {
        let Ok(Some((header, body))) = frame::first(&self.input, usize::MAX) else {
            bail!("it has sent no frame")
        };
        let words = [word(body, 0), word(body, 1)];
        self.input.drain(..HEADER + body.len());
        let mut answer = |kind, words: &[u32]| {
            let (mut frame, received) = (Vec::new(), words.get(1).copied().unwrap_or(NO_SEQUENCE));
            let sequence = if kind == kind::RESUME_STATUS { NO_SEQUENCE } else { 1 };
            let body = words.iter().flat_map(|word| word.to_be_bytes());
            Header { sequence, received, kind, ..header }.put(&mut frame, |out| out.extend(body));
            self.is_flushed = false;
            // So few bytes always find room, and a connection that has failed fails again.
            let _ = self.runtime.block_on(self.writer.write_all(&frame));
        };
        match (header.kind, words) {
            (kind::NEW_SESSION, [Some(VERSION), None]) => {
                let Some(session) = Session::new(server, is_tls) else {
                    answer(kind::NEW_SESSION_STATUS, &[OUT_OF_RESOURCES]);
                    bail!("the server has {MAX_SESSIONS} sessions");
                };
                session.span.in_scope(|| tracing::info!(%peer, tls = is_tls, "started"));
                Ok(session)
            }
            (kind::NEW_SESSION, [Some(version), _]) => {
                answer(kind::NEW_SESSION_STATUS, &[UNSUPPORTED_VERSION]);
                bail!("it has version {version} of the protocol, and the server has {VERSION}");
            }
            (kind::RESUME, [Some(received), Some(oldest)]) => {
                let Some(mut session) = server.take(header.session, is_tls) else {
                    answer(kind::RESUME_STATUS, &[INVALID_SESSION, NO_SEQUENCE]);
                    bail!("it would resume a session that has ended or never was; see --grace");
                };
                let _span = session.span.clone().entered();
                if !session.resume(received, oldest) {
                    answer(kind::RESUME_STATUS, &[MESSAGES_GONE, session.outbox.received]);
                    tracing::warn!("ended: the messages that it takes to resume are gone");
                    bail!("its session cannot resume");
                }
                answer(kind::RESUME_STATUS, &[RESUMED, session.outbox.received]);
                server.metrics.resumes.add(1);
                tracing::info!(%peer, "resumed");
                Ok(session)
            }
            (kind, _) => {
                bail!("its first frame, of type {kind}, neither begins nor resumes a session")
            }
        }
    }

    fn carry(&mut self, session: &mut Session) -> Break {
        loop {
            if let Err(end) = session.receive(&mut self.input) {
                return Break::Ended(end);
            }
            session.fetch_callbacks();
            match self.runtime.block_on(self.step(session)) {
                Ok(None) => {}
                Ok(Some(outcome)) => return outcome,
                Err(error) => return Break::Dropped(error),
            }
        }
    }

    /// Waits until it has written or read something, or callbacks have come.
    async fn step(&mut self, session: &mut Session) -> io::Result<Option<Break>> {
        let (takes_frames, unwritten) = (session.takes_frames(), session.outbox.unwritten());
        let rti = session.ambassador.rti.as_ref().filter(|_| session.takes_callbacks());
        let callbacks = async {
            match rti {
                Some(rti) => rti.callback_ready().await,
                None => pending().await,
            }
        };
        let write = async {
            match unwritten {
                [] => self.writer.flush().await.map(|()| 0),
                _ => self.writer.write(unwritten).await,
            }
        };
        self.input.reserve(READ);
        tokio::select! {
            biased;
            outcome = interruption(&mut session.handovers, &mut session.stopping) => {
                return Ok(Some(outcome));
            }
            written = write, if !unwritten.is_empty() || !self.is_flushed => {
                self.is_flushed = unwritten.is_empty();
                session.outbox.advance(written?);
            }
            read = self.reader.read_buf(&mut self.input), if takes_frames => match read? {
                0 => return Err(io::Error::other("the client has closed it")),
                _ => self.heard = Instant::now(),
            },
            () = callbacks => {}
            () = sleep_until((self.heard + SILENCE).into()) => {
                return Err(io::Error::other("no heartbeat has come for 180 s"));
            }
        }
        Ok(None)
    }

    /// Writes the last bytes, and reads to the end: to close with bytes unread would reset the
    /// connection, and the client might lose them.
    fn close(mut self, last: &[u8]) {
        let closing = async {
            self.writer.write_all(last).await?;
            self.writer.shutdown().await?;
            tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await
        };
        // The session is over whether or not the client learns of it.
        let _ = self.runtime.block_on(async { timeout(LINGER, closing).await });
    }
}
