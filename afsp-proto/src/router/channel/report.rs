//! Describing a channel.

use interest::text::printable;
use interest::{HyperboxExt, SpaceExt};

use super::Channel;
use super::regions::Links;
use crate::router::Inheritance;
use crate::router::aggregator::Aggregator;
use crate::router::config::PortConfig;
use crate::router::job::Query;
use crate::router::output::Shortcut;
use crate::router::report::{Boxes, ChannelSummary, Filters, InheritanceSummary, Region};
use crate::router::union::Union;
use crate::session::{Session, Sessions};
use crate::wire::facts::Refused;
use crate::{Port, PortSet, limits};

fn names(ports: &[PortConfig], set: PortSet) -> Vec<String> {
    set.iter().map(|port| ports[usize::from(port.0)].name.clone()).collect()
}

impl Channel {
    pub fn summary(
        &self,
        ports: &[PortConfig],
        is_ready: bool,
        sessions: &Sessions,
    ) -> ChannelSummary {
        let older = sessions.routers().filter(|it| it.outbox.has_projected(self.config.address));
        let sizes = || self.dispatcher.sizes().filters.values();
        ChannelSummary {
            name: self.config.name.clone(),
            address: self.config.address,
            space: self.config.space.name().into(),
            fingerprint: self.config.space.fingerprint().to_string(),
            root: printable(&self.tree.branch.root),
            settled: self.tree.settled && is_ready,
            marking: self.marking.is_on,
            marking_set_at: (!self.marking.by.is_empty()).then(|| printable(&self.marking.by)),
            unfiltered: names(ports, self.forwarding.open),
            forwarding: names(ports, self.tree.active),
            blocked: names(ports, self.tree.branch.blocked | self.tree.yielded),
            boxes: sizes().map(|size| size.len).sum(),
            out_of_room: sizes().any(|size| size.is_simplified),
            widened: names(ports, self.dispatcher.covered_ports()),
            older_space: names(ports, older.map(|session| session.port).collect()),
            inheritance: self.config.space.inherits().then(|| {
                let Inheritance { not_inheriting, upstream, .. } = &self.forwarding.inheritance;
                let uncertain = upstream.iter().filter(|(_, basis)| basis.is_none());
                InheritanceSummary {
                    not_inheriting: names(ports, *not_inheriting),
                    uncertain: names(ports, uncertain.map(|(port, _)| *port).collect()),
                }
            }),
        }
    }

    /// The refusals between this router and a neighbour.
    pub fn problems(&self, session: &Session) -> impl Iterator<Item = String> {
        let name = &self.config.name;
        let here = self
            .subscriptions
            .get(session.id)
            .and_then(|subscription| subscription.refusal.as_ref());
        let there = session.inbox.get::<Refused>(&self.config.address);
        let here = here.map(|refusal| format!("`{name}` is refused here: {refusal}"));
        here.into_iter()
            .chain(there.map(|there| format!("`{name}` is refused there: {}", there.refusal)))
    }

    /// The filters of each active port, with at most `limit` boxes of each spelt out.
    pub fn filters(
        &self,
        ports: &[PortConfig],
        sessions: &Sessions,
        limit: usize,
    ) -> Query<Vec<Filters>> {
        let (links, aggregator) = (self.links(sessions, limit), self.dispatcher.share());
        let (ports, shortcuts) = (ports.to_vec(), self.forwarding.senders.shortcuts.clone());
        Query::new(move || {
            let aggregator = aggregator.lock();
            let describe = |&port| describe(port, &aggregator, &links, &shortcuts, &ports);
            links.supplies.0.keys().map(describe).collect()
        })
    }
}

fn describe(
    port: Port,
    aggregator: &Aggregator,
    links: &Links,
    shortcuts: &[Shortcut],
    ports: &[PortConfig],
) -> Filters {
    let (Aggregator { config, table, filters, .. }, none) = (aggregator, Union::default());
    let list = |Region { count, mut boxes }| {
        boxes.sort_unstable();
        let described = boxes.iter().map(|member| member.describe(&config.space)).collect();
        let boxes = boxes.iter().map(|member| member.display(&config.space).to_string()).collect();
        Boxes { count, simplified_from: None, boxes, described }
    };
    let union = |union: &Union| Boxes {
        simplified_from: (!union.is_exact()).then(|| union.asked()),
        ..list(links.output(union, aggregator))
    };
    let filter = filters.get(&port).unwrap_or(&none);
    let shortcuts = shortcuts.iter().filter(|shortcut| shortcut.to.contains(port));
    let prefiltered = shortcuts.map(|shortcut| shortcut.from).collect::<PortSet>();
    // What the filter must still pick out of the traffic of the other ports.
    let searched =
        links.supplies.cut(filter, table, !PortSet::from(port) & !prefiltered, limits::RESPONSE);
    let supplementary = searched.map(|both| {
        list(Region {
            count: both.boxes().len(),
            boxes: both.into_iter().take(links.limit).collect(),
        })
    });
    Filters {
        channel: config.name.clone(),
        interface: ports[usize::from(port.0)].name.clone(),
        request: union(filter),
        request_sent: links.request(port, aggregator).map(union),
        response: links.arriving(port, aggregator).map(list),
        response_sent: links.response_sent(port).map(list),
        supplementary: supplementary.unwrap_or_else(|| union(filter)),
        prefiltered_from: names(ports, prefiltered),
    }
}
