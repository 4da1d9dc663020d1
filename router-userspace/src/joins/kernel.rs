//! What the kernel knows of neighbours, and of this machine's own joins and sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use netlink_bindings::rt_neigh;
use netlink_socket2::NetlinkSocket;

/// MAC addresses, by interface and IP address.
pub type Macs = BTreeMap<(u32, IpAddr), [u8; 6]>;

/// A copy of the kernel's tables. Reading them may wait for its RTNL lock.
#[derive(Default, Eq, PartialEq)]
pub struct KernelTables {
    pub macs: Macs,
    /// The groups that this machine has joined, by interface.
    pub own_groups: BTreeSet<(u32, IpAddr)>,
    /// Those of them that it has joined on uplinks.
    pub uplinks: BTreeSet<(u32, IpAddr)>,
    /// Those of them that an application has joined.
    pub joined: BTreeSet<(u32, IpAddr)>,
    /// The UDP ports that sockets are bound to.
    pub udp_ports: BTreeSet<u16>,
}

impl KernelTables {
    pub fn read(uplinks: BTreeSet<(u32, IpAddr)>) -> Self {
        let groups = own_groups();
        let joined = groups.iter().filter(|(key, users)| **users > uplinks.contains(key).into());
        Self {
            // Without the MAC addresses, some joins count that need not.
            macs: macs().unwrap_or_default(),
            joined: joined.map(|(key, _)| *key).collect(),
            own_groups: groups.into_keys().collect(),
            udp_ports: udp_ports(),
            uplinks,
        }
    }
}

/// The kernel has every AFSP neighbour here, since the router keeps sending to it.
pub fn macs() -> Result<Macs> {
    let (mut socket, mut macs) = (NetlinkSocket::new(), Macs::new());
    let request = rt_neigh::Request::new().op_getneigh_dump(&rt_neigh::Ndmsg::new());
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        let mac = attributes.get_lladdr().ok().and_then(|mac| mac.try_into().ok());
        if let (Ok(address), Some(mac)) = (attributes.get_dst(), mac) {
            macs.insert((header.ndm_ifindex.cast_unsigned(), address), mac);
        }
    }
    Ok(macs)
}

/// An IPv6 socket may take IPv4 too.
fn udp_ports() -> BTreeSet<u16> {
    let tables = ["/proc/net/udp", "/proc/net/udp6"]
        .map(|path| fs::read_to_string(path).unwrap_or_default());
    let port = |line: &str| {
        let (_, port) = line.split_whitespace().nth(1)?.split_once(':')?;
        u16::from_str_radix(port, 16).ok()
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(port).collect()
}

/// Each with the number of its users. Netlink tells those of IPv4 only on recent kernels.
fn own_groups() -> BTreeMap<(u32, IpAddr), u32> {
    let [v4, v6] = ["/proc/net/igmp", "/proc/net/igmp6"]
        .map(|path| fs::read_to_string(path).unwrap_or_default());
    read_v4(&v4).chain(read_v6(&v6)).collect()
}

/// A line for each interface, and below it one for each group, in the machine's byte order.
fn read_v4(text: &str) -> impl Iterator<Item = ((u32, IpAddr), u32)> {
    let mut ifindex = None;
    text.lines().filter_map(move |line| {
        let mut words = line.split_whitespace();
        let first = words.next()?;
        if !line.starts_with('\t') {
            ifindex = first.parse().ok();
            return None;
        }
        let group = Ipv4Addr::from(u32::from_str_radix(first, 16).ok()?.to_ne_bytes());
        Some(((ifindex?, group.into()), words.next()?.parse().ok()?))
    })
}

fn read_v6(text: &str) -> impl Iterator<Item = ((u32, IpAddr), u32)> {
    text.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let (ifindex, group) = (words.next()?.parse().ok()?, words.nth(1)?);
        let group = Ipv6Addr::from_bits(u128::from_str_radix(group, 16).ok()?);
        Some(((ifindex, group.into()), words.next()?.parse().ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_has_joined_all_hosts_on_loopback() {
        assert!(own_groups().contains_key(&(1, Ipv4Addr::new(224, 0, 0, 1).into())));
    }

    #[test]
    fn ipv6_groups_are_read_with_their_interface() {
        let line = "102  wan0            ff150000000000000000000000000003     1 00000004 0\n";
        assert_eq!(Vec::from_iter(read_v6(line)), [((102, "ff15::3".parse().unwrap()), 1)]);
    }
}
