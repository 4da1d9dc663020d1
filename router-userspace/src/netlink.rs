//! What the kernel says of its interfaces.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsRawFd;

use anyhow::Result;
use netlink_bindings::netdev::{self, XdpAct};
use netlink_bindings::{ethtool, rt_addr, rt_link};
use netlink_socket2::NetlinkSocket;
use nix::libc;
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::net::UdpSocket;

/// The kinds of link that the kernel gives no header (`dev_is_mac_header_xmit`).
const BARE_IP: [u16; 6] = {
    use libc::*;
    [ARPHRD_NONE, ARPHRD_PPP, ARPHRD_TUNNEL, ARPHRD_TUNNEL6, ARPHRD_SIT, ARPHRD_IPGRE]
};

/// An interface.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Link {
    /// Its name.
    pub name: String,
    /// The kernel's number for it.
    pub index: u32,
    /// Whether it is up and has a carrier.
    pub running: bool,
    /// The largest IP packet that it carries.
    pub mtu: u32,
    /// Its address, if it is an Ethernet.
    pub mac: Option<[u8; 6]>,
    /// Its first IPv4 address.
    pub address: Option<Ipv4Addr>,
    /// The broadcast address of that address's subnet.
    pub broadcast: Option<Ipv4Addr>,
    /// The kind of its root queueing discipline.
    pub qdisc: String,
    /// Whether it is one end of a virtual cable.
    pub is_veth: bool,
    /// Whether its frames are IP packets with no header before them, as on a tun.
    pub is_bare_ip: bool,
    /// Whether it could run XDP, but takes VLAN tags off frames before that would see them.
    pub hides_vlans: bool,
    /// Whether anyone has attached an XDP program.
    pub has_xdp_program: bool,
    /// Whether its driver runs XDP programs that redirect.
    pub xdp_redirects: bool,
    /// Whether its driver takes redirected frames at present.
    pub xdp_transmits: bool,
}

/// Every interface in this network namespace.
pub fn links() -> Result<Vec<Link>> {
    let (mut socket, mut links) = (NetlinkSocket::new(), BTreeMap::new());
    let text = |text: &CStr| text.to_string_lossy().into_owned();

    let request = rt_link::Request::new().op_getlink_dump(&rt_link::Ifinfomsg::new());
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        let running = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
        let mac = attributes.get_address().ok().filter(|_| header.ifi_type == libc::ARPHRD_ETHER);
        let kind = attributes.get_linkinfo().and_then(|info| info.get_kind()).ok();
        let link = Link {
            name: text(attributes.get_ifname()?),
            index: header.ifi_index.cast_unsigned(),
            running: header.ifi_flags & running == running,
            mtu: attributes.get_mtu()?,
            mac: mac.and_then(|mac| mac.try_into().ok()),
            qdisc: attributes.get_qdisc().map_or("noop".into(), text),
            is_bare_ip: BARE_IP.contains(&header.ifi_type),
            is_veth: kind == Some(c"veth"),
            has_xdp_program: attributes
                .get_xdp()
                .and_then(|xdp| xdp.get_attached())
                .is_ok_and(|mode| mode != 0),
            ..Link::default()
        };
        links.insert(link.index, link);
    }

    let header = rt_addr::Ifaddrmsg { ifa_family: libc::AF_INET as u8, ..Default::default() };
    let request = rt_addr::Request::new().op_getaddr_dump(&header);
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        if let (Some(link), Ok(IpAddr::V4(address))) =
            (links.get_mut(&header.ifa_index), attributes.get_local())
        {
            if link.address.is_none() {
                let hosts = u32::MAX.unbounded_shr(header.ifa_prefixlen.into());
                let implied =
                    (hosts > 1 && !link.is_bare_ip).then(|| address | Ipv4Addr::from_bits(hosts));
                (link.address, link.broadcast) =
                    (Some(address), attributes.get_broadcast().ok().or(implied));
            }
        }
    }

    // Kernels before 6.3 cannot say, and then no driver is taken to support XDP.
    let request = netdev::Request::new().op_dev_get_dump();
    if let Ok(mut replies) = socket.request(&request) {
        while let Some(Ok(attributes)) = replies.recv() {
            if let Some(link) = links.get_mut(&attributes.get_ifindex()?) {
                let features = attributes.get_xdp_features()?;
                link.xdp_redirects = features & XdpAct::Redirect as u64 != 0;
                link.xdp_transmits = features & XdpAct::NdoXmit as u64 != 0;
            }
        }
    }
    for link in links.values_mut().filter(|link| link.xdp_redirects && !link.is_veth) {
        let is_parsed = |name: &String| name.starts_with("rx-vlan") && name.ends_with("hw-parse");
        link.hides_vlans = offloads(link.index).map_or(true, |names| names.iter().any(is_parsed));
    }
    Ok(links.into_values().collect())
}

/// The kernel's names for the offloads that are on, such as `rx-gro`.
pub fn offloads(ifindex: u32) -> Result<Vec<String>> {
    let mut request = ethtool::Request::new().op_features_get_do();
    request.encode().nested_header().push_dev_index(ifindex).end_nested();
    let mut socket = NetlinkSocket::new();
    let mut replies = socket.request(&request)?;
    let bits = replies.recv_one()?.get_active()?.get_bits()?.get_bit();
    bits.map(|bit| Ok(bit.get_name()?.to_string_lossy().into_owned())).collect()
}

/// Tells when [`links`] may have a new answer.
pub struct Watcher(UdpSocket);

impl Watcher {
    /// Starts to listen.
    pub fn new() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            flags,
            SockProtocol::NetlinkRoute,
        )?;
        socket::bind(
            socket.as_raw_fd(),
            &NetlinkAddr::new(0, (libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR) as u32),
        )?;
        // To tokio it is just a socket that datagrams come from.
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// Waits for a change. The notices are not read, so losing some does no harm.
    pub async fn changed(&self) {
        // An error, too, means that something has happened: the queue has overflowed.
        let _ = self.0.recv(&mut [0]).await;
        while self.0.try_recv(&mut [0]).is_ok() {}
    }
}
