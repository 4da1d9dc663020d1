//! Reading the kernel's interfaces, and setting up the programs and sockets on them.
//!
//! Nearly every call here takes the kernel's RTNL lock, which a driver may hold for seconds while
//! it resets. So none of this runs on the main loop.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use afsp_proto::{Attachment, Port};
use anyhow::{Context, Result};
use interest::suggest;
use router_links::Published;
use tracing::{info, warn};

use super::signalling::Sockets;
use crate::control::State;
use crate::dataplane::{Attached, Hooks, Path, Ports, Programs};
use crate::joins::{KernelTables, Uplinks, WantedUplinks};
use crate::netlink::{self, Link};

#[derive(Clone)]
pub struct SharedInterfaceSetup(Arc<Mutex<InterfaceSetup>>);

impl SharedInterfaceSetup {
    pub fn lock(&self) -> MutexGuard<'_, InterfaceSetup> {
        let mut setup = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(previous) = setup.previous.take() {
            let mut old = previous.lock();
            std::mem::swap(&mut setup.ports.hooks, &mut old.ports.hooks);
            std::mem::swap(&mut setup.uplinks, &mut old.uplinks);
            // The new config may need the UDP ports of sockets that it has not taken over.
            old.interfaces.clear();
            drop(old);
            setup.retired = Some(previous);
        }
        setup
    }
}

pub struct InterfaceSetup {
    ports: Ports,
    interfaces: Vec<Interface>,
    uplinks: Uplinks,
    /// The previous config's set-up, until its hooks and uplinks are taken over.
    previous: Option<SharedInterfaceSetup>,
    /// The previous set-up after that, kept while its programs still forward.
    retired: Option<SharedInterfaceSetup>,
}

struct Interface {
    name: String,
    requested_path: Path,
    /// `None` for a site of a link.
    sockets: Option<Sockets>,
    is_set_up: bool,
    observed: Observed,
}

/// An interface, as the last scan has left it.
#[derive(Clone, Default)]
pub struct Observed {
    pub link: Option<Link>,
    /// With the reason for it.
    pub state: Option<(State, String)>,
    pub attachment: Option<Attachment>,
}

pub struct Scan {
    /// In the order of their port numbers.
    pub interfaces: Vec<Observed>,
    pub attached: BTreeMap<Port, Attached>,
    pub tables: KernelTables,
}

impl InterfaceSetup {
    pub fn share(
        ports: Ports,
        interfaces: impl Iterator<Item = (String, Path, Option<Sockets>)>,
        previous: Option<SharedInterfaceSetup>,
    ) -> SharedInterfaceSetup {
        let interface = |(name, requested_path, sockets)| Interface {
            name,
            requested_path,
            sockets,
            is_set_up: false,
            observed: Observed::default(),
        };
        let (interfaces, uplinks) = (interfaces.map(interface).collect(), Uplinks::default());
        SharedInterfaceSetup(Arc::new(Mutex::new(Self {
            ports,
            interfaces,
            uplinks,
            previous,
            retired: None,
        })))
    }

    /// What is attached to the interfaces.
    pub fn hooks(&mut self) -> &mut Hooks {
        &mut self.ports.hooks
    }

    /// Has the next scan attach these programs to every interface.
    pub fn set_programs(&mut self, programs: Programs) {
        self.ports.programs = Some(programs);
        self.interfaces.iter_mut().for_each(|interface| interface.is_set_up = false);
    }

    /// Brings every interface in step with the kernel.
    pub fn scan(&mut self, uplinks: &WantedUplinks, sites: &[Published]) -> Result<Scan> {
        // Only a daemon that is starting can refuse its config. Later, TC is better than nothing.
        self.ports.is_strict &= self.retired.is_none();
        let links = netlink::links().context("cannot list the interfaces")?;
        for (interface, port) in self.interfaces.iter_mut().zip(Port::all()) {
            match interface.sockets {
                Some(_) => interface.sync(port, &links, &mut self.ports),
                None => interface.sync_site(port, &links, sites, &mut self.ports),
            }
        }
        self.ports.is_strict = false;
        self.ports.detach_unused();
        let is_live = self.ports.programs.is_some();
        self.retired.take_if(|_| is_live);
        Ok(Scan {
            interfaces: self
                .interfaces
                .iter()
                .map(|interface| interface.observed.clone())
                .collect(),
            attached: self.ports.attached().clone(),
            tables: KernelTables::read(self.uplinks.sync(uplinks, is_live)),
        })
    }
}

impl Interface {
    fn sync(&mut self, port: Port, links: &[Link], ports: &mut Ports) {
        let link = links.iter().find(|link| link.is_named(&self.name));
        // Stripping that was turned off, and on again before this scan, looks like no change.
        let is_on_xdp = ports.attached().get(&port).is_some_and(|it| it.path != Path::Tc);
        let hides_vlans = is_on_xdp && link.is_some_and(|link| link.strips_vlans);
        if self.is_set_up && link == self.observed.link.as_ref() && !hides_vlans {
            return;
        }
        let state = match (self.set_up(port, link, ports), link) {
            (Err(error), _) => (State::Failed, format!("{error:#}")),
            (Ok(()), None) => {
                let hint = suggest(&self.name, links.iter().map(|link| link.name.as_str()));
                (State::Missing, format!("there is no such interface yet{hint}"))
            }
            (Ok(()), Some(link)) => {
                let reason = ports.attached().get(&port).map_or("", |attached| &attached.reason);
                let has_no_address = link.address.is_none() && link.address_v6.is_none();
                let remark =
                    if has_no_address { "; with no IP address it has no neighbours" } else { "" };
                // Forwarding before it has an address for AFSP might make a loop.
                let is_up = link.running && !(has_no_address && link.is_probing);
                (if is_up { State::Up } else { State::Down }, format!("{reason}{remark}"))
            }
        };
        let mac = link.map(|link| link.mac.unwrap_or_default());
        let attachment = self.sockets.as_ref().zip(mac).map(|(it, mac)| it.attachment(mac));
        self.observe(link, state, attachment, ports.attached().get(&port));
    }

    /// A port that no site has had yet has no state.
    fn sync_site(&mut self, port: Port, links: &[Link], sites: &[Published], ports: &mut Ports) {
        let Some(site) = sites.iter().find(|site| site.report.name == self.name) else { return };
        let device = links.iter().find(|link| Some(link.index) == site.ifindex);
        // AFSP does not go by the device, so any address that the kernel gives it means nothing.
        let device = device.map(|it| Link { address_v6: None, is_probing: false, ..it.clone() });
        let is_unchanged = self.is_set_up && device == self.observed.link;
        let outcome =
            if is_unchanged { Ok(()) } else { ports.set(port, Path::Tc, device.as_ref()) };
        let state = match (outcome, &device) {
            (Err(error), _) => (State::Failed, format!("{error:#}")),
            (_, Some(Link { name, is_up: false, .. })) => {
                (State::Failed, format!("its TAP device, {name}, has been set down"))
            }
            (_, Some(Link { name, .. })) if site.report.up => {
                (State::Up, format!("{}, by the device {name}", site.report.summary()))
            }
            _ => (State::Down, site.report.summary()),
        };
        let attachment = Some(site.side.attachment());
        self.observe(device.as_ref(), state, attachment, ports.attached().get(&port));
    }

    fn observe(
        &mut self,
        link: Option<&Link>,
        state: (State, String),
        attachment: Option<Attachment>,
        attached: Option<&Attached>,
    ) {
        self.is_set_up = state.0 != State::Failed;
        let stays_down =
            self.observed.state.as_ref().is_some_and(|old| [old.0, state.0] == [State::Down; 2]);
        if self.observed.state.as_ref() != Some(&state) && !stays_down {
            self.log(&state, attached.map(|attached| attached.path));
        }
        let attachment = attachment.filter(|_| state.0 == State::Up);
        self.observed = Observed { link: link.cloned(), state: Some(state), attachment };
    }

    fn set_up(&self, port: Port, link: Option<&Link>, ports: &mut Ports) -> Result<()> {
        let opened = self.sockets.iter().try_for_each(|sockets| sockets.sync(link));
        opened.context("cannot open AFSP's UDP port; is another afspd using this interface?")?;
        ports.set(port, self.requested_path, link)
    }

    fn log(&self, state: &(State, String), path: Option<Path>) {
        let name = &self.name;
        match state {
            (State::Up, reason) => info!(
                event = "interface-up",
                interface = name,
                "{name} is up, on the {} path: {reason}",
                path.unwrap_or_default()
            ),
            (State::Down, _) => info!(event = "interface-down", interface = name, "{name} is down"),
            (State::Missing | State::Failed, reason) => warn!(
                event = "interface-unused",
                interface = name,
                "{name} is not in use: {reason}"
            ),
        }
    }
}
