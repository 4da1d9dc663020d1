//! A file descriptor that is readable while an event waits.

use std::ffi::c_int;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};

use afsp::Error;
use afsp::blocking::Member;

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
    reader: UnixStream,
    writer: UnixStream,
}

impl Wake for Pair {
    fn wake(self: Arc<Self>) {
        // If it is full, it is readable.
        let _ = (&self.writer).write(&[0]);
    }
}

impl Descriptor {
    fn new(member: Arc<Member>) -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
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
/// the library's own: do not read or close it.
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
            descriptor.write(slot.insert(made.map_err(Error::Io)?).pair.reader.as_raw_fd());
        }
        update(&member.descriptor);
        Ok(())
    })
}
