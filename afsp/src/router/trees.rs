//! Keeping the view, and each channel's tree, in step with the sessions.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use super::channel::Channel;
use super::{Mode, Router, report};
use crate::Port;
use crate::link::{Ending, Endpoint};
use crate::wire::message::Hop;

impl Router {
    /// Says that a frame of a channel has come from a [`super::WatchedRouter`].
    pub fn data_seen(&mut self, now: Instant, channel: usize, port: Port, mac: [u8; 6]) {
        if let Some(id) = self.topology.suspects.see(now, channel, port, mac) {
            self.endpoint.sessions.see_data(now, id);
        }
    }

    /// The routers that are alive on a link, but with which there is no session.
    pub(super) fn one_way(&self) -> Vec<report::OneWay> {
        let describe = |(port, hop, is_heard): (Port, &Hop, bool)| report::OneWay {
            interface: self.ports[usize::from(port.0)].name.clone(),
            address: hop.address.ip(),
            is_heard,
        };
        self.topology.suspects.unreachable().map(describe).collect()
    }

    pub(super) fn follow_topology(&mut self, now: Instant) {
        self.drop_deaf_routers(now);
        let had_suspects = !self.topology.suspects.is_empty();
        let surveyed = self.survey(now);
        let Self { endpoint: Endpoint { node, sessions, .. }, topology, channels, due, .. } = self;
        if surveyed {
            // Most channels are carried by the same routers, and so share a tree.
            let mut branches = BTreeMap::new();
            for channel in channels.iter_mut() {
                let members = branches.entry(topology.view.members(channel.config.address));
                channel.set_branch(
                    members
                        .or_insert_with_key(|members| topology.view.branch(*node, members))
                        .clone(),
                );
            }
        }
        if topology.review(sessions) || surveyed {
            due.trees.extend(0..channels.len());
        }
        let has_suspects = had_suspects || surveyed || !topology.suspects.is_empty();
        if has_suspects {
            let mute = self.attachments.iter().filter(|(_, it)| it.v4.or(it.v6).is_none());
            let mute = mute.map(|(port, _)| port.bit()).sum();
            for (number, channel) in channels.iter_mut().enumerate() {
                due.trees.extend(channel.review_yielded(*node, topology, mute).then_some(number));
            }
        }
        for number in mem::take(&mut due.trees) {
            channels[number].follow_tree(topology, sessions);
        }
        if has_suspects {
            let is_settled = channels.iter().all(Channel::is_settled);
            topology.suspects.clear(now, *node, &topology.view, is_settled, sessions);
            channels.iter_mut().for_each(|it| it.watch_routers(*node, topology, &mut self.output));
        }
    }

    /// Data keeps a deaf router's session alive, but no tree can be agreed on with it.
    fn drop_deaf_routers(&mut self, now: Instant) {
        let sessions = &mut self.endpoint.sessions;
        let deaf = Vec::from_iter(sessions.routers().filter(|it| it.is_deaf(now)).map(|it| it.id));
        if !deaf.is_empty() && !self.channels.iter().all(Channel::is_settled) {
            deaf.into_iter().for_each(|id| sessions.close(id, Ending::Deaf));
            self.meet_neighbours();
        }
    }

    /// Works out the view if it may have changed, and says whether it did that.
    fn survey(&mut self, now: Instant) -> bool {
        let (old, mut surveyed) = (self.topology.view.id, false);
        loop {
            let sessions = &self.endpoint.sessions;
            let routers =
                sessions.routers().filter(|it| it.is_up() && !self.end_hosts.contains(&it.id));
            // Where something else forwards, there is no loop to prevent.
            let routers = routers.filter(|_| self.mode == Mode::Router);
            self.topology.suspects.wake(now, routers, sessions);
            if !(mem::take(&mut self.due.survey) | self.topology.wake(now)) {
                self.due.services |= self.topology.view.id != old;
                return surveyed;
            }
            surveyed = true;
            // Their requests would draw traffic onto a link that the tree no longer knows of.
            for id in self.topology.survey(&mut self.endpoint.sessions) {
                self.endpoint.sessions.close(id, Ending::OneWay);
            }
            self.meet_neighbours();
        }
    }
}
