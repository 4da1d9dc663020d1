//! Keeping the view, and each channel's tree, in step with the sessions.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use super::topology::Topology;
use super::{Mode, Router, report};
use crate::session::{CloseReason, Endpoint};
use crate::wire::message::Hop;
use crate::{ChannelId, Port};

impl Router {
    /// Says that a frame of a channel has come from a [`super::WatchedRouter`].
    pub fn data_seen(&mut self, now: Instant, channel: ChannelId, port: Port, mac: [u8; 6]) {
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
        let is_view_new = self.update_view(now);
        let Self { endpoint: Endpoint { node, sessions, .. }, topology, channels, due, .. } = self;
        if is_view_new {
            // Most channels are carried by the same routers, and so share a tree.
            let mut branches = BTreeMap::new();
            for channel in channels.iter_mut() {
                let members = branches.entry(topology.view.members(channel.config.address));
                let branch =
                    members.or_insert_with_key(|members| topology.view.branch(*node, members));
                channel.tree.branch = branch.clone();
            }
        }
        if topology.review(sessions) || is_view_new {
            due.trees.extend((0..channels.len()).map(ChannelId));
        }
        let has_suspects = had_suspects || is_view_new || !topology.suspects.is_empty();
        if has_suspects {
            let mute = self.attachments.iter().filter(|(_, it)| it.v4.or(it.v6).is_none());
            let mute = mute.map(|(port, _)| *port).collect();
            for (number, channel) in channels.iter_mut().enumerate() {
                due.trees.extend(
                    channel.tree.update_yielded(*node, topology, mute).then_some(ChannelId(number)),
                );
            }
        }
        for number in mem::take(&mut due.trees) {
            channels[number.0].follow_tree(topology, sessions);
        }
        if has_suspects {
            let is_settled = channels.iter().all(|channel| channel.tree.settled);
            topology.suspects.clear(now, *node, &topology.view, is_settled, sessions);
            for channel in channels {
                let Topology { suspects, view, .. } = &*topology;
                channel.watched_routers = suspects.watched(*node, view, channel.tree.settled);
            }
        }
    }

    /// Data keeps a deaf router's session alive, but no tree can be agreed on with it.
    fn drop_deaf_routers(&mut self, now: Instant) {
        let sessions = &self.endpoint.sessions;
        let deaf = Vec::from_iter(sessions.routers().filter(|it| it.is_deaf(now)).map(|it| it.id));
        if !deaf.is_empty() && !self.channels.iter().all(|channel| channel.tree.settled) {
            deaf.into_iter().for_each(|id| self.endpoint.reset(id, CloseReason::Deaf));
            self.process_session_events();
        }
    }

    /// Works out the view if it may have changed, and says whether it did that.
    fn update_view(&mut self, now: Instant) -> bool {
        let (old, mut is_view_new) = (self.topology.view.id, false);
        loop {
            let sessions = &self.endpoint.sessions;
            let routers =
                sessions.routers().filter(|it| it.is_up() && !self.end_hosts.contains(&it.id));
            // Where something else forwards, there is no loop to prevent.
            let routers = routers.filter(|_| self.mode == Mode::Router);
            self.topology.suspects.wake(now, routers, sessions);
            if !(mem::take(&mut self.due.view) | self.topology.wake(now)) {
                self.due.services |= self.topology.view.id != old;
                return is_view_new;
            }
            is_view_new = true;
            // Their requests would draw traffic onto a link that the tree no longer knows of.
            for id in self.topology.update_view(&mut self.endpoint.sessions) {
                self.endpoint.sessions.close(id, CloseReason::OneWay);
            }
            self.process_session_events();
        }
    }
}
