//! Keeping the data plane, the sockets and the router in step with the kernel's interfaces.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Instant;

use afsp::router::{Config, Mode, Router};
use afsp::{Port, Transmit};
use anyhow::{Context, Result, bail};
use interest::suggest;
use tracing::{info, warn};

use super::signalling::Sockets;
use crate::control::{self, State};
use crate::dataplane::{Dataplane, Path};
use crate::netlink::{self, Link};

/// The interfaces of the config, in the order of their port numbers.
pub struct Interfaces {
    all: Vec<Interface>,
    /// On an end host, the name of the port that stands for its own applications.
    local: Option<String>,
}

struct Interface {
    name: String,
    wish: Path,
    link: Option<Link>,
    sockets: Sockets,
    is_set_up: bool,
    /// With what there is to say about it.
    state: Option<(State, String)>,
}

impl Interfaces {
    /// `wishes` has a path for each of the ports that is an interface.
    pub fn new(config: &Config, wishes: Vec<Path>) -> Self {
        let mut names = config.ports.iter().map(|port| port.name.clone());
        let interface = |(wish, name)| Interface {
            name,
            wish,
            link: None,
            sockets: Sockets::default(),
            is_set_up: false,
            state: None,
        };
        let all = wishes.into_iter().zip(&mut names).map(interface).collect();
        Self { all, local: names.next() }
    }

    pub fn names(&self) -> impl Iterator<Item = (Port, &str)> {
        let names = self.all.iter().map(|interface| &interface.name).chain(&self.local);
        (0..).map(Port).zip(names.map(String::as_str))
    }

    /// Reads the messages that wait.
    pub fn receive(&mut self, mut take: impl FnMut(Port, SocketAddr, &[u8])) {
        for (interface, port) in self.all.iter_mut().zip((0..).map(Port)) {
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

    pub fn send(&self, transmits: Vec<Transmit>) {
        for Transmit { port, to, bytes } in transmits {
            match self.all.get(usize::from(port.0)) {
                Some(interface) => interface.sockets.send(to, &bytes),
                // The link must not hear of the local port. Its hosts send their own Hellos.
                None if to.ip().is_multicast() => {}
                None => self.all[0].sockets.send(to, &bytes),
            }
        }
    }

    pub async fn readable(&self) {
        let any = |context: &mut std::task::Context| {
            self.all.iter().any(|interface| interface.sockets.is_readable(context))
        };
        poll_fn(|context| if any(context) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// The first look. Later, the others carry on without an interface that cannot be used.
    pub fn start(&mut self, dataplane: &mut Dataplane, router: &mut Router) -> Result<()> {
        self.refresh(dataplane, router)?;
        self.all.iter().try_for_each(|Interface { name, state, .. }| match state {
            Some((State::Failed, reason)) => bail!("interface {name}: {reason}"),
            _ => Ok(()),
        })
    }

    /// Makes the next look treat every interface as changed.
    pub fn set_up_again(&mut self) {
        self.all.iter_mut().for_each(|interface| interface.is_set_up = false);
    }

    /// Looks at the kernel's interfaces.
    pub fn refresh(&mut self, dataplane: &mut Dataplane, router: &mut Router) -> Result<()> {
        let links = netlink::links().context("cannot list the interfaces")?;
        for (interface, port) in self.all.iter_mut().zip((0..).map(Port)) {
            let link = links.iter().find(|link| link.is_named(&interface.name));
            if interface.is_set_up && link == interface.link.as_ref() {
                continue;
            }
            let mut attach = |attachment| {
                let ports = [port].into_iter().chain(self.local.as_ref().map(|_| Mode::LOCAL));
                ports.for_each(|port| router.attach(Instant::now(), port, attachment));
            };
            if link.map(|link| link.index) != interface.link.as_ref().map(|link| link.index) {
                attach(None);
            }
            interface.link = link.cloned();
            let state = match (interface.set_up(port, dataplane), link) {
                (Err(error), _) => (State::Failed, format!("{error:#}")),
                (Ok(()), None) => {
                    let hint =
                        suggest(&interface.name, links.iter().map(|link| link.name.as_str()));
                    (State::Missing, format!("there is no such interface yet{hint}"))
                }
                (Ok(()), Some(link)) => {
                    let reason = dataplane
                        .port(port)
                        .map(|attached| attached.reason.as_str())
                        .unwrap_or_default();
                    let is_mute = link.address.is_none() && link.address_v6.is_none();
                    let mute =
                        if is_mute { "; with no IP address it has no neighbours" } else { "" };
                    // To forward before it can meet other routers might make a loop.
                    let is_up = link.running && !(is_mute && link.is_probing);
                    (if is_up { State::Up } else { State::Down }, format!("{reason}{mute}"))
                }
            };
            let mac =
                link.map(|link| link.mac.unwrap_or_default()).filter(|_| state.0 == State::Up);
            attach(mac.map(|mac| interface.sockets.attachment(mac)));
            interface.is_set_up = state.0 != State::Failed;
            interface.enter(state, dataplane.port(port).map(|attached| attached.path));
        }
        dataplane.tidy();
        Ok(())
    }

    pub fn report(&self, dataplane: &Dataplane) -> Vec<control::Interface> {
        let describe = |(interface, (port, _)): (&Interface, (Port, &str))| {
            let attached = dataplane.port(port);
            let direct = attached
                .filter(|attached| attached.path != Path::Tc)
                .map_or(u64::MAX, |attached| attached.told.direct);
            let indirect = self.names().filter(|&(other, _)| {
                other != port && direct & other.bit() == 0 && dataplane.port(other).is_some()
            });
            let (state, reason) =
                interface.state.clone().unwrap_or((State::Missing, String::new()));
            control::Interface {
                name: interface.name.clone(),
                state,
                address: interface.link.as_ref().and_then(|link| link.address),
                address_v6: interface.link.as_ref().and_then(|link| link.address_v6),
                mtu: interface.link.as_ref().map(|link| link.mtu),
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

impl Interface {
    fn set_up(&mut self, port: Port, dataplane: &mut Dataplane) -> Result<()> {
        let opened = self.sockets.follow(self.link.as_ref());
        opened.context("cannot open AFSP's UDP port; is another afspd using this interface?")?;
        dataplane.set_port(port, self.wish, self.link.as_ref())
    }

    fn enter(&mut self, new: (State, String), path: Option<Path>) {
        let Self { name, state, .. } = self;
        match &new {
            _ if state.as_ref() == Some(&new) => {}
            (State::Up, reason) => {
                info!(
                    event = "interface-up",
                    interface = name,
                    "{name} is up, on the {} path: {reason}",
                    path.unwrap_or_default()
                )
            }
            (State::Down, _) => info!(event = "interface-down", interface = name, "{name} is down"),
            (State::Missing | State::Failed, reason) => warn!(
                event = "interface-unused",
                interface = name,
                "{name} is not in use: {reason}"
            ),
        }
        *state = Some(new);
    }
}
