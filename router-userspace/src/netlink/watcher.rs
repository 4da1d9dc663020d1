//! The kernel's notices of changes to its interfaces.

use std::io;
use std::os::fd::AsRawFd;

use netlink_bindings::nlctrl;
use netlink_socket2::NetlinkSocket;
use nix::libc;
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::net::UdpSocket;

/// `RTNLGRP_IPV4_MCADDR` and `RTNLGRP_IPV6_MCADDR`, which tell of this machine's joins.
const JOIN_GROUPS: [libc::c_int; 2] = [37, 38];

/// Tells when [`links`](super::links) may have a new answer, or this machine has joined a group.
pub struct Watcher {
    route: UdpSocket,
    /// Many drivers take redirected frames only while they have an XDP program, and rtnetlink says
    /// nothing when a BPF link comes or goes.
    xdp_features: UdpSocket,
}

impl Watcher {
    /// Starts to listen.
    pub fn new() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let route = listen(SockProtocol::NetlinkRoute, groups as u32)?;
        JOIN_GROUPS.into_iter().for_each(|group| add_membership(&route, group));
        Ok(Self {
            route,
            xdp_features: listen(SockProtocol::NetlinkGeneric, netdev_group().unwrap_or(0))?,
        })
    }

    /// Waits for a change. The notices are not read, so losing some does no harm.
    pub async fn changed(&self) {
        let (mut first, mut second) = ([0], [0]);
        // An error, too, means that something has happened: the queue has overflowed.
        tokio::select! {
            _ = self.route.recv(&mut first) => {}
            _ = self.xdp_features.recv(&mut second) => {}
        }
        for socket in [&self.route, &self.xdp_features] {
            while socket.try_recv(&mut [0]).is_ok() {}
        }
    }
}

fn listen(protocol: SockProtocol, groups: u32) -> io::Result<UdpSocket> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let socket = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    // To tokio it is just a socket that datagrams come from.
    UdpSocket::from_std(socket.into())
}

/// Older kernels lack the group. The periodic scan then finds the change.
#[allow(unsafe_code, reason = "nix does not wrap this option")]
fn add_membership(socket: &UdpSocket, group: libc::c_int) {
    let (level, name) = (libc::SOL_NETLINK, libc::NETLINK_ADD_MEMBERSHIP);
    let (value, size) = ((&raw const group).cast(), size_of_val(&group) as u32);
    // SAFETY: the value has the stated size.
    unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, size) };
}

/// The bit of the `netdev` family's group `mgmt`, which Linux has since 6.3. It is registered early
/// in the boot, and so is among the 32 groups that `bind` can name.
fn netdev_group() -> Option<u32> {
    let mut request = nlctrl::Request::new().op_getfamily_do();
    request.encode().push_family_name(c"netdev");
    let mut socket = NetlinkSocket::new();
    let mut replies = socket.request(&request).ok()?;
    let mut groups = replies.recv_one().ok()?.get_mcast_groups().ok()?;
    let id = groups.find(|group| group.get_name().is_ok_and(|name| name == c"mgmt"))?.get_id();
    1u32.checked_shl(id.ok()?.checked_sub(1)?)
}
