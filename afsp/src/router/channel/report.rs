//! Describing a channel.

use interest::Hyperbox;
use interest::text::printable;

use super::Channel;
use crate::link::{Session, Sessions};
use crate::router::config::PortConfig;
use crate::router::outlet::Outlet;
use crate::router::report::{Boxes, ChannelSummary, Filters, Region};
use crate::wire::facts::Refused;
use crate::{Port, limits};

fn names(ports: &[PortConfig], set: u64) -> Vec<String> {
    Port::each(set).map(|port| ports[usize::from(port.0)].name.clone()).collect()
}

impl Channel {
    pub fn summary(&self, ports: &[PortConfig], is_ready: bool) -> ChannelSummary {
        ChannelSummary {
            name: self.config.name.clone(),
            address: self.config.address,
            space: self.config.space.name().into(),
            fingerprint: self.config.space.fingerprint().to_string(),
            root: printable(&self.tree.branch.root),
            settled: self.tree.settled && is_ready,
            marking: self.marking.is_on,
            marking_set_at: (!self.marking.by.is_empty()).then(|| printable(&self.marking.by)),
            unfiltered: names(ports, self.open),
            forwarding: names(ports, self.tree.active),
            blocked: names(ports, self.tree.branch.blocked),
            boxes: self.filters.values().map(Outlet::len).sum(),
            out_of_room: !self.filters.values().all(Outlet::is_exact),
        }
    }

    /// The refusals between this router and a neighbour.
    pub fn problems(&self, session: &Session) -> impl Iterator<Item = String> {
        let name = &self.config.name;
        let here = self.demands.get(&session.id).and_then(|demand| demand.refusal.as_ref());
        let there = session.inbox.get::<Refused>(&self.config.address);
        let here = here.map(|refusal| format!("`{name}` is refused here: {refusal}"));
        here.into_iter()
            .chain(there.map(|there| format!("`{name}` is refused there: {}", there.refusal)))
    }

    /// The filters of each active port, with at most `limit` boxes of each spelt out.
    pub fn filters(&self, ports: &[PortConfig], sessions: &Sessions, limit: usize) -> Vec<Filters> {
        let describe = |(&port, filter): (&Port, &Outlet)| {
            let peer = self.peers.iter().find(|(_, peer)| peer.port == port);
            let shortcuts =
                self.forwarding.shortcuts.iter().filter(|shortcut| shortcut.to & port.bit() != 0);
            let prefiltered = shortcuts.fold(0, |ports, shortcut| ports | shortcut.from.bit());
            Filters {
                channel: self.config.name.clone(),
                interface: ports[usize::from(port.0)].name.clone(),
                request: self.outlet(filter, limit),
                request_sent: peer.map(|(_, peer)| self.outlet(&peer.request, limit)),
                response: self.listing(self.arriving(port, sessions, limit), limit),
                response_sent: self.listing(self.response_sent(port, sessions, limit), limit),
                supplementary: self.supplementary(
                    filter,
                    self.tree.active & !port.bit() & !prefiltered,
                    sessions,
                    limit,
                ),
                prefiltered_from: names(ports, prefiltered),
            }
        };
        self.filters.iter().map(describe).collect()
    }

    fn list<'a>(
        &self,
        count: usize,
        boxes: impl IntoIterator<Item = &'a Hyperbox>,
        limit: usize,
    ) -> Boxes {
        let mut shown: Vec<_> = boxes.into_iter().take(limit).collect();
        shown.sort_unstable();
        let boxes = shown
            .into_iter()
            .map(|member| member.display(&self.config.space).to_string())
            .collect();
        Boxes { count, simplified_from: None, boxes }
    }

    fn outlet(&self, outlet: &Outlet, limit: usize) -> Boxes {
        let simplified_from = (!outlet.is_exact()).then(|| outlet.asked());
        Boxes { simplified_from, ..self.list(outlet.len(), outlet.boxes(&self.table), limit) }
    }

    fn listing(&self, region: Option<Region>, limit: usize) -> Option<Boxes> {
        region.map(|Region { count, boxes }| self.list(count, &boxes, limit))
    }

    /// What `filter` must still pick out of the traffic that arrives on the ports `from`.
    fn supplementary(
        &self,
        filter: &Outlet,
        from: u64,
        sessions: &Sessions,
        limit: usize,
    ) -> Boxes {
        match self.supplied(filter, from, limits::RESPONSE, sessions) {
            Some(both) => self.list(both.boxes().len(), both.boxes(), limit),
            None => self.outlet(filter, limit),
        }
    }
}
