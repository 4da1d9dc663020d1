//! Keeping the data plane, the sockets and the router in step with the kernel's interfaces.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Instant;

use afsp::Port;
use afsp::router::Router;
use anyhow::{Context, Result};
use interest::suggest;
use tracing::{info, warn};

use super::signalling::Sockets;
use crate::control::{self, State};
use crate::dataplane::{Dataplane, Path};
use crate::netlink::{self, Link};

/// The interfaces of the config, in the order of their port numbers.
pub struct Interfaces(Vec<Interface>);

struct Interface {
    name: String,
    wish: Path,
    link: Option<Link>,
    sockets: Sockets,
    /// With what there is to say about it.
    state: Option<(State, String)>,
}

impl Interfaces {
    pub fn new(wishes: impl Iterator<Item = (String, Path)>) -> Self {
        Self(
            wishes
                .map(|(name, wish)| Interface {
                    name,
                    wish,
                    link: None,
                    sockets: Sockets::default(),
                    state: None,
                })
                .collect(),
        )
    }

    pub fn names(&self) -> impl Iterator<Item = (Port, &str)> {
        self.0.iter().zip(0..).map(|(interface, n)| (Port(n), interface.name.as_str()))
    }

    pub fn sockets(&mut self) -> impl Iterator<Item = (Port, &mut Sockets)> {
        self.0.iter_mut().zip(0..).map(|(interface, n)| (Port(n), &mut interface.sockets))
    }

    pub fn sockets_of(&self, port: Port) -> Option<&Sockets> {
        Some(&self.0.get(usize::from(port.0))?.sockets)
    }

    pub async fn readable(&self) {
        let any = |context: &mut std::task::Context| {
            self.0.iter().any(|interface| interface.sockets.is_readable(context))
        };
        poll_fn(|context| if any(context) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Looks at the kernel's interfaces. One that cannot be used is an error only at the start;
    /// later the others carry on without it.
    pub fn refresh(&mut self, dataplane: &mut Dataplane, router: &mut Router) -> Result<()> {
        let links = netlink::links().context("cannot list the interfaces")?;
        for (interface, port) in self.0.iter_mut().zip((0..).map(Port)) {
            let link = links.iter().find(|link| link.name == interface.name);
            let unchanged = link == interface.link.as_ref();
            if unchanged
                && interface.state.as_ref().is_some_and(|(state, _)| *state != State::Failed)
            {
                continue;
            }
            if link.map(|link| link.index) != interface.link.as_ref().map(|link| link.index) {
                router.attach(Instant::now(), port, None);
            }
            interface.link = link.cloned();
            let state = match (interface.set_up(port, dataplane), link) {
                (Err(error), _) if interface.state.is_none() => {
                    return Err(error.context(format!("interface {}", interface.name)));
                }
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
            router.attach(Instant::now(), port, mac.map(|mac| interface.sockets.attachment(mac)));
            interface.enter(state, dataplane.port(port).map(|attached| attached.path));
        }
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
        self.0.iter().zip(self.names()).map(describe).collect()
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
                info!("{name} is up, on the {} path: {reason}", path.unwrap_or_default())
            }
            (State::Down, _) => info!("{name} is down"),
            (State::Missing | State::Failed, reason) => warn!("{name} is not in use: {reason}"),
        }
        *state = Some(new);
    }
}
