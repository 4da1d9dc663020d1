//! Attaching the programs to interfaces, and writing the maps that describe the ports.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use afsp_proto::router::Mode;
use afsp_proto::{Port, PortSet};
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use aya::programs::{SchedClassifier, Xdp};
use router_common::{MAX_PORTS, maps};

use super::attached::{Attached, xdp_hook};
use super::group_macs::Mac;
use super::hooks::{Hook, Hooks};
use super::mapped::{AyaPod, Mapped};
use super::path::{self, Path};
use super::port_sets::PortSets;
use super::programs::{self, Programs};
use super::subnets::Subnets;
use super::{Plan, load, object};
use crate::netlink::Link;

/// The ports of a data plane. Changing them may wait for the kernel.
pub struct Ports {
    /// What is attached to the interfaces.
    pub hooks: Hooks,
    /// While this is `None`, the ports' maps are written but nothing is attached.
    pub programs: Option<Programs>,
    /// Whether it is an error if a driver refuses the XDP path that the config names. If not, TC
    /// forwards.
    pub is_strict: bool,
    attached: BTreeMap<Port, Attached>,
    by_ifindex: HashMap<MapData, u32, u32>,
    /// The members of bonds that are in that map.
    members: BTreeMap<u32, Port>,
    by_number: Array<MapData, AyaPod<maps::PortInfo>>,
    hints: Array<MapData, u32>,
    broadcasts: HashMap<MapData, [u8; 4], u8>,
    /// The keys of that map.
    broadcast_keys: BTreeSet<[u8; 4]>,
    subnets: Subnets,
    /// The MAC addresses that each port's interface must accept.
    groups: Vec<BTreeSet<Mac>>,
    sets: PortSets,
    channels: Arc<Mapped<maps::Channel>>,
    mode: Mode,
    classifiers: Vec<(&'static str, Hook)>,
}

/// Says why an interface cannot serve, where that can be known without trying.
pub fn check(mode: Mode, requested_path: Path, link: &Link, hooks: &Hooks) -> Result<()> {
    ensure!(link.mac.is_some() || link.is_bare_ip, "it carries neither Ethernet nor bare IP");
    ensure!(
        link.bridge.is_none() || mode == Mode::FilterOnly,
        "it is a port of a bridge: name the bridge instead, or set `mode = \"filter-only\"`"
    );
    if mode == Mode::Router && xdp_hook(requested_path).is_some() {
        let is_taken = link.has_xdp_program && !hooks.has_xdp(link.index);
        ensure!(!link.is_bare_ip, "{}: it has no Ethernet header", advice(requested_path));
        ensure!(!is_taken, "{}: another XDP program is attached", advice(requested_path));
    }
    Ok(())
}

fn advice(path: Path) -> String {
    format!("cannot attach {path} XDP; leave `path` out to let afspd choose")
}

impl Ports {
    pub(super) fn new(
        ebpf: &mut Ebpf,
        plan: &Plan,
        channels: Arc<Mapped<maps::Channel>>,
    ) -> Result<Self> {
        let by_ifindex = object::map(ebpf, "INTERFACES")?;
        let mut by_number: Array<_, _> = object::map(ebpf, "PORTS")?;
        if plan.mode == Mode::Host {
            const { assert!(Mode::LOCAL.0 == maps::LOCAL) };
            let local = maps::PortInfo { number: maps::LOCAL, ..maps::PortInfo::default() };
            by_number.set(maps::LOCAL.into(), AyaPod(local), 0)?;
        }
        Ok(Self {
            hooks: Hooks::default(),
            programs: None,
            is_strict: true,
            attached: BTreeMap::new(),
            by_ifindex,
            members: BTreeMap::new(),
            by_number,
            hints: object::map(ebpf, "PORT_HINTS")?,
            broadcasts: object::map(ebpf, "BROADCASTS")?,
            broadcast_keys: BTreeSet::new(),
            subnets: Subnets::new(ebpf)?,
            groups: Port::all().take(MAX_PORTS).map(|port| plan.group_macs(port)).collect(),
            sets: PortSets::start(ebpf)?,
            channels,
            mode: plan.mode,
            classifiers: load::classifiers(plan),
        })
    }

    /// Those that have an interface.
    pub fn attached(&self) -> &BTreeMap<Port, Attached> {
        &self.attached
    }

    /// The two programs, for running them on packets that came from no interface.
    pub fn programs(&self) -> Option<(&Xdp, &SchedClassifier)> {
        let Programs(ebpf) = self.programs.as_ref()?;
        Some((
            ebpf.program(programs::XDP)?.try_into().ok()?,
            ebpf.program(programs::TC)?.try_into().ok()?,
        ))
    }

    /// Makes `link` the interface of a port, or with `None` leaves the port without one.
    pub fn set(&mut self, port: Port, requested_path: Path, link: Option<&Link>) -> Result<()> {
        let result = link.map_or(Ok(()), |link| self.attach(port, requested_path, link));
        if link.is_none() || result.is_err() {
            self.forget(port);
        }
        self.write_port_maps().and(result)
    }

    /// Removes the hooks that no port needs, including those of an earlier data plane.
    pub fn detach_unused(&mut self) {
        let needs = |attached: &Attached, ifindex, hook| match hook {
            Hook::Offloads => {
                attached.path != Path::Tc && attached.link.devices().any(|it| it.0 == ifindex)
            }
            _ if attached.link.index != ifindex => false,
            Hook::Ingress | Hook::Egress => self.classifiers.iter().any(|(_, own)| *own == hook),
            Hook::Native | Hook::Generic => xdp_hook(attached.path) == Some(hook),
            Hook::AllMulticast | Hook::Groups => self.mode == Mode::Router,
        };
        if self.programs.is_some() {
            self.hooks
                .retain(|ifindex, hook| self.attached.values().any(|it| needs(it, ifindex, hook)));
        }
    }

    fn forget(&mut self, port: Port) {
        if let Some(old) = self.attached.remove(&port) {
            // It is absent if writing the maps had failed.
            let _ = self.by_ifindex.remove(&old.link.index);
        }
    }

    fn attach(&mut self, port: Port, requested_path: Path, link: &Link) -> Result<()> {
        check(self.mode, requested_path, link, &self.hooks)?;
        let is_duplicate = |(other, it): (&Port, &Attached)| {
            *other != port && (it.link.index, &it.link.name) == (link.index, &link.name)
        };
        ensure!(
            !self.attached.iter().any(is_duplicate),
            "the config has it under another name too"
        );
        let has_xdp_program = link.has_xdp_program && !self.hooks.has_xdp(link.index);
        let link = Link { has_xdp_program, ..link.clone() };
        let had_native_xdp = self.hooks.has(link.index, Hook::Native);
        if self.attached.get(&port).is_some_and(|old| old.link.index != link.index) {
            self.forget(port);
        }
        let mode = self.mode;
        let choose = |link: &Link| match mode {
            Mode::Router => path::choose(requested_path, link),
            _ => (Path::Tc, "it only filters"),
        };
        let attached = match self.attached.entry(port) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                if self.mode == Mode::Router {
                    self.sets.set_interface(port, link.index)?;
                }
                entry.insert(Attached::new(link.clone(), choose(&link)))
            }
        };
        attached.had_native_xdp = had_native_xdp;
        if attached.needs_reattaching(&link) {
            attached.path = Path::Tc;
            self.write_port_maps()?;
            self.hooks.release((link.index, Hook::Native));
        }
        self.attached.entry(port).and_modify(|attached| attached.update(link, choose));
        // A program that replaces another must find its port from the first packet.
        self.write_port_maps()?;
        self.hook(port, requested_path)
    }

    fn hook(&mut self, port: Port, requested_path: Path) -> Result<()> {
        let Some(attached) = self.attached.get_mut(&port) else { return Ok(()) };
        if let Some(Programs(ebpf)) = &mut self.programs {
            let link = &attached.link;
            if !attached.has_tc {
                for &(name, hook) in &self.classifiers {
                    let outcome = self.hooks.attach_tc(link, hook, programs::program(ebpf, name)?);
                    match outcome {
                        // The hosts on the link are served without it.
                        Err(error) if name == programs::OWN => tracing::warn!(
                            event = "egress",
                            interface = link.name,
                            "what this machine sends on {} is not forwarded: {error:#}",
                            link.name
                        ),
                        other => other.context("cannot attach the TC program")?,
                    }
                }
                if self.mode == Mode::Router {
                    let outcome = self.hooks.enable_all_multicast(link);
                    outcome.context("cannot make it accept all multicast")?;
                    self.hooks.add_groups(link, &self.groups[port.index()])?;
                }
                attached.has_tc = true;
            }
            let may_fall_back = requested_path == Path::Auto || !self.is_strict;
            match attached.start_xdp(&mut self.hooks, ebpf) {
                Err(error) if may_fall_back => attached.fall_back(&error),
                other => other.with_context(|| advice(requested_path))?,
            }
        }
        attached.list_offloads(&self.hooks);
        Ok(())
    }

    /// Native XDP on a bond sees the index of the member that a frame came by. A member that is not
    /// in the map has its frames passed on, to the bond and so to TC.
    fn write_members(&mut self) {
        let bonds = self.attached.iter().filter(|(_, it)| it.path == Path::Native);
        let is_port = |index| self.attached.values().any(|it| it.link.index == index);
        let members = bonds.flat_map(|(&port, bond)| {
            let members = bond.link.members.iter();
            let usable =
                members.filter(|it| it.is_active && !it.strips_vlans && !is_port(it.index));
            usable.map(move |member| (member.index, port))
        });
        // The rest of the map is for the ports.
        let members: BTreeMap<_, _> = members.take(MAX_PORTS).collect();
        for gone in self.members.keys().filter(|index| !members.contains_key(index)) {
            let _ = self.by_ifindex.remove(gone);
        }
        for (index, port) in members.iter().filter(|it| self.members.get(it.0) != Some(it.1)) {
            let _ = self.by_ifindex.insert(index, u32::from(port.0), 0);
        }
        self.members = members;
    }

    fn write_port_maps(&mut self) -> Result<()> {
        self.write_members();
        let ports: Vec<_> =
            self.attached.iter().map(|(&port, attached)| self.describe(port, attached)).collect();
        for (attached, new) in
            self.attached.values_mut().zip(ports).filter(|(attached, new)| attached.info != *new)
        {
            self.by_number.set(new.number.into(), AyaPod(new), 0)?;
            self.by_ifindex.insert(new.ifindex, u32::from(new.number), 0)?;
            self.hints.set(new.ifindex % maps::PORT_HINT_SLOTS as u32, u32::from(new.number), 0)?;
            attached.info = new;
        }
        let new = self.attached.values().flat_map(|attached| &attached.link.broadcasts);
        let (old, new) = (&self.broadcast_keys, new.map(|address| address.octets()).collect());
        // One that does not fit is missed only where there is no link header.
        old.difference(&new).for_each(|gone| drop(self.broadcasts.remove(gone)));
        new.difference(old).for_each(|come| drop(self.broadcasts.insert(come, 1, 0)));
        self.broadcast_keys = new;
        let subnets = self.attached.iter().flat_map(|(&port, attached)| {
            attached.link.subnets.iter().map(move |&subnet| (port, subnet))
        });
        self.subnets.write(&Vec::from_iter(subnets));
        // Cached flows must not go on to a port that no longer takes redirects.
        self.channels.iter().for_each(|channel| channel.forwarding_changes.increment());
        Ok(())
    }

    fn describe(&self, number: Port, Attached { link, path, .. }: &Attached) -> maps::PortInfo {
        let word =
            |address: Option<Ipv4Addr>| address.map_or(0, |it| u32::from_ne_bytes(it.octets()));
        let mut port = maps::PortInfo {
            ifindex: link.index,
            mtu: link.mtu,
            mac: link.mac.unwrap_or_default(),
            number: number.0,
            generic: (*path == Path::Generic).into(),
            direct_mtu: u32::MAX,
            least_mtu: u32::MAX,
            broadcast: u32::from_ne_bytes(link.broadcast().octets()),
            address: word(link.address),
            spare_address: word(link.spare_address()),
            checks_source: (link.has_rp_filter || link.address.is_none()).into(),
            link_header: if link.is_bare_ip { 0 } else { 14 },
            ..maps::PortInfo::default()
        };
        let (mut direct, mut direct_partial_checksum) = (PortSet::EMPTY, PortSet::EMPTY);
        for (&other, target) in self.attached.iter().filter(|(other, _)| **other != number) {
            port.least_mtu = port.least_mtu.min(target.link.mtu);
            let (complete, partial) = path::can_redirect(*path, &target.link);
            if complete && !(*path == Path::Native && target.is_losing_xdp(&self.hooks)) {
                direct |= other;
                port.direct_mtu = port.direct_mtu.min(target.link.mtu);
            }
            if partial {
                direct_partial_checksum |= other;
            }
        }
        maps::PortInfo {
            direct: direct.0,
            direct_partial_checksum: direct_partial_checksum.0,
            ..port
        }
    }
}
