//! The routers and links that link state shows.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use interest::text::printable;
use serde::Serialize;

use super::view::End;
use super::{LinkFigures, Router};
use crate::{ChannelId, Port};

/// All that a router can reach.
#[derive(Debug, Serialize)]
pub struct Network {
    /// Their names. The first is this router's.
    pub routers: Vec<String>,
    /// The links and LANs between them.
    pub links: Vec<NetworkLink>,
}

/// A link, or a LAN with several routers.
#[derive(Debug, Serialize)]
pub struct NetworkLink {
    /// The place of each of its routers in [`Network::routers`].
    pub ends: Vec<usize>,
    /// What each of them has answered to [`Router::survey`].
    pub figures: Vec<Option<LinkFigures>>,
    /// This router's interface there, if it has one.
    pub interface: Option<String>,
    /// From that to the farthest of them, as signalling last measured it.
    pub round_trip_ms: Option<f64>,
}

impl Router {
    /// The network as this router sees it, with the figures of one channel.
    pub fn network(&self, now: Instant, channel: ChannelId) -> Network {
        let figures = |end: &End| {
            let it = self.surveys.answer(now, self.channels[channel.0].config.address, *end)?;
            Some(LinkFigures { interface: printable(&it.interface), ..it.clone() })
        };
        let (view, own) = (&self.topology.view, self.endpoint.node);
        let mut routers = Vec::from_iter(&view.link_states);
        routers.sort_by_key(|(node, state)| (**node != own, &state.name));
        let places = BTreeMap::from_iter(routers.iter().zip(0..).map(|(it, n)| (*it.0, n)));
        let link = |ends: Vec<End>| {
            let port = ends.iter().find(|(node, _)| *node == own).map(|(_, port)| *port);
            let round_trip = port.and_then(|port| self.round_trip(port));
            NetworkLink {
                ends: ends.iter().map(|(node, _)| places[node]).collect(),
                figures: ends.iter().map(figures).collect(),
                interface: port.and_then(|it| Some(self.ports.get(it.index())?.name.clone())),
                round_trip_ms: round_trip.map(|time| time.as_secs_f64() * 1e3),
            }
        };
        Network {
            links: view.segments().filter(|ends| ends.len() > 1).map(link).collect(),
            routers: routers.iter().map(|(_, state)| printable(&state.name)).collect(),
        }
    }

    /// To the farthest router on a port's link.
    pub(super) fn round_trip(&self, port: Port) -> Option<Duration> {
        let sessions = self.endpoint.sessions.routers().filter(|it| it.port == port);
        sessions.filter_map(|session| session.round_trip()).max()
    }
}
