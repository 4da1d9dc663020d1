//! What the kernel says of its interfaces.

mod offloads;
mod queues;
mod subnet;
mod watcher;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use netlink_bindings::netdev::{self, XdpAct};
use netlink_bindings::{rt_addr, rt_link};
use netlink_socket2::NetlinkSocket;
use nix::libc;

pub use self::offloads::{Offloads, VLAN_STRIPPING, strips_vlans};
pub use self::queues::queue_counts;
pub use self::subnet::Subnet;
pub use self::watcher::Watcher;

/// The kinds of link that the kernel gives no header (`dev_is_mac_header_xmit`).
const BARE_IP: [u16; 8] = {
    use libc::*;
    const ARPHRD_RAWIP: u16 = 519;
    const ARPHRD_IP6GRE: u16 = 823;
    [
        ARPHRD_NONE,
        ARPHRD_PPP,
        ARPHRD_TUNNEL,
        ARPHRD_TUNNEL6,
        ARPHRD_SIT,
        ARPHRD_IPGRE,
        ARPHRD_IP6GRE,
        ARPHRD_RAWIP,
    ]
};

const BR_STATE_FORWARDING: u8 = 3;
const BOND_STATE_ACTIVE: u8 = 0;

/// An interface.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Link {
    /// Its name.
    pub name: String,
    /// Its alternative names.
    pub altnames: Vec<String>,
    /// The kernel's number for it.
    pub index: u32,
    /// Whether it has been set up, whatever its carrier.
    pub is_up: bool,
    /// Whether it is up and has a carrier, and its bridge, if any, forwards there.
    pub running: bool,
    /// The largest IP packet that it carries.
    pub mtu: u32,
    /// Its address, if it is an Ethernet.
    pub mac: Option<[u8; 6]>,
    /// The index of the bridge that it is a port of. It then has the bridge's IP addresses.
    pub bridge: Option<u32>,
    /// Its first IPv4 address: a link-local one only if it has no other.
    pub address: Option<Ipv4Addr>,
    /// The broadcast address of each of its subnets: 255.255.255.255 for one that has none.
    pub broadcasts: BTreeSet<Ipv4Addr>,
    /// Its IPv4 subnets. A point-to-point address has one for each end.
    pub subnets: BTreeSet<Subnet>,
    /// Whether it has an IPv4 address, and reverse-path filtering is on.
    pub has_rp_filter: bool,
    /// An IPv6 address that is ready for use: a link-local one if it has any.
    pub address_v6: Option<Ipv6Addr>,
    /// Whether the kernel is still checking that one of its IPv6 addresses is unique.
    pub is_probing: bool,
    /// The kind of its root queueing discipline.
    pub qdisc: String,
    /// For a TAP device, the frames that its reader was too slow for.
    pub tap_drops: u64,
    /// Whether it is one end of a veth pair.
    pub is_veth: bool,
    /// Whether it is a tunnel whose packets take the TTL of those that they carry.
    pub inherits_ttl: bool,
    /// Whether its frames are IP packets with no header before them, as on a tun.
    pub is_bare_ip: bool,
    /// Whether it is a bond.
    pub is_bond: bool,
    /// Whether it is a tunnel that carries Ethernet.
    pub is_tunnel: bool,
    /// The members of that bond.
    pub members: Vec<Member>,
    /// Whether it or a member takes VLAN tags off frames before XDP would see them.
    pub strips_vlans: bool,
    /// Whether that cannot be turned off.
    pub always_strips_vlans: bool,
    /// Whether it has been set to accept every multicast frame.
    pub is_all_multicast: bool,
    /// Whether anyone has attached an XDP program.
    pub has_xdp_program: bool,
    /// Whether its driver runs XDP programs that redirect.
    pub xdp_redirects: bool,
    /// Whether its driver takes redirected frames at present.
    pub xdp_transmits: bool,
    /// Whether its driver runs XDP, but only on frames that fit one buffer.
    pub xdp_is_single_buffer: bool,
}

/// A member of a bond.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Member {
    /// Its name.
    pub name: String,
    /// The kernel's number for it.
    pub index: u32,
    /// Whether the bond takes the frames that arrive on it. It drops those of a backup.
    pub is_active: bool,
    /// Whether it takes VLAN tags off frames before XDP would see them.
    pub strips_vlans: bool,
}

impl Link {
    /// Whether that is its name, or one of its alternative names.
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.altnames.iter().any(|altname| altname == name)
    }

    /// The index and name of this interface, and then of each of its members.
    pub fn devices(&self) -> impl Iterator<Item = (u32, &str)> {
        let members = self.members.iter().map(|member| (member.index, member.name.as_str()));
        [(self.index, self.name.as_str())].into_iter().chain(members)
    }

    /// Whether someone has given it a root queueing discipline that may hold packets back.
    pub fn is_shaped(&self) -> bool {
        !["noqueue", "noop", "mq", "pfifo_fast", "fq_codel", "fq"].contains(&self.qdisc.as_str())
    }

    /// An address beside its own that passes for a host's: the lowest of the subnet, which by custom
    /// no host has. Linux takes that for unicast since 5.14.
    pub fn spare_address(&self) -> Option<Ipv4Addr> {
        let own = self.address?;
        let around = self.subnets.iter().filter(|it| it.contains(Subnet::of(own, 32)));
        let lowest = around.map(|it| it.lowest).filter(|lowest| *lowest != own).max();
        Some(lowest.unwrap_or(Ipv4Addr::from_bits(own.to_bits() ^ 1)))
    }

    /// The destination that reaches all its hosts.
    pub fn broadcast(&self) -> Ipv4Addr {
        // With no link header, the next router might not tell a subnet's from a unicast.
        let only =
            self.broadcasts.first().filter(|_| self.broadcasts.len() == 1 && !self.is_bare_ip);
        only.copied().unwrap_or(Ipv4Addr::BROADCAST)
    }
}

/// Every interface in this network namespace.
pub fn links() -> Result<Vec<Link>> {
    let (mut socket, mut links) = (NetlinkSocket::new(), BTreeMap::new());
    let (mut cards, mut members) = (BTreeSet::new(), Vec::new());
    let text = |text: &CStr| text.to_string_lossy().into_owned();

    let request = rt_link::Request::new().op_getlink_dump(&rt_link::Ifinfomsg::new());
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        let running = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
        let mac = attributes.get_address().ok().filter(|_| header.ifi_type == libc::ARPHRD_ETHER);
        let kind = attributes.get_linkinfo().and_then(|info| info.get_kind()).ok();
        let index = header.ifi_index.cast_unsigned();
        let mut port_state = None;
        match attributes.get_linkinfo().and_then(|info| info.get_slave_data()) {
            Ok(rt_link::LinkinfoMemberDataMsg::Bridge(port)) => port_state = port.get_state().ok(),
            Ok(rt_link::LinkinfoMemberDataMsg::Bond(member)) => {
                let is_active = member.get_state().is_ok_and(|state| state == BOND_STATE_ACTIVE);
                members.push((attributes.get_master()?, index, is_active));
            }
            Err(_) => {}
        }
        if kind.is_none() && mac.is_some() {
            cards.insert(index);
        }
        let link = Link {
            name: text(attributes.get_ifname()?),
            altnames: attributes
                .get_prop_list()
                .iter()
                .flat_map(|it| it.get_alt_ifname())
                .map(text)
                .collect(),
            inherits_ttl: attributes
                .get_linkinfo()
                .and_then(|it| it.get_data())
                .is_ok_and(inherits_ttl),
            index,
            is_up: header.ifi_flags & libc::IFF_UP as u32 != 0,
            running: header.ifi_flags & running == running
                && port_state.is_none_or(|state| state == BR_STATE_FORWARDING),
            bridge: port_state.and(attributes.get_master().ok()),
            mtu: attributes.get_mtu()?,
            mac: mac.and_then(|mac| mac.try_into().ok()),
            qdisc: attributes.get_qdisc().map_or("noop".into(), text),
            is_bare_ip: BARE_IP.contains(&header.ifi_type),
            is_all_multicast: header.ifi_flags & libc::IFF_ALLMULTI as u32 != 0,
            tap_drops: attributes
                .get_stats64()
                .ok()
                .filter(|_| kind == Some(c"tun"))
                .map_or(0, |it| it.tx_dropped),
            is_veth: kind == Some(c"veth"),
            is_tunnel: kind
                .is_some_and(|it| [c"vxlan", c"geneve", c"gretap", c"ip6gretap"].contains(&it)),
            is_bond: kind == Some(c"bond"),
            has_xdp_program: attributes
                .get_xdp()
                .and_then(|xdp| xdp.get_attached())
                .is_ok_and(|mode| mode != 0),
            ..Link::default()
        };
        links.insert(link.index, link);
    }

    add_addresses(&mut socket, &mut links)?;
    let filters_all = has_rp_filter("all");
    for link in links.values_mut().filter(|link| link.address.is_some()) {
        link.has_rp_filter = filters_all || has_rp_filter(&link.name);
    }

    // Kernels before 6.3 cannot say, and then no driver is taken to support XDP.
    let request = netdev::Request::new().op_dev_get_dump();
    if let Ok(mut replies) = socket.request(&request) {
        while let Some(Ok(attributes)) = replies.recv() {
            if let Some(link) = links.get_mut(&attributes.get_ifindex()?) {
                let features = attributes.get_xdp_features()?;
                link.xdp_redirects = features & XdpAct::Redirect as u64 != 0;
                link.xdp_transmits = features & XdpAct::NdoXmit as u64 != 0;
                link.xdp_is_single_buffer =
                    link.xdp_redirects && features & XdpAct::RxSg as u64 == 0;
            }
        }
    }
    // A veth has these offloads too, but they do nothing there.
    let may_strip = |link: &Link| link.is_bond || link.xdp_redirects && !link.is_veth;
    for link in links.values_mut().filter(|link| cards.contains(&link.index) || may_strip(link)) {
        (link.strips_vlans, link.always_strips_vlans) = Offloads::of(link.index)
            .map_or((true, true), |it| (strips_vlans(&it.active), strips_vlans(&it.fixed)));
    }
    add_members(&members, &mut links);
    Ok(links.into_values().collect())
}

fn has_rp_filter(name: &str) -> bool {
    let mode = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"));
    mode.is_ok_and(|mode| mode.trim() != "0")
}

/// Each of `members` is the index of a bond, that of a member, and whether that is active.
fn add_members(members: &[(u32, u32, bool)], links: &mut BTreeMap<u32, Link>) {
    for &(bond, index, is_active) in members {
        let (Some(member), Some(bond)) = (links.get(&index).cloned(), links.get_mut(&bond)) else {
            continue;
        };
        let Link { name, strips_vlans, always_strips_vlans, .. } = member;
        bond.members.push(Member { name, index, is_active, strips_vlans });
        bond.strips_vlans |= strips_vlans;
        bond.always_strips_vlans |= always_strips_vlans;
    }
}

/// In these tunnels, a TTL of 0 stands for `inherit`.
fn inherits_ttl(data: rt_link::LinkinfoDataMsg) -> bool {
    use rt_link::LinkinfoDataMsg::{Erspan, Gre, Gretap, Ip6gre, Ip6tnl, Ipip, Sit};
    let ttl = match data {
        Erspan(tunnel) | Gre(tunnel) | Gretap(tunnel) => tunnel.get_ttl(),
        Ipip(tunnel) | Sit(tunnel) => tunnel.get_ttl(),
        Ip6gre(tunnel) => tunnel.get_ttl(),
        Ip6tnl(tunnel) => tunnel.get_ttl(),
        _ => return false,
    };
    ttl.is_ok_and(|ttl| ttl == 0)
}

fn add_addresses(socket: &mut NetlinkSocket, links: &mut BTreeMap<u32, Link>) -> Result<()> {
    let request = rt_addr::Request::new().op_getaddr_dump(&rt_addr::Ifaddrmsg::new());
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        let Some(link) = links.get_mut(&header.ifa_index) else { continue };
        let has = |flag: u32| u32::from(header.ifa_flags) & flag != 0;
        // Where there are both, the second is the peer's.
        match attributes.get_local().or_else(|_| attributes.get_address()) {
            Ok(IpAddr::V4(new)) => {
                link.address =
                    link.address.into_iter().chain([new]).min_by_key(Ipv4Addr::is_link_local);
                let Ok(IpAddr::V4(peer)) = attributes.get_address() else { continue };
                link.subnets.insert(Subnet::of(peer, header.ifa_prefixlen));
                link.subnets.extend((peer != new).then(|| Subnet::of(new, 32)));
                let hosts = u32::MAX.unbounded_shr(header.ifa_prefixlen.into());
                let implied = match hosts {
                    0 if peer == new => None,
                    0 | 1 => Some(Ipv4Addr::BROADCAST),
                    _ => Some(peer | Ipv4Addr::from_bits(hosts)),
                };
                link.broadcasts.extend(attributes.get_broadcast().ok().or(implied));
            }
            Ok(IpAddr::V6(_)) if has(libc::IFA_F_TENTATIVE) => {
                link.is_probing |= !has(libc::IFA_F_DADFAILED);
            }
            Ok(IpAddr::V6(new)) => {
                let both = link.address_v6.into_iter().chain([new]);
                link.address_v6 = both.min_by_key(|address| !address.is_unicast_link_local());
            }
            _ => {}
        }
    }
    let ports = links.values().filter_map(|it| Some((it.index, links.get(&it.bridge?)?.clone())));
    for (index, Link { address, address_v6, is_probing, .. }) in Vec::from_iter(ports) {
        links.entry(index).and_modify(|port| {
            (port.address, port.address_v6, port.is_probing) = (address, address_v6, is_probing);
        });
    }
    Ok(())
}

/// Sets or clears an interface's `IFF_ALLMULTI`.
pub fn set_all_multicast(ifindex: u32, is_open: bool) -> Result<()> {
    let mut header = rt_link::Ifinfomsg::new();
    (header.ifi_index, header.ifi_change) = (ifindex.cast_signed(), libc::IFF_ALLMULTI as u32);
    header.ifi_flags = if is_open { header.ifi_change } else { 0 };
    let request = rt_link::Request::new().op_setlink_do(&header);
    Ok(NetlinkSocket::new().request(&request)?.recv_ack()?)
}
