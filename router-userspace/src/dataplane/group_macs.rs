//! An interface's list of multicast MAC addresses, as `ip maddress` changes it. Unlike a socket's
//! joins, these outlast the process.

#![allow(unsafe_code, reason = "no crate wraps SIOCADDMULTI")]

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::{fs, io};

use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_indextoname;
use socket2::{Domain, Socket, Type};

/// An address, in the low bytes.
pub type Mac = u64;

/// The addresses that anyone has added with `SIOCADDMULTI`.
pub fn added(ifindex: u32) -> BTreeSet<Mac> {
    let table = fs::read_to_string("/proc/thread-self/net/dev_mcast").unwrap_or_default();
    let read = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [index, _, _, "1", mac] if index.parse() == Ok(ifindex) => {
            Mac::from_str_radix(mac, 16).ok()
        }
        _ => None,
    };
    table.lines().filter_map(read).collect()
}

/// Puts addresses on the list, or takes them off.
pub fn set(ifindex: u32, macs: &BTreeSet<Mac>, is_on: bool) -> io::Result<()> {
    let (socket, name) = (Socket::new(Domain::IPV4, Type::DGRAM, None)?, if_indextoname(ifindex)?);
    let command = if is_on { libc::SIOCADDMULTI } else { libc::SIOCDELMULTI };
    let copy = |to: &mut [libc::c_char], from: &[u8]| {
        to.iter_mut().zip(from).for_each(|(to, from)| *to = *from as libc::c_char);
    };
    // SAFETY: zeros are a valid `ifreq`, and the kernel only reads it.
    let each = |mac: &Mac| unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        copy(&mut request.ifr_name, name.as_bytes());
        copy(&mut request.ifr_ifru.ifru_hwaddr.sa_data, &mac.to_be_bytes()[2..]);
        Errno::result(libc::ioctl(socket.as_raw_fd(), command as _, &raw const request)).map(drop)
    };
    // One failure must not keep the rest from being tried.
    Ok(macs.iter().map(each).fold(Ok(()), Result::and)?)
}
