//! Frames on a connection, with or without TLS. An idle one holds no buffer.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use crate::wire::{Head, MAX_FRAME, take_frame};

/// What is read or written at a time.
pub const BATCH: usize = 64 << 10;

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Stream {
    io: Box<dyn Io>,
    /// The start of a frame whose rest has yet to arrive.
    partial: Vec<u8>,
    /// What the connection had no room for.
    unsent: Vec<u8>,
}

impl Stream {
    pub fn new(io: Box<dyn Io>) -> Self {
        Self { io, partial: Vec::new(), unsent: Vec::new() }
    }

    /// Reads once, and gives each frame that is now whole to `take`.
    pub fn poll_read(
        &mut self,
        context: &mut Context,
        buffer: &mut [u8],
        mut take: impl FnMut(Head, &[u8]) -> io::Result<()>,
    ) -> Poll<io::Result<()>> {
        let mut buffer = ReadBuf::new(buffer);
        ready!(Pin::new(&mut self.io).poll_read(context, &mut buffer))?;
        let mut input = buffer.filled();
        if input.is_empty() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(input);
            input = &self.partial;
        }
        let length = input.len();
        while let Some((head, body)) = take_frame(&mut input)? {
            take(head, body)?;
        }
        // A frame that trickles in is not copied again for each byte.
        if input.len() < length || self.partial.is_empty() {
            self.partial = input.into();
        }
        Poll::Ready(Ok(()))
    }

    /// Reads the first frame, and nothing after it.
    pub async fn first_frame(&mut self) -> io::Result<Head> {
        let mut frame = self.io.read_u32().await?.to_be_bytes().to_vec();
        loop {
            if let Some((head, _)) = take_frame(&mut &frame[..])? {
                return Ok(head);
            }
            let length = u32::from_be_bytes([frame[0], frame[1], frame[2], frame[3]]) as usize;
            frame.resize(4 + length.min(MAX_FRAME), 0);
            self.io.read_exact(&mut frame[4..]).await?;
        }
    }

    /// Writes as much as there is room for, and keeps the rest. [`Self::poll_flush`] must follow.
    pub fn write(&mut self, context: &mut Context, mut bytes: &[u8]) -> io::Result<()> {
        if self.unsent.is_empty()
            && let Poll::Ready(written) = Pin::new(&mut self.io).poll_write(context, bytes)?
        {
            bytes = &bytes[written..];
        }
        self.unsent.extend_from_slice(bytes);
        Ok(())
    }

    /// The bytes that have been kept.
    pub fn unsent(&self) -> usize {
        self.unsent.len()
    }

    /// It is ready once the kernel has all that was written.
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                all if all == self.unsent.len() => self.unsent = Vec::new(),
                written => drop(self.unsent.drain(..written)),
            }
        }
        Pin::new(&mut self.io).poll_flush(context)
    }

    /// Writes after all that waits, and waits for room.
    pub async fn send(&mut self, frames: &[u8]) -> io::Result<()> {
        self.unsent.extend_from_slice(frames);
        poll_fn(|context| self.poll_flush(context)).await
    }

    /// Sends the last frames, and reads until the other end closes too. Closing with unread input
    /// would send a reset, which may overtake them.
    pub async fn close(mut self, frames: &[u8]) -> io::Result<()> {
        self.send(frames).await?;
        self.io.shutdown().await?;
        tokio::io::copy(&mut self.io, &mut tokio::io::sink()).await.map(drop)
    }
}

/// Says in plain words why a connection ended or could not be made.
pub fn describe(error: &io::Error) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof};
    match error.kind() {
        BrokenPipe | ConnectionReset | UnexpectedEof => "it has closed the connection".into(),
        ConnectionRefused => "nothing listens there".into(),
        _ => interest::text::printable(&error.to_string()),
    }
}

/// Fails a step that takes longer than a handshake may.
pub async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "it does not answer");
    tokio::time::timeout(link::transport::HANDSHAKE_TIME, step).await.map_err(late)?
}

/// Runs a TLS handshake. Each end has already named the key's id.
pub async fn secure<T: Io + 'static>(
    handshake: impl Future<Output = io::Result<T>>,
) -> io::Result<Stream> {
    handshake.await.map(|io| Stream::new(Box::new(io))).map_err(|error| {
        let kind = error.kind();
        match link::transport::Error::from(error) {
            error if error.is_about_keys() => io::Error::new(
                io::ErrorKind::PermissionDenied,
                "it has a key of the same id, but with another secret",
            ),
            error => io::Error::new(kind, error),
        }
    })
}
