//! The subscribers that `explain` lists for a port.

use std::net::IpAddr;

use afsp_proto::{Port, Role, router};
use interest::{Bound, Filter, Hyperbox, HyperboxExt};

use super::context::PacketContext;
use super::shapes::as_tested;
use super::wording;
use crate::explanation::{Kind, Subscriber};
use crate::joins::Reason;
use crate::joins::report::Join;

/// What a subscriber is, with its name and address.
type Identity = (Kind, Option<String>, Option<IpAddr>);

impl PacketContext<'_> {
    /// Those who want the packet come first.
    pub fn subscribers(&self, port: Port) -> Vec<Subscriber> {
        let here = self.inquiry.subscribers.iter().filter(|subscriber| subscriber.port == port);
        let mut all: Vec<_> = here.map(|subscriber| self.describe(subscriber)).collect();
        let ignored = |join: &&Join| matches!(join.reason, Reason::Configured | Reason::Untrusted);
        all.extend(self.joins_on(port).filter(ignored).map(|join| Subscriber {
            kind: Kind::Join,
            name: Some(join.group.to_string()),
            address: Some(join.host),
            matches: false,
            nearest: None,
            record: None,
            fails: Vec::new(),
            text: None,
            depends: false,
            partial: false,
            refusal: Some(join.meaning.clone()),
        }));
        all.sort_by_key(|it| (!it.matches, it.nearest.is_none(), it.fails.len(), it.address));
        all
    }

    /// Why the router itself wants a box on a port. Each source of its own interests belongs here.
    fn source(&self, port: Port, hyperbox: &Hyperbox) -> Identity {
        let is_configured = |(at, filter): &(Port, Filter)| {
            *at == port && filter.boxes().binary_search(hyperbox).is_ok()
        };
        let draws = |join: &&Join| match self.gateway(port).filter(|it| it.has(join.group)) {
            Some(gateway) => gateway.subscription(join.group).contains(hyperbox),
            None => *hyperbox == Hyperbox::all(),
        };
        if self.daemon.interests[self.channel.0].iter().any(is_configured) {
            (Kind::Interest, None, None)
        } else if let Some(join) = self.joins_on(port).filter(|join| join.counts).find(draws) {
            (Kind::Join, Some(join.group.to_string()), Some(join.host))
        } else if let Some(site) = self.daemon.follower.site(self.channel, port) {
            (Kind::Follow, site.purpose_of(hyperbox), None)
        } else {
            // It has only just left, or is past those that are listed.
            (Kind::Join, Some("a group".into()), None)
        }
    }

    fn joins_on(&self, port: Port) -> impl Iterator<Item = &Join> {
        let name = &self.interface(port).name;
        self.joins.iter().filter(move |join| join.interface == *name)
    }

    fn describe(&self, subscriber: &router::Subscriber) -> Subscriber {
        let router::Subscriber { port, neighbour, refusal, is_partial, nearest, .. } = subscriber;
        let space = &self.daemon.plan.channels[self.channel.0].space;
        let (kind, name, address) = match (neighbour, nearest) {
            (Some(party), _) => {
                let kind = if party.role == Role::Router { Kind::Router } else { Kind::Host };
                (kind, party.name.clone(), Some(party.address))
            }
            (None, Some((hyperbox, _))) => self.source(*port, hyperbox),
            (None, None) => (Kind::Interest, None, None),
        };
        let fails = nearest.iter().flat_map(|(hyperbox, record)| {
            let keys = &self.keys[*record];
            let tests = hyperbox.bounds().iter().copied();
            tests.filter(|test: &Bound| {
                // How far it is widened on one dimension depends on the others.
                let bound = as_tested(space, hyperbox, keys).bound(test.dimension);
                !Hyperbox::new([bound]).matches(|n| *keys.get(usize::from(n))?)
            })
        });
        let failed = Hyperbox::new(fails.clone());
        let fails: Vec<_> =
            fails.map(|test| Hyperbox::new([test]).display(space).to_string()).collect();
        let matches = nearest.is_some() && fails.is_empty();
        let tests_unknown = |(hyperbox, record): &(Hyperbox, usize)| {
            let is_unknown = |it: &Bound| self.keys[*record][usize::from(it.dimension)].is_none();
            hyperbox.bounds().iter().any(is_unknown)
        };
        let depends = self.lacks_position && nearest.as_ref().is_some_and(tests_unknown);
        let text = nearest.as_ref().map(|(hyperbox, record)| {
            let site = self
                .daemon
                .follower
                .site(self.channel, *port)
                .filter(|_| matches!(kind, Kind::Follow));
            let keys = &self.keys[*record];
            if matches && depends && site.is_some() && hyperbox.mask() & wording::place(space) != 0
            {
                "if it is near one of the site's entities".into()
            } else if matches {
                wording::wanted(space, hyperbox)
            } else {
                wording::unwanted(space, &failed, keys, site)
            }
        });
        Subscriber {
            kind,
            name,
            address,
            matches,
            nearest: nearest.as_ref().map(|(hyperbox, _)| hyperbox.display(space).to_string()),
            record: nearest.as_ref().map(|(_, record)| self.numbers[*record]),
            fails,
            text,
            depends,
            partial: *is_partial && !matches,
            refusal: refusal.as_ref().map(ToString::to_string),
        }
    }
}
