//! The task that serves one member's connection.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use afsp_proto::MemberKey;
use link::transport::{Identity, tune};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::members::{Member, Shared};
use crate::stream::{BATCH, Stream, describe, in_time, secure};
use crate::wire::{Denial, Head, MAGIC, Preamble, read_preamble};

thread_local! {
    /// For reading and for writing. They serve one connection after another.
    static BUFFERS: RefCell<[Vec<u8>; 2]> = RefCell::new([vec![0; BATCH], Vec::new()]);
}

/// `permit` is held for as long as the handshake lasts.
pub async fn serve(
    shared: Rc<RefCell<Shared>>,
    socket: TcpStream,
    address: SocketAddr,
    permit: impl Sized,
) {
    // Boxed, so that the task does not keep room for a handshake.
    let (mut stream, key) = match Box::pin(in_time(greet(&shared, socket))).await {
        Ok(greeted) => greeted,
        Err(error) if is_refusal(&error) => {
            return shared.borrow_mut().refuse(address, describe(&error));
        }
        // A port scan, or a member that has chosen a nearer distributor.
        Err(_) => return,
    };
    let joined = match Box::pin(in_time(stream.first_frame())).await {
        Ok(Head::Hello { channel }) => shared.borrow_mut().join(address, key, channel),
        Ok(_) => Err("its first frame is no Hello".into()),
        Err(error) if is_refusal(&error) => Err(describe(&error)),
        Err(_) => return,
    };
    let reason = match joined {
        Ok(member) => {
            drop(permit);
            let outcome =
                poll_fn(|context| poll(context, &mut stream, &member, &mut shared.borrow_mut()))
                    .await;
            shared.borrow_mut().leave(&member);
            match outcome {
                Ok(reason) => return drop(Box::pin(close(stream, reason.into())).await),
                Err(error) if is_refusal(&error) => describe(&error),
                Err(_) => return,
            }
        }
        Err(reason) => reason,
    };
    shared.borrow_mut().refuse(address, reason.clone());
    let _ = Box::pin(close(stream, reason)).await;
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::PermissionDenied)
}

async fn close(stream: Stream, reason: String) -> io::Result<()> {
    in_time(stream.close(&Head::Close(reason).frame(&[]))).await
}

/// Gives the member's key, once it has shown that it has it.
async fn greet(
    shared: &RefCell<Shared>,
    socket: TcpStream,
) -> io::Result<(Stream, Option<MemberKey>)> {
    let (mut socket, mut preamble) = (tune(socket)?, Preamble::default());
    socket.read_exact(&mut preamble).await?;
    if !preamble.starts_with(&MAGIC) {
        return Err(io::Error::other("it is no member"));
    }
    let key = read_preamble(preamble).and_then(|id| find_key(&shared.borrow().keys, id));
    let code = key.as_ref().map_or_else(|denial| *denial as u8, |_| 0);
    socket.write_all(&[&MAGIC[..], &[code]].concat()).await?;
    let key = key.map_err(|denial| {
        let reason = match denial {
            Denial::Version => "it has another version of the protocol",
            Denial::NeedsKey => "it has no key",
            Denial::HasNoKeys => "it has a key, and this distributor has none",
            Denial::UnknownKey => "its key is not in this distributor's key file",
        };
        io::Error::new(io::ErrorKind::PermissionDenied, reason)
    })?;
    let stream = match &key {
        Some(key) => {
            secure(Identity::of_member(key.seed).map_err(io::Error::other)?.accept(socket)).await?
        }
        None => Stream::new(Box::new(socket)),
    };
    Ok((stream, key))
}

fn find_key(keys: &[MemberKey], id: Option<u32>) -> Result<Option<MemberKey>, Denial> {
    match (id, keys) {
        (None, []) => Ok(None),
        (None, _) => Err(Denial::NeedsKey),
        (Some(_), []) => Err(Denial::HasNoKeys),
        (Some(id), _) => {
            keys.iter().find(|key| key.id == id).cloned().map(Some).ok_or(Denial::UnknownKey)
        }
    }
}

/// Reads one batch and writes one, so that all others have a turn before the next. It is ready with
/// the reason for which the distributor ends the connection.
fn poll(
    context: &mut Context,
    stream: &mut Stream,
    member: &Member,
    shared: &mut Shared,
) -> Poll<io::Result<&'static str>> {
    BUFFERS.with_borrow_mut(|[input, output]| {
        let mut now = None;
        let receive = |head, body: &[u8]| {
            shared.receive(*now.get_or_insert_with(Instant::now), member, head, body)
        };
        let mut has_more = stream.poll_read(context, input, receive)?.is_ready();
        let mut queue = member.queue.borrow_mut();
        // After an error in writing, what the member has sent is still read to its end.
        if let Poll::Ready(Ok(())) = stream.poll_flush(context) {
            queue.take(output, &mut shared.plane.counters);
            if !output.is_empty() && stream.write(context, output).is_ok() {
                has_more |= stream.poll_flush(context).is_ready() && queue.bytes > 0;
            }
        }
        if let Some(reason) = member.closing.get() {
            return Poll::Ready(Ok(reason));
        }
        queue.waker = Some(context.waker().clone());
        has_more.then(|| queue.wake());
        Poll::Pending
    })
}
