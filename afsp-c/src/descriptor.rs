//! A file descriptor that is readable while an event waits.

use std::ffi::c_int;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};

use afsp::Error;
use afsp::blocking::Member;

use self::stream::Stream;
use crate::arguments::given;
use crate::member::afsp_member;
use crate::outcome::guard;

pub(crate) struct Descriptor {
    member: Arc<Member>,
    pair: Arc<Pair>,
    /// It wakes the pair.
    readable: Pin<Box<dyn Future<Output = ()> + Send>>,
}

/// Both ends last as long as any waker, so no write raises SIGPIPE.
struct Pair {
    reader: Stream,
    writer: Stream,
}

impl Wake for Pair {
    fn wake(self: Arc<Self>) {
        // If it is full, it is readable.
        let _ = (&self.writer).write(&[0]);
    }
}

impl Descriptor {
    fn new(member: Arc<Member>) -> io::Result<Self> {
        let (reader, writer) = stream::pair()?;
        [&reader, &writer].into_iter().try_for_each(|end| end.set_nonblocking(true))?;
        Ok(Self { member, pair: Arc::new(Pair { reader, writer }), readable: Box::pin(async {}) })
    }
}

/// Makes the descriptor, if there is one, readable just if an event waits or once one comes.
pub(crate) fn update(descriptor: &Mutex<Option<Descriptor>>) {
    let Some(it) = &mut *descriptor.lock().unwrap_or_else(PoisonError::into_inner) else { return };
    let (member, waker) = (it.member.clone(), Waker::from(it.pair.clone()));
    it.readable = Box::pin(async move { member.readable().await });
    let _ = (&it.pair.reader).read(&mut [0; 64]);
    if it.readable.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
        waker.wake();
    }
}

/// Sets *descriptor to one for poll(), select() or epoll, which is readable while afsp_receive()
/// would not wait. Now and then it is readable with no event, so give that a time-out of 0. It is
/// the library's own: do not read or close it. On Windows it is a SOCKET.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_descriptor(
    member: Option<&afsp_member>,
    descriptor: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    guard(|| {
        let (member, descriptor) = (given(member, "member")?, given(descriptor, "descriptor")?);
        {
            let mut slot = member.descriptor.lock().unwrap_or_else(PoisonError::into_inner);
            let made = slot.take().map_or_else(|| Descriptor::new(member.member.clone()), Ok);
            descriptor.write(stream::number(&slot.insert(made.map_err(Error::Io)?).pair.reader));
        }
        update(&member.descriptor);
        Ok(())
    })
}

#[cfg(unix)]
mod stream {
    use std::os::fd::AsRawFd;
    pub use std::os::unix::net::UnixStream as Stream;

    pub fn pair() -> std::io::Result<(Stream, Stream)> {
        Stream::pair()
    }

    pub fn number(stream: &Stream) -> super::c_int {
        stream.as_raw_fd()
    }
}

/// Windows can poll only sockets, and has no socketpair().
#[cfg(windows)]
mod stream {
    pub use std::net::TcpStream as Stream;
    use std::net::{Ipv4Addr, TcpListener};
    use std::os::windows::io::AsRawSocket;

    pub fn pair() -> std::io::Result<(Stream, Stream)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let writer = Stream::connect(listener.local_addr()?)?;
        writer.set_nodelay(true)?;
        loop {
            let (reader, source) = listener.accept()?;
            if source == writer.local_addr()? {
                return Ok((reader, writer));
            }
        }
    }

    /// A handle has only 32 significant bits.
    pub fn number(stream: &Stream) -> super::c_int {
        stream.as_raw_socket() as super::c_int
    }
}
