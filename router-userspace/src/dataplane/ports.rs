//! Attaching the programs to interfaces, and writing the maps that describe the ports.

use std::collections::{BTreeMap, BTreeSet};

use afsp_proto::router::Mode;
use afsp_proto::{Port, PortSet};
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use aya::programs::{SchedClassifier, Xdp};
use router_common::maps;

use super::group_macs::Mac;
use super::hooks::{Hook, Hooks};
use super::mapped::AyaPod;
use super::path::{self, Path};
use super::port_sets::PortSets;
use super::programs::{self, Programs};
use super::{Plan, load, object};
use crate::netlink::Link;

/// The ports of a data plane. Changing them may wait for the kernel.
pub struct Ports {
    /// What is attached to the interfaces.
    pub hooks: Hooks,
    /// While this is `None`, the ports' maps are written but nothing is attached.
    pub programs: Option<Programs>,
    attached: BTreeMap<Port, Attached>,
    by_ifindex: HashMap<MapData, u32, u32>,
    by_number: Array<MapData, AyaPod<maps::PortInfo>>,
    hints: Array<MapData, u32>,
    broadcasts: HashMap<MapData, [u8; 4], u8>,
    /// The keys of that map.
    subnets: BTreeSet<[u8; 4]>,
    /// The MAC addresses that the interfaces must accept.
    groups: BTreeSet<Mac>,
    sets: PortSets,
    mode: Mode,
    classifiers: Vec<(&'static str, Hook)>,
}

/// A port that has an interface.
#[derive(Clone)]
pub struct Attached {
    /// That interface.
    pub link: Link,
    /// Where its packets are forwarded.
    pub path: Path,
    /// Why that path was chosen.
    pub reason: String,
    /// Its element in the `PORTS` map.
    pub info: maps::PortInfo,
    is_hooked: bool,
}

fn xdp_hook(path: Path) -> Option<Hook> {
    match path {
        Path::Native => Some(Hook::Native),
        Path::Generic => Some(Hook::Generic),
        Path::Auto | Path::Tc => None,
    }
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
    pub(super) fn new(ebpf: &mut Ebpf, plan: &Plan) -> Result<Self> {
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
            attached: BTreeMap::new(),
            by_ifindex,
            by_number,
            hints: object::map(ebpf, "PORT_HINTS")?,
            broadcasts: object::map(ebpf, "BROADCASTS")?,
            subnets: BTreeSet::new(),
            groups: plan.group_macs(),
            sets: PortSets::start(ebpf)?,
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
        let needs = |attached: &Attached, hook| {
            self.classifiers.iter().any(|(_, own)| *own == hook)
                || xdp_hook(attached.path) == Some(hook)
                || matches!(hook, Hook::AllMulticast | Hook::Groups) && self.mode == Mode::Router
        };
        if self.programs.is_some() {
            self.hooks.retain(|ifindex, hook| {
                self.attached.values().any(|it| it.link.index == ifindex && needs(it, hook))
            });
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
        let is_same = |old: &Link| (old.index, old.hides_vlans) == (link.index, link.hides_vlans);
        if let Some(attached) = self.attached.get_mut(&port).filter(|it| is_same(&it.link)) {
            attached.link = link;
        } else {
            if self.attached.get(&port).is_some_and(|old| old.link.index != link.index) {
                self.forget(port);
            }
            let (path, reason) = match self.mode {
                Mode::Router => path::choose(requested_path, &link),
                _ => (Path::Tc, "it only filters"),
            };
            if self.mode == Mode::Router {
                self.sets.set_interface(port, link.index)?;
            }
            let (reason, info) = (reason.into(), maps::PortInfo::default());
            self.attached.insert(port, Attached { link, path, reason, info, is_hooked: false });
        }
        // A program that replaces another must find its port from the first packet.
        self.write_port_maps()?;
        self.hook(port, requested_path)
    }

    fn hook(&mut self, port: Port, requested_path: Path) -> Result<()> {
        let attached = self.attached.get_mut(&port).filter(|attached| !attached.is_hooked);
        let (Some(Programs(ebpf)), Some(attached)) = (&mut self.programs, attached) else {
            return Ok(());
        };
        let (link, path) = (&attached.link, attached.path);
        for &(name, hook) in &self.classifiers {
            let outcome = self.hooks.attach_tc(link, hook, programs::program(ebpf, name)?);
            outcome.context("cannot attach the TC program")?;
        }
        if self.mode == Mode::Router {
            self.hooks.enable_all_multicast(link).context("cannot make it accept all multicast")?;
            self.hooks.add_groups(link, &self.groups)?;
        }
        let put = |hook| self.hooks.attach_xdp(link, hook, programs::xdp(ebpf)?);
        match xdp_hook(path).map_or(Ok(()), put) {
            Err(error) if requested_path == Path::Auto => {
                attached.path = Path::Tc;
                attached.reason = format!("{path} XDP failed: {}", error.root_cause());
            }
            other => other.with_context(|| advice(path))?,
        }
        attached.is_hooked = true;
        Ok(())
    }

    fn write_port_maps(&mut self) -> Result<()> {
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
        let subnets = self.attached.values().flat_map(|attached| &attached.link.broadcasts);
        let subnets: BTreeSet<_> = subnets.map(|address| address.octets()).collect();
        // One that does not fit is missed only where there is no link header.
        self.subnets.difference(&subnets).for_each(|gone| drop(self.broadcasts.remove(gone)));
        subnets.difference(&self.subnets).for_each(|new| drop(self.broadcasts.insert(new, 1, 0)));
        self.subnets = subnets;
        Ok(())
    }

    fn describe(&self, number: Port, Attached { link, path, .. }: &Attached) -> maps::PortInfo {
        let mut port = maps::PortInfo {
            ifindex: link.index,
            mtu: link.mtu,
            mac: link.mac.unwrap_or_default(),
            number: number.0,
            generic: (*path == Path::Generic).into(),
            direct_mtu: u32::MAX,
            broadcast: u32::from_ne_bytes(link.broadcast().octets()),
            link_header: if link.is_bare_ip { 0 } else { 14 },
            ..maps::PortInfo::default()
        };
        let (mut direct, mut direct_partial_checksum) = (PortSet::EMPTY, PortSet::EMPTY);
        for (&other, target) in self.attached.iter().filter(|(other, _)| **other != number) {
            let (complete, partial) = path::can_redirect(*path, &target.link);
            if complete {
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
