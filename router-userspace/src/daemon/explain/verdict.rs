//! The verdict for one port, in words. The tests are in the order of the programs' own.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use afsp_proto::router::Mode;
use afsp_proto::{Port, PortSet};
use router_common::counters::Counter;
use router_common::maps::RAISED_TTL;

use super::context::PacketContext;
use crate::control::{Interface, State};
use crate::daemon::Daemon;
use crate::explanation::{Reason, Verdict};
use crate::gateway::Gateway;

/// The most subscribers that are listed for a port.
const LISTED: usize = 8;

type Decision = (Reason, String);

impl PacketContext<'_> {
    pub fn verdict(&self, port: Port) -> Verdict {
        let mut subscribers = self.subscribers(port);
        let is_asked_for = subscribers.iter().any(|subscriber| subscriber.matches);
        let decide = || self.on_link(port, self.filter(port, is_asked_for));
        let (reason, mut text) = self.early_verdict(port).unwrap_or_else(decide);
        let sent =
            matches!(reason, Reason::Match | Reason::Simplified | Reason::Unread | Reason::Unsure);
        let depends =
            reason == Reason::Match && subscribers.iter().all(|it| it.depends || !it.matches);
        if depends {
            text = "only while the entity is in a region that is wanted here".into();
        }
        let mut verdict = Verdict {
            depends,
            interface: self.interface(port).name.clone(),
            sent,
            reason,
            text: String::new(),
            to: Vec::new(),
            unlisted: subscribers.len().saturating_sub(LISTED),
            subscribers: subscribers.drain(..).take(LISTED).collect(),
        };
        if sent && self.daemon.plan.mode == Mode::Router {
            if let Some((packet, mtu)) = self.packet.zip(self.interface(port).mtu)
                && packet.length > mtu
            {
                let length = packet.length;
                text += &format!(
                    "; it leaves in fragments, since its {length} bytes are over the MTU of {mtu}"
                );
            }
            verdict.to = self.destinations(port);
            if verdict.to != [self.daemon.plan.channels[self.channel.0].address] {
                let own = self.daemon.plan.channels[self.channel.0].address;
                let name = |to: &SocketAddr| {
                    if to.port() == own.port() { to.ip().to_string() } else { to.to_string() }
                };
                let to: Vec<_> = verdict.to.iter().map(name).collect();
                text += &format!("; it goes to {}", to.join(", "));
            }
        }
        Verdict { text, ..verdict }
    }

    /// The verdict, if it does not depend on the filters.
    fn early_verdict(&self, port: Port) -> Option<Decision> {
        let state = self.daemon.dataplane.channel(self.channel);
        let from = self.from.map(|from| self.interface(from));
        if self.from == Some(port) {
            Some((Reason::Arrival, "it arrives here".into()))
        } else if let Some(problem) = problem(self.interface(port)) {
            Some((Reason::Down, format!("the interface {problem}")))
        } else if let Some((name, problem)) = from.and_then(|it| Some((&it.name, problem(it)?))) {
            Some((Reason::ArrivalDown, format!("it cannot arrive: {name} {problem}")))
        } else if self.daemon.looped == Some(true) {
            Some((
                Reason::Unsure,
                "the routers' links make a loop, so everything is let out".into(),
            ))
        } else if self.daemon.plan.mode != Mode::Router {
            let text = match (self.daemon.plan.mode, port) {
                (Mode::Host, Mode::LINK) => "someone here may listen without a subscription",
                _ => "nobody here has said what they want",
            };
            let filtered = PortSet(state.filtered_ports()) - self.inquiry.presumed;
            (!filtered.contains(port))
                .then(|| (Reason::Unsure, format!("{text}, so everything is let out")))
        } else if self.packet.is_some_and(|packet| packet.is_corrupt) {
            Some((Reason::Malformed, "its IP checksum is wrong".into()))
        } else {
            self.admission(port)
        }
    }

    /// Runs the programs' own admission for one port, and words a refusal.
    fn admission(&self, port: Port) -> Option<Decision> {
        let state = self.daemon.dataplane.channel(self.channel);
        let subscribers = state.subscribers(PortSet::from_iter(self.from).0);
        let subscribers = subscribers.map(|ports| (PortSet(ports) & port).0);
        // The daemon is running, and the packet is from no router in particular.
        let (is_leased, is_refused, ttl) = (true, false, self.ttl.unwrap_or(u8::MAX));
        let is_raised = state.raises_ttl(PortSet::from_iter(self.from).0, false, ttl.into());
        let ttl = if is_raised { RAISED_TTL } else { ttl.into() };
        let off_tree = "is off the channel's tree, to prevent a loop";
        Some(match state.admit(subscribers, is_leased, is_refused, ttl).err()? {
            Counter::OffTree => {
                let name = &self.interface(self.from?).name;
                (Reason::ArrivalOffTree, format!("it arrives on {name}, which {off_tree}"))
            }
            Counter::TtlExpired => {
                let or = if ttl == 1 { ", or set `forward-ttl-1` on the channel" } else { "" };
                (Reason::Ttl, format!("its TTL is {ttl}; raise the sender's multicast TTL{or}"))
            }
            _ if !state.active.ports().contains(port) => {
                (Reason::OffTree, format!("the interface {off_tree}"))
            }
            _ => (Reason::NoSubscriber, "nobody subscribes here".into()),
        })
    }

    fn filter(&self, port: Port, is_asked_for: bool) -> Decision {
        match &self.unread {
            Some(why) => (Reason::Unread, format!("{why}, so every subscriber gets it unread")),
            None if is_asked_for => (Reason::Match, "a filter matches".into()),
            None if !self.inquiry.wanted.contains(port) => {
                (Reason::NoMatch, "no filter matches".into())
            }
            None => {
                let text = "nobody asked for it, but the filters are simplified to fit `max-boxes`";
                (Reason::Simplified, text.into())
            }
        }
    }

    /// Adds what a link does with a packet that the filters pass.
    fn on_link(&self, port: Port, (reason, text): Decision) -> Decision {
        let settings = self.daemon.links.settings.as_ref().filter(|_| reason != Reason::NoMatch);
        let Some((settings, link)) = settings.and_then(|it| Some((it, it.link_of(port)?))) else {
            return (reason, text);
        };
        let records = || {
            let each = self.keys.iter().map(|keys| |n: u8| *keys.get(usize::from(n))?);
            self.is_whole.then_some(each)
        };
        if !link.allows(self.channel, records()) {
            return (
                Reason::NotAllowed,
                format!("{text}, but the link's `allow` does not pass it for certain"),
            );
        }
        let classes = &settings.channels[self.channel.0].classes;
        let how = match classes.iter().any(|class| class.matches(records())) {
            true => "reliably",
            false if classes.iter().any(|class| class.has_nearby) => {
                "as best effort, unless `within` applies"
            }
            false => "as best effort",
        };
        (reason, format!("{text}; it crosses the link {how}"))
    }

    fn destinations(&self, port: Port) -> Vec<SocketAddr> {
        let Daemon { plan, dataplane, .. } = self.daemon;
        let channel = &plan.channels[self.channel.0];
        let at_own_port = |group| SocketAddr::new(group, channel.address.port());
        let mut addresses: BTreeSet<_> = match self.gateway(port) {
            Some(gateway) => self.cell_groups(gateway).into_iter().map(at_own_port).collect(),
            None => [channel.address_on(port)].into(),
        };
        if dataplane.channel(self.channel).plain.ports().contains(port) {
            addresses.insert(channel.address);
        }
        let on_subnet = |address: SocketAddr| match dataplane.port(port) {
            Some(attached) if address.ip() == Ipv4Addr::BROADCAST => {
                (attached.info.broadcast.to_ne_bytes(), address.port()).into()
            }
            _ => address,
        };
        Vec::from_iter(BTreeSet::from_iter(addresses.into_iter().map(on_subnet)))
    }

    fn cell_groups(&self, gateway: &Gateway) -> BTreeSet<IpAddr> {
        if self.packet.is_some_and(|packet| packet.is_fragment) {
            return [gateway.catch_all].into();
        }
        let group = |keys: &Vec<Option<u64>>| {
            let cell = gateway.axes.iter().rev().try_fold(0, |cell, axis| {
                let key = keys[usize::from(axis.dimension)]?;
                let index = axis.borders.partition_point(|border| *border <= key);
                Some(cell * (axis.borders.len() + 1) + index)
            });
            cell.map_or(gateway.catch_all, |cell| gateway.group(cell))
        };
        self.keys.iter().map(group).chain((!self.is_whole).then_some(gateway.catch_all)).collect()
    }
}

/// Why an interface is unusable, worded to follow its name.
fn problem(interface: &Interface) -> Option<String> {
    match interface.state {
        State::Up => None,
        State::Down => Some("is down".into()),
        State::Missing | State::Failed => Some(format!("is not in use: {}", interface.reason)),
    }
}
