//! How many datagrams the kernel has dropped at a socket.

use socket2::SockRef;

/// Those that found its receive buffer full, or had a wrong checksum. Only Linux tells.
///
/// `SO_RXQ_OVFL` gives the same count, but only with the next datagram.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "neither socket2 nor nix has SO_MEMINFO")]
pub fn count(socket: SockRef) -> Option<u64> {
    use std::os::fd::AsRawFd;

    let mut values = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (fd, mut length) = (socket.as_raw_fd(), size_of_val(&values) as libc::socklen_t);
    let buffer = values.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `length` bytes, which `values` has.
    let status =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, buffer, &mut length) };
    (status == 0).then(|| values[libc::SK_MEMINFO_DROPS as usize].into())
}

/// This system does not tell.
#[cfg(not(target_os = "linux"))]
pub fn count(_: SockRef) -> Option<u64> {
    None
}
