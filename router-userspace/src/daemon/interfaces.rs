//! The interfaces as the main loop has them: their sockets, and what the last scan has found.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use afsp_proto::router::{Config, Mode, Router};
use afsp_proto::{Port, PortSet, Transmit};
use anyhow::{Result, bail};
use router_links::{Links, Side};

use super::interface_setup::{InterfaceSetup, Observed, SharedInterfaceSetup};
use super::signalling::Sockets;
use crate::control::{self, State};
use crate::dataplane::{Dataplane, Path, Ports};
use crate::joins::Macs;

/// After reading for this long, the other interfaces wait for the next step.
const READ_BUDGET: Duration = Duration::from_millis(5);

/// The interfaces of the config, in the order of their port numbers.
pub struct Interfaces {
    /// The main loop never locks it.
    pub setup: SharedInterfaceSetup,
    all: Vec<Interface>,
    /// On an end host, the name of the port that stands for its own applications.
    local: Option<String>,
    mode: Mode,
    /// The interface to read first, for round-robin.
    next: usize,
}

struct Interface {
    name: Arc<str>,
    /// `None` for a site of a link.
    sockets: Option<Sockets>,
    observed: Observed,
}

impl Interfaces {
    /// `requested_paths` has a path for each of the ports that is an interface. They keep the
    /// sockets that they had in the `last` config. A router's other ports are sites of links.
    pub fn new(
        config: &Config,
        requested_paths: Vec<Path>,
        ports: Ports,
        last: Option<&Self>,
    ) -> Self {
        let mut names = Vec::from_iter(config.ports.iter().map(|port| port.name.as_str()));
        let local = names.pop_if(|_| config.mode == Mode::Host).map(String::from);
        let interface = |(number, name): (usize, &str)| {
            let old = last.and_then(|last| last.all.iter().find(|old| *old.name == *name));
            let sockets = old.and_then(|old| old.sockets.clone()).unwrap_or_default();
            let sockets = (number < requested_paths.len()).then_some(sockets);
            Interface { name: name.into(), sockets, observed: Observed::default() }
        };
        let all = Vec::from_iter(names.into_iter().enumerate().map(interface));
        let paths = requested_paths.iter().copied().chain(std::iter::repeat(Path::Tc));
        let each =
            all.iter().zip(paths).map(|(it, path)| (it.name.to_string(), path, it.sockets.clone()));
        let setup = InterfaceSetup::share(ports, each, last.map(|last| last.setup.clone()));
        Self { setup, all, local, mode: config.mode, next: 0 }
    }

    /// Every port, but those of a link that no site has had yet.
    pub fn names(&self) -> impl Iterator<Item = (Port, &str)> {
        let is_used = |it: &Interface| it.sockets.is_some() || it.observed.state.is_some();
        let names = self.all.iter().map(move |it| is_used(it).then_some(&*it.name));
        let names = Port::all().zip(names.chain([self.local.as_deref()]));
        names.filter_map(|(port, name)| Some((port, name?)))
    }

    /// The name of every interface and site, by its number.
    pub fn all_names(&self) -> Vec<String> {
        self.all.iter().map(|it| it.name.to_string()).collect()
    }

    /// The port of a site, and the address that AFSP messages from there have.
    pub fn far_end(&self, name: &str) -> Option<(Port, SocketAddr)> {
        let (port, site) = Port::all().zip(&self.all).find(|(_, it)| *it.name == *name)?;
        let mut sides = [Side::Server, Side::Client].into_iter();
        let side = sides.find(|side| site.observed.attachment == Some(side.attachment()))?;
        Some((port, side.opposite().address()))
    }

    /// The frames that a site's device has dropped.
    pub fn dropped(&self, name: &str) -> u64 {
        let site = self.all.iter().find(|site| *site.name == *name);
        site.and_then(|site| site.observed.link.as_ref()).map_or(0, |device| device.tap_drops)
    }

    /// Reads the messages that wait.
    pub fn receive(&mut self, mut take: impl FnMut(&str, Port, SocketAddr, &[u8])) {
        let start = Instant::now();
        for _ in (0..self.all.len()).take_while(|_| start.elapsed() < READ_BUDGET) {
            let (interface, port) = (&self.all[self.next], Port(self.next as u8));
            self.next = (self.next + 1) % self.all.len();
            let Some(sockets) = &interface.sockets else { continue };
            let own = sockets.addresses();
            sockets.receive(|from, bytes| {
                if self.mode == Mode::Router
                    || !own.iter().flatten().any(|own| own.ip() == from.ip())
                {
                    take(&interface.name, port, from, bytes);
                } else if self.local.is_some() {
                    take(&interface.name, Mode::LOCAL, from, bytes);
                }
                // In filter-only mode, nothing forwards to this machine's applications.
            });
        }
    }

    pub fn send(&self, transmits: Vec<Transmit>, macs: &Macs, links: &Links) {
        for transmit in transmits {
            match self.all.get(transmit.port.index()) {
                Some(Interface { sockets: Some(sockets), .. }) => sockets.send(transmit, macs),
                Some(site) => links.send_signalling(site.name.clone(), transmit.bytes),
                // Multicasts of the local port must stay off the link. Its applications send their
                // own Hellos.
                None if transmit.to.ip().is_multicast() => {}
                // With no MAC address known, it cannot bypass the qdisc and so reach the link.
                None => {
                    if let Some(sockets) = &self.all[0].sockets {
                        sockets.send(transmit, &Macs::new());
                    }
                }
            }
        }
    }

    pub async fn readable(&self) {
        let any = |context: &mut std::task::Context| {
            self.all.iter().flat_map(|it| &it.sockets).any(|it| it.is_readable(context))
        };
        poll_fn(|context| if any(context) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Fails if an interface cannot be used.
    pub fn check(&self) -> Result<()> {
        self.all.iter().try_for_each(|Interface { name, observed, .. }| match &observed.state {
            Some((State::Failed, reason)) => bail!("interface {name}: {reason}"),
            _ => Ok(()),
        })
    }

    /// Tells the router what a scan has found.
    pub fn sync(&mut self, scanned: Vec<Observed>, router: &mut Router) {
        let index = |observed: &Observed| observed.link.as_ref().map(|link| link.index);
        for ((interface, observed), port) in self.all.iter_mut().zip(scanned).zip(Port::all()) {
            for port in [port].into_iter().chain(self.local.as_ref().map(|_| Mode::LOCAL)) {
                if index(&observed) != index(&interface.observed) {
                    router.attach(Instant::now(), port, None);
                }
                router.attach(Instant::now(), port, observed.attachment);
            }
            interface.observed = observed;
        }
    }

    /// By port, up to the last of [`Self::names`].
    pub fn report(&self, dataplane: &Dataplane) -> Vec<control::Interface> {
        let describe = |(interface, port): (&Interface, Port)| {
            let attached = dataplane.port(port);
            let direct = attached
                .filter(|attached| attached.path != Path::Tc)
                .map_or(PortSet::ALL, |attached| PortSet(attached.info.direct));
            let indirect = self.names().filter(|&(other, _)| {
                other != port && !direct.contains(other) && dataplane.port(other).is_some()
            });
            let (state, reason) =
                interface.observed.state.clone().unwrap_or((State::Missing, String::new()));
            let offloads_off = attached.into_iter().flat_map(|it| it.offloads_off.clone());
            control::Interface {
                name: interface.name.to_string(),
                state,
                address: interface.observed.link.as_ref().and_then(|link| link.address),
                address_v6: interface.observed.link.as_ref().and_then(|link| link.address_v6),
                mtu: interface.observed.link.as_ref().map(|link| link.mtu),
                path: attached.map(|attached| attached.path),
                reason,
                by_tc_to: indirect.map(|(_, name)| name.into()).collect(),
                offloads_off: offloads_off
                    .map(|(device, name)| control::Offload { device, name })
                    .collect(),
            }
        };
        let mut rows: Vec<_> = self.all.iter().zip(Port::all()).map(describe).collect();
        if let Some(name) = &self.local {
            let (name, reason) = (name.clone(), "this host's own applications".into());
            rows.push(control::Interface { name, reason, ..rows[0].clone() });
        }
        rows.truncate(self.names().last().map_or(0, |(port, _)| port.index() + 1));
        rows
    }
}
