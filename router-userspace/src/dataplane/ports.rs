//! Attaching the programs to interfaces, and telling them about those.

use std::collections::BTreeMap;

use afsp::Port;
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use aya::programs::tc::{self, SchedClassifierLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::util::KernelVersion;
use router_common::maps;

use super::load::{self, TC, XDP};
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
}

/// A port with its programs, which are detached when this is dropped.
pub struct Attached {
    link: Link,
    /// Where its packets are forwarded.
    pub path: Path,
    /// Why there.
    pub reason: String,
    /// What the programs have been told.
    pub told: maps::Port,
    _xdp: Option<XdpLink>,
    _tc: SchedClassifierLink,
    _multicast: AllMulticast,
}

impl Attached {
    fn suits(&self, wish: Path, link: &Link) -> bool {
        let needs_tc = wish == Path::Auto && link.has_vlans;
        self.link.index == link.index && (self.path == Path::Tc || !needs_tc)
    }
}

impl Ports {
    pub fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let (by_ifindex, by_number) = (load::map(ebpf, "INTERFACES")?, load::map(ebpf, "PORTS")?);
        Ok(Self {
            attached: BTreeMap::new(),
            by_ifindex,
            by_number,
            hints: load::map(ebpf, "PORT_HINTS")?,
            sets: PortSets::start(ebpf)?,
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
            (Some(attached), Some(link)) if attached.suits(wish, link) => {
                attached.link = link.clone()
            }
            _ => {
                if let Some(old) = self.attached.remove(&port) {
                    // It is absent if telling the programs had failed.
                    let _ = self.by_ifindex.remove(&old.link.index);
                }
                if let Some(link) = link {
                    let attached = self
                        .sets
                        .set_interface(port, link.index)
                        .and_then(|()| attach(ebpf, wish, link));
                    result = attached.map(|attached| drop(self.attached.insert(port, attached)));
                }
            }
        }
        self.tell_programs().and(result)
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

fn attach(ebpf: &mut Ebpf, wish: Path, link: &Link) -> Result<Attached> {
    ensure!(link.mac.is_some(), "it is not an Ethernet interface");
    let multicast = AllMulticast::new(link.index).context("cannot make it accept all multicast")?;
    if KernelVersion::current().is_ok_and(|running| running < KernelVersion::new(6, 6, 0)) {
        // It may be there already. If it cannot be made, attaching says so.
        let _ = tc::qdisc_add_clsact(&link.name);
        // These kernels keep the program of a daemon that was killed.
        let _ = tc::qdisc_detach_program(&link.name, TcAttachType::Ingress, TC);
    }
    let classifier = load::program::<SchedClassifier>(ebpf, TC)?;
    let id = classifier
        .attach(&link.name, TcAttachType::Ingress)
        .context("cannot attach the TC program")?;
    let tc = classifier.take_link(id)?;

    let (path, reason) = path::choose(wish, link);
    let (path, reason, xdp) = match attach_xdp(ebpf, path, link) {
        Ok(xdp) => (path, reason.to_owned(), xdp),
        Err(error) if wish == Path::Auto => {
            (Path::Tc, format!("{path} XDP failed: {}", error.root_cause()), None)
        }
        Err(error) => {
            return Err(error.context(format!(
                "cannot attach {path} XDP; leave `path` out to let afspd choose"
            )));
        }
    };
    Ok(Attached {
        link: link.clone(),
        path,
        reason,
        told: maps::Port::default(),
        _xdp: xdp,
        _tc: tc,
        _multicast: multicast,
    })
}

fn attach_xdp(ebpf: &mut Ebpf, path: Path, link: &Link) -> Result<Option<XdpLink>> {
    let mode = match path {
        Path::Native => XdpMode::Driver,
        Path::Generic => XdpMode::Skb,
        Path::Auto | Path::Tc => return Ok(None),
    };
    ensure!(!link.has_xdp_program, "another XDP program is attached");
    let program = load::program::<Xdp>(ebpf, XDP)?;
    let id = program.attach_to_if_index(link.index, mode)?;
    Ok(Some(program.take_link(id)?))
}
