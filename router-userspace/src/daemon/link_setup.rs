//! Reading the kernel's interfaces, and setting up the programs and sockets on them.
//!
//! Nearly every call here takes the kernel's RTNL lock, which a driver may hold for seconds while
//! it resets. So none of this runs on the main loop.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use afsp_proto::{Attachment, Port};
use anyhow::{Context, Result};
use interest::suggest;
use tracing::{info, warn};

use super::signalling::Sockets;
use crate::control::State;
use crate::dataplane::{Attached, Hooks, Path, Ports, Programs};
use crate::joins::{KernelTables, Uplinks, WantedUplinks};
use crate::netlink::{self, Link};

#[derive(Clone)]
pub struct SharedLinkSetup(Arc<Mutex<LinkSetup>>);

impl SharedLinkSetup {
    pub fn lock(&self) -> MutexGuard<'_, LinkSetup> {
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

pub struct LinkSetup {
    ports: Ports,
    interfaces: Vec<Interface>,
    uplinks: Uplinks,
    /// The previous config's set-up, until its hooks and uplinks are taken over.
    previous: Option<SharedLinkSetup>,
    /// The previous set-up after that, kept while its programs still forward.
    retired: Option<SharedLinkSetup>,
}

struct Interface {
    name: String,
    requested_path: Path,
    sockets: Sockets,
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

impl LinkSetup {
    pub fn share(
        ports: Ports,
        interfaces: impl Iterator<Item = (String, Path, Sockets)>,
        previous: Option<SharedLinkSetup>,
    ) -> SharedLinkSetup {
        let interface = |(name, requested_path, sockets)| Interface {
            name,
            requested_path,
            sockets,
            is_set_up: false,
            observed: Observed::default(),
        };
        let (interfaces, uplinks) = (interfaces.map(interface).collect(), Uplinks::default());
        SharedLinkSetup(Arc::new(Mutex::new(Self {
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
    pub fn scan(&mut self, uplinks: &WantedUplinks) -> Result<Scan> {
        let links = netlink::links().context("cannot list the interfaces")?;
        for (interface, port) in self.interfaces.iter_mut().zip(Port::all()) {
            interface.sync(port, &links, &mut self.ports);
        }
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
        if self.is_set_up && link == self.observed.link.as_ref() {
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
        self.is_set_up = state.0 != State::Failed;
        if self.observed.state.as_ref() != Some(&state) {
            self.log(&state, ports.attached().get(&port).map(|attached| attached.path));
        }
        let mac = link.map(|link| link.mac.unwrap_or_default()).filter(|_| state.0 == State::Up);
        let attachment = mac.map(|mac| self.sockets.attachment(mac));
        self.observed = Observed { link: link.cloned(), state: Some(state), attachment };
    }

    fn set_up(&self, port: Port, link: Option<&Link>, ports: &mut Ports) -> Result<()> {
        let opened = self.sockets.sync(link);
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
