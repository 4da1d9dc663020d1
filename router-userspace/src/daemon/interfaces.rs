//! The interfaces as the main loop has them: their sockets, and what the last scan has found.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::{Duration, Instant};

use afsp_proto::router::{Config, Mode, Router};
use afsp_proto::{Port, PortSet, Transmit};
use anyhow::{Result, bail};

use super::link_setup::{LinkSetup, Observed, SharedLinkSetup};
use super::signalling::Sockets;
use crate::control::{self, State};
use crate::dataplane::{Dataplane, Path, Ports};
use crate::joins::Macs;

/// After reading for this long, the other interfaces wait for the next step.
const READ_BUDGET: Duration = Duration::from_millis(5);

/// The interfaces of the config, in the order of their port numbers.
pub struct Interfaces {
    /// The main loop never locks it.
    pub setup: SharedLinkSetup,
    all: Vec<Interface>,
    /// On an end host, the name of the port that stands for its own applications.
    local: Option<String>,
    /// The interface to read first, for round-robin.
    next: usize,
}

struct Interface {
    name: String,
    sockets: Sockets,
    observed: Observed,
}

impl Interfaces {
    /// `requested_paths` has a path for each of the ports that is an interface. They keep the
    /// sockets that they had in the `last` config.
    pub fn new(
        config: &Config,
        requested_paths: Vec<Path>,
        ports: Ports,
        last: Option<&Self>,
    ) -> Self {
        let mut names = config.ports.iter().map(|port| port.name.clone());
        let interface = |name| {
            let old = last.and_then(|last| last.all.iter().find(|old| old.name == name));
            let sockets = old.map(|old| old.sockets.clone()).unwrap_or_default();
            Interface { name, sockets, observed: Observed::default() }
        };
        let all = Vec::from_iter(names.by_ref().take(requested_paths.len()).map(interface));
        let each = all
            .iter()
            .zip(requested_paths)
            .map(|(it, requested_path)| (it.name.clone(), requested_path, it.sockets.clone()));
        let setup = LinkSetup::share(ports, each, last.map(|last| last.setup.clone()));
        Self { setup, all, local: names.next(), next: 0 }
    }

    pub fn names(&self) -> impl Iterator<Item = (Port, &str)> {
        let names = self.all.iter().map(|interface| &interface.name).chain(&self.local);
        Port::all().zip(names.map(String::as_str))
    }

    /// Reads the messages that wait.
    pub fn receive(&mut self, mut take: impl FnMut(Port, SocketAddr, &[u8])) {
        let start = Instant::now();
        for _ in (0..self.all.len()).take_while(|_| start.elapsed() < READ_BUDGET) {
            let (interface, port) = (&self.all[self.next], Port(self.next as u8));
            self.next = (self.next + 1) % self.all.len();
            let own = interface.sockets.addresses();
            interface.sockets.receive(|from, bytes| {
                if !own.iter().flatten().any(|own| own.ip() == from.ip()) {
                    take(port, from, bytes);
                } else if self.local.is_some() {
                    take(Mode::LOCAL, from, bytes);
                }
                // A router cannot serve its own applications: their packets arrive from the link.
            });
        }
    }

    pub fn send(&self, transmits: Vec<Transmit>, macs: &Macs) {
        for transmit in transmits {
            match self.all.get(transmit.port.index()) {
                Some(interface) => interface.sockets.send(transmit, macs),
                // Multicasts of the local port must stay off the link. Its applications send their
                // own Hellos.
                None if transmit.to.ip().is_multicast() => {}
                // With no MAC address known, it cannot bypass the qdisc and so reach the link.
                None => self.all[0].sockets.send(transmit, &Macs::new()),
            }
        }
    }

    pub async fn readable(&self) {
        let any = |context: &mut std::task::Context| {
            self.all.iter().any(|interface| interface.sockets.is_readable(context))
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

    pub fn report(&self, dataplane: &Dataplane) -> Vec<control::Interface> {
        let describe = |(interface, (port, _)): (&Interface, (Port, &str))| {
            let attached = dataplane.port(port);
            let direct = attached
                .filter(|attached| attached.path != Path::Tc)
                .map_or(PortSet::ALL, |attached| PortSet(attached.info.direct));
            let indirect = self.names().filter(|&(other, _)| {
                other != port && !direct.contains(other) && dataplane.port(other).is_some()
            });
            let (state, reason) =
                interface.observed.state.clone().unwrap_or((State::Missing, String::new()));
            control::Interface {
                name: interface.name.clone(),
                state,
                address: interface.observed.link.as_ref().and_then(|link| link.address),
                address_v6: interface.observed.link.as_ref().and_then(|link| link.address_v6),
                mtu: interface.observed.link.as_ref().map(|link| link.mtu),
                path: attached.map(|attached| attached.path),
                reason,
                by_tc_to: indirect.map(|(_, name)| name.into()).collect(),
            }
        };
        let mut rows: Vec<_> = self.all.iter().zip(self.names()).map(describe).collect();
        if let Some(name) = &self.local {
            let (name, reason) = (name.clone(), "this host's own applications".into());
            rows.push(control::Interface { name, reason, ..rows[0].clone() });
        }
        rows
    }
}
