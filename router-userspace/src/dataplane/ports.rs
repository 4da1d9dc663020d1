//! Attaching the programs to interfaces, and telling them about those.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use afsp::Port;
use afsp::router::Mode;
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use aya::programs::tc::{self, SchedClassifierLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::util::KernelVersion;
use router_common::maps;

use super::Plan;
use super::load::{self, XDP};
use super::mapped::Plain;
use super::multicast::AllMulticast;
use super::path::{self, Path};
use super::port_sets::PortSets;
use crate::netlink::Link;

pub struct Ports {
    attached: BTreeMap<Port, Attached>,
    by_ifindex: HashMap<MapData, u32, u32>,
    by_number: Array<MapData, Plain<maps::Port>>,
    hints: Array<MapData, u32>,
    sets: PortSets,
    mode: Mode,
    classifiers: Vec<(&'static str, TcAttachType)>,
}

/// A port with its programs, which are detached when this is dropped.
pub struct Attached {
    /// Its interface.
    pub link: Link,
    /// Where its packets are forwarded.
    pub path: Path,
    /// Why there.
    pub reason: String,
    /// What the programs have been told.
    pub told: maps::Port,
    xdp: Option<XdpLink>,
    _tc: Vec<SchedClassifierLink>,
    _multicast: Option<AllMulticast>,
}

impl Attached {
    /// Puts XDP in front of the TC program, or takes it away, as suits the link.
    fn choose_path(&mut self, ebpf: &mut Ebpf, wish: Path) -> Result<()> {
        if self.xdp.take().is_some() {
            self.link.has_xdp_program = false;
        }
        let (path, reason) = path::choose(wish, &self.link);
        (self.path, self.reason, self.xdp) = match attach_xdp(ebpf, path, &self.link) {
            Ok(xdp) => (path, reason.to_owned(), xdp),
            Err(error) if wish == Path::Auto => {
                (Path::Tc, format!("{path} XDP failed: {}", error.root_cause()), None)
            }
            Err(error) => {
                let advice =
                    format!("cannot attach {path} XDP; leave `path` out to let afspd choose");
                return Err(error.context(advice));
            }
        };
        Ok(())
    }
}

impl Ports {
    pub fn new(ebpf: &mut Ebpf, plan: &Plan) -> Result<Self> {
        let by_ifindex = load::map(ebpf, "INTERFACES")?;
        let mut by_number: Array<_, _> = load::map(ebpf, "PORTS")?;
        if plan.mode == Mode::Host {
            const { assert!(Mode::LOCAL.0 == maps::LOCAL) };
            let local = maps::Port { number: maps::LOCAL, ..maps::Port::default() };
            by_number.set(maps::LOCAL.into(), Plain(local), 0)?;
        }
        Ok(Self {
            attached: BTreeMap::new(),
            by_ifindex,
            by_number,
            hints: load::map(ebpf, "PORT_HINTS")?,
            sets: PortSets::start(ebpf)?,
            mode: plan.mode,
            classifiers: load::classifiers(plan),
        })
    }

    pub fn get(&self, port: Port) -> Option<&Attached> {
        self.attached.get(&port)
    }

    /// Makes `link` the interface of a port, or with `None` leaves the port without one.
    pub fn set(
        &mut self,
        ebpf: &mut Ebpf,
        port: Port,
        wish: Path,
        link: Option<&Link>,
    ) -> Result<()> {
        let mut result = Ok(());
        match (self.attached.get_mut(&port), link) {
            (Some(attached), Some(link))
                if (attached.link.index, attached.link.bridge) == (link.index, link.bridge) =>
            {
                let old = std::mem::replace(&mut attached.link, link.clone());
                if wish == Path::Auto
                    && self.mode == Mode::Router
                    && old.hides_vlans != link.hides_vlans
                {
                    result = attached.choose_path(ebpf, wish);
                }
            }
            _ => {
                if let Some(old) = self.attached.remove(&port) {
                    // It is absent if telling the programs had failed.
                    let _ = self.by_ifindex.remove(&old.link.index);
                }
                if let Some(link) = link {
                    let attached = self.attach(ebpf, port, wish, link);
                    result = attached.map(|attached| drop(self.attached.insert(port, attached)));
                }
            }
        }
        self.tell_programs().and(result)
    }

    fn attach(&self, ebpf: &mut Ebpf, port: Port, wish: Path, link: &Link) -> Result<Attached> {
        ensure!(link.mac.is_some() || link.is_bare_ip, "it carries neither Ethernet nor bare IP");
        ensure!(
            link.bridge.is_none() || self.mode == Mode::FilterOnly,
            "it is a port of a bridge: name the bridge instead, or set `mode = \"filter-only\"`"
        );
        let classifiers =
            self.classifiers.iter().map(|&(name, hook)| attach_tc(ebpf, name, hook, link));
        let forwards = self.mode == Mode::Router;
        let multicast = forwards.then(|| AllMulticast::new(link.index)).transpose();
        let mut attached = Attached {
            link: link.clone(),
            path: Path::Tc,
            reason: "it only filters".into(),
            told: maps::Port::default(),
            xdp: None,
            _multicast: multicast.context("cannot make it accept all multicast")?,
            _tc: classifiers.collect::<Result<_>>()?,
        };
        if forwards {
            self.sets.set_interface(port, link.index)?;
            attached.choose_path(ebpf, wish)?;
        }
        Ok(attached)
    }

    fn tell_programs(&mut self) -> Result<()> {
        let ports: Vec<_> =
            self.attached.iter().map(|(&port, attached)| self.describe(port, attached)).collect();
        for (attached, new) in
            self.attached.values_mut().zip(ports).filter(|(attached, new)| attached.told != *new)
        {
            self.by_number.set(new.number.into(), Plain(new), 0)?;
            self.by_ifindex.insert(new.ifindex, u32::from(new.number), 0)?;
            self.hints.set(new.ifindex % maps::PORT_HINT_SLOTS as u32, u32::from(new.number), 0)?;
            attached.told = new;
        }
        Ok(())
    }

    fn describe(&self, number: Port, Attached { link, path, .. }: &Attached) -> maps::Port {
        let mut port = maps::Port {
            ifindex: link.index,
            mtu: link.mtu,
            mac: link.mac.unwrap_or_default(),
            number: number.0,
            generic: (*path == Path::Generic).into(),
            direct_mtu: u32::MAX,
            broadcast: u32::from_ne_bytes(link.broadcast.unwrap_or(Ipv4Addr::BROADCAST).octets()),
            link_header: if link.is_bare_ip { 0 } else { 14 },
            ..maps::Port::default()
        };
        for (other, target) in self.attached.iter().filter(|(other, _)| **other != number) {
            let (finished, unfinished) = path::reaches(*path, &target.link);
            if finished {
                port.direct |= other.bit();
                port.direct_unfinished |= if unfinished { other.bit() } else { 0 };
                port.direct_mtu = port.direct_mtu.min(target.link.mtu);
            }
        }
        port
    }
}

fn attach_tc(
    ebpf: &mut Ebpf,
    name: &str,
    hook: TcAttachType,
    link: &Link,
) -> Result<SchedClassifierLink> {
    if KernelVersion::current().is_ok_and(|running| running < KernelVersion::new(6, 6, 0)) {
        // It may be there already. If it cannot be made, attaching says so.
        let _ = tc::qdisc_add_clsact(&link.name);
        // These kernels keep the program of a daemon that was killed.
        let _ = tc::qdisc_detach_program(&link.name, hook, name);
    }
    let classifier = load::program::<SchedClassifier>(ebpf, name)?;
    let id = classifier.attach(&link.name, hook).context("cannot attach the TC program")?;
    Ok(classifier.take_link(id)?)
}

fn attach_xdp(ebpf: &mut Ebpf, path: Path, link: &Link) -> Result<Option<XdpLink>> {
    let mode = match path {
        Path::Native => XdpMode::Driver,
        Path::Generic => XdpMode::Skb,
        Path::Auto | Path::Tc => return Ok(None),
    };
    ensure!(!link.is_bare_ip, "it has no Ethernet header");
    ensure!(!link.has_xdp_program, "another XDP program is attached");
    let program = load::program::<Xdp>(ebpf, XDP)?;
    let id = program.attach_to_if_index(link.index, mode)?;
    Ok(Some(program.take_link(id)?))
}
