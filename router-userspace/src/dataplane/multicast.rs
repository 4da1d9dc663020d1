//! Opening an interface's hardware filter, without which no program would see a channel.

#![allow(unsafe_code, reason = "no crate wraps this socket option")]

use std::io;
use std::os::fd::AsRawFd;

use nix::libc;
use socket2::{Domain, Socket, Type};

/// While this lives, an interface accepts every multicast frame. The kernel undoes that when the
/// socket closes, so also after a crash.
pub struct AllMulticast {
    _socket: Socket,
}

impl AllMulticast {
    pub fn new(ifindex: u32) -> io::Result<Self> {
        // With no protocol, it receives nothing.
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let mr_type = libc::PACKET_MR_ALLMULTI as u16;
        let request = libc::packet_mreq {
            mr_ifindex: ifindex.cast_signed(),
            mr_type,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let (value, length) =
            ((&raw const request).cast(), size_of_val(&request) as libc::socklen_t);
        // SAFETY: the value is of the option's type and the stated length.
        let status = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                value,
                length,
            )
        };
        nix::errno::Errno::result(status)?;
        Ok(Self { _socket: socket })
    }
}
