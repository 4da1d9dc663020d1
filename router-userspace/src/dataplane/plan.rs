//! The configuration that is written to the maps once, before the programs are attached.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use afsp_proto::router::Mode;
use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Array, HashMap};
use bytemuck::Zeroable;
use interest::{Space, SpaceExt};
use router_common::MAX_PORTS;
use router_common::gateway::Grid;
use router_common::maps::{Channel, Destination, LocalAddress};

use super::group_macs::Mac;
use super::mapped::AyaPod;
use super::object;
use crate::follow::Following;
use crate::gateway::Gateway;

/// What the programs are loaded for.
#[derive(Default)]
pub struct Plan {
    /// In the order of their numbers.
    pub channels: Vec<ChannelPlan>,
    /// The interfaces that have a group for each cell of a grid.
    pub gateways: Vec<Gateway>,
    /// The channels and ports whose entities are followed.
    pub follows: Vec<Following>,
    /// The channels that have `remember`, each with the time-out of its entities.
    pub remembered: Vec<(ChannelId, Duration)>,
    /// The ports on which a plain multicast router sends only while this one joins.
    pub uplinks: PortSet,
    /// Whether the programs forward, or only filter.
    pub mode: Mode,
}

/// What the programs know of a channel from the start.
#[derive(Clone)]
pub struct ChannelPlan {
    /// Its group and UDP port.
    pub address: SocketAddr,
    /// Its content space.
    pub space: Space,
    /// Whether a packet with a TTL of 1 is forwarded, and keeps it.
    pub forward_ttl_1: bool,
    /// Its address on the ports that name one.
    pub local_addresses: BTreeMap<Port, SocketAddr>,
}

impl ChannelPlan {
    /// Its local address on a port, or else its own.
    pub fn address_on(&self, port: Port) -> SocketAddr {
        self.local_addresses.get(&port).copied().unwrap_or(self.address)
    }

    /// The ports on which it has another address than its own.
    pub fn readdressed(&self) -> impl Iterator<Item = (Port, SocketAddr)> {
        let all = self.local_addresses.iter().map(|(&port, &address)| (port, address));
        all.filter(|(_, address)| *address != self.address)
    }

    fn write_addresses(&self, channel: &mut Channel) {
        channel.udp_port = self.address.port().to_be();
        channel.addressed = PortSet::from_iter(self.local_addresses.keys().copied()).0;
        channel.readdressed = PortSet::from_iter(self.readdressed().map(|(port, _)| port)).0;
        let all = Vec::from_iter(Port::all().take(MAX_PORTS).map(|it| (it, self.address_on(it))));
        for (row, (_, address)) in channel.addresses.iter_mut().zip(&all) {
            let alike = all.iter().filter(|(_, other)| other.port() == address.port());
            *row = LocalAddress {
                same_udp_port: PortSet::from_iter(alike.map(|(port, _)| *port)).0,
                group: address.ip().into(),
                udp_port: address.port().to_be(),
            };
        }
    }
}

impl Plan {
    pub(super) fn uses_ipv6(&self) -> bool {
        self.channels.iter().any(|channel| channel.address.is_ipv6())
    }

    pub(super) fn uses_addresses(&self) -> bool {
        self.channels.iter().any(|channel| !channel.local_addresses.is_empty())
    }

    pub(super) fn uses_inheritance(&self) -> bool {
        self.channels.iter().any(|channel| channel.space.inherits())
    }

    pub(super) fn followed_ports(&self) -> PortSet {
        self.follows.iter().map(|following| following.port).collect()
    }

    /// The MAC addresses of the channels' groups on a port, and of IGMP and MLD reports (RFC 9776,
    /// RFC 9777).
    pub(super) fn group_macs(&self, port: Port) -> BTreeSet<Mac> {
        let groups = self.channels.iter().flat_map(|it| [it.address, it.address_on(port)]);
        let groups = groups.map(|address| address.ip()).filter(IpAddr::is_multicast);
        let reports = |group| match group {
            IpAddr::V4(_) => Ipv4Addr::new(224, 0, 0, 22).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16).into(),
        };
        let macs = groups.flat_map(|group| [group, reports(group)]).map(membership::wire::mac);
        macs.map(|[a, b, c, d, e, f]| Mac::from_be_bytes([0, 0, a, b, c, d, e, f])).collect()
    }

    /// Each destination with its channel's number. Of two that are equal, the later holds.
    pub(super) fn destinations(&self) -> impl Iterator<Item = (Destination, u32)> {
        let both = |address: SocketAddr, ChannelId(number), port: Option<Port>| {
            let only_on = port.map_or(0, |port| u16::from(port.0) + 1);
            [address.port(), 0].map(|udp_port| {
                (Destination { address: address.ip().into(), udp_port, only_on }, number as u32)
            })
        };
        let channels = self.channels.iter().zip(ChannelId::all());
        let cells = self.gateways.iter().flat_map(move |gateway| {
            let udp_port = self.channels[gateway.channel.0].address.port();
            gateway.groups().flat_map(move |group| {
                both((group, udp_port).into(), gateway.channel, Some(gateway.port))
            })
        });
        let local = channels.clone().flat_map(move |(plan, number)| {
            plan.readdressed().flat_map(move |(port, address)| both(address, number, Some(port)))
        });
        channels
            .flat_map(move |(plan, number)| both(plan.address, number, None))
            .chain(cells)
            .chain(local)
    }

    pub(super) fn write(&self, ebpf: &Ebpf, channels: &mut [Channel]) -> Result<()> {
        let mut last_at = BTreeMap::new();
        for ((plan, channel), number) in self.channels.iter().zip(&mut *channels).zip(1..) {
            channel.format = *plan.space.format();
            channel.group = plan.address.ip().into();
            plan.write_addresses(channel);
            channel.min_ttl = if plan.forward_ttl_1 { 1 } else { 2 };
            channel.next.set(last_at.insert(plan.address.ip(), number).unwrap_or(0));
        }
        self.remembered.iter().for_each(|(number, _)| channels[number.0].remembers = 1);
        let mut grids: Array<_, AyaPod<Grid>> = object::map(ebpf, "GRIDS")?;
        for (gateway, number) in self.gateways.iter().zip(0..) {
            let channel = &mut channels[gateway.channel.0];
            channel.gateways.set_ports(channel.gateways.ports() | gateway.port);
            channel.grids[gateway.port.index()] = number;
            grids.set(number.into(), AyaPod(grid(gateway)), 0)?;
        }
        let mut destinations: HashMap<_, _, u32> = object::map(ebpf, "DESTINATIONS")?;
        for (destination, number) in self.destinations() {
            destinations.insert(AyaPod(destination), number, 0)?;
        }
        Ok(())
    }
}

fn grid(gateway: &Gateway) -> Grid {
    let (first_group, catch_all) = (gateway.first_group.into(), gateway.catch_all.into());
    let mut grid = Grid { first_group, catch_all, ..Grid::zeroed() };
    for (row, axis) in grid.axes.iter_mut().zip(&gateway.axes) {
        (row.dimension, row.cells) = (axis.dimension.into(), axis.borders.len() as u32 + 1);
        row.ends.fill(u64::MAX);
        row.ends.iter_mut().zip(&axis.borders).for_each(|(end, next)| *end = next - 1);
    }
    grid
}
