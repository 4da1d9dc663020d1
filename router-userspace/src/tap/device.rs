//! The TAP device by which the data plane sees a link.

#![allow(unsafe_code, reason = "tokio registers a descriptor only so")]

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll};

use nix::poll::{PollFd, PollFlags, poll};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

/// The most that Linux allows.
const MTU: u16 = 65_521;
/// The frames that the kernel keeps while afspd is not reading.
const QUEUE: u32 = 1 << 14;
pub const LONGEST_FRAME: usize = 1 << 16;

/// It has no offloads, so the kernel finishes checksums and segments first. It goes when dropped.
pub struct Tap {
    device: AsyncFd<SyncDevice>,
    pub ifindex: u32,
}

impl Tap {
    /// This waits for the kernel's RTNL lock, and so does dropping it.
    pub fn open() -> io::Result<Self> {
        let builder = DeviceBuilder::new().name("afsp%d").layer(Layer::L2);
        let device = builder.mtu(MTU).tx_queue_len(QUEUE).build_sync()?;
        device.set_nonblocking(true)?;
        let ifindex = device.if_index()?;
        // SAFETY: the device owns its descriptor, and never changes it.
        let device = unsafe { AsyncFd::register_with_interest(device, Interest::READABLE) }?;
        Ok(Self { device, ifindex })
    }

    /// Gives up to `most` frames to `take`. It is ready if there may be more.
    pub fn poll_read(
        &self,
        context: &mut Context,
        buffer: &mut [u8],
        most: usize,
        mut take: impl FnMut(&[u8]),
    ) -> Poll<()> {
        loop {
            let Poll::Ready(Ok(mut readiness)) = self.device.poll_read_ready(context) else {
                return Poll::Pending;
            };
            let mut read = || self.device.get_ref().recv(buffer).map(|size| take(&buffer[..size]));
            match (0..most).try_for_each(|_| read()) {
                Ok(()) => return Poll::Ready(()),
                Err(_) => readiness.clear_ready(),
            }
        }
    }

    /// Whether someone has deleted it. That is an error event, which wakes no reader.
    pub fn is_deleted(&self) -> bool {
        // The kernel reports errors unasked.
        poll(&mut [PollFd::new(self.device.get_ref().as_fd(), PollFlags::empty())], 0u8) == Ok(1)
    }

    /// The frame is forwarded before this returns.
    pub fn write(&self, frame: &[u8]) -> bool {
        self.device.get_ref().send(frame).is_ok()
    }
}
