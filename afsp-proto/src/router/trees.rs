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
        if let Some(id) = self.topology.lost_routers.see(now, channel, port, mac) {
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
        self.topology.lost_routers.unreachable().map(describe).collect()
    }

    pub(super) fn follow_topology(&mut self, now: Instant) {
        self.drop_unresponsive_routers(now);
        let is_view_new = self.update_view(now);
        if is_view_new {
            self.update_branches();
        }
        if self.topology.review(&self.endpoint.sessions) || is_view_new {
            self.due.trees.extend(self.channel_ids());
        }
        self.update_yielded();
        for number in mem::take(&mut self.due.trees) {
            self.channels[number.0].follow_tree(&self.topology, &mut self.endpoint.sessions);
        }
        self.watch_lost_routers(now);
    }

    /// Data keeps an unresponsive router's session alive, but no tree can be agreed on with it.
    fn drop_unresponsive_routers(&mut self, now: Instant) {
        if self.is_settled() {
            return;
        }
        let unresponsive = self.endpoint.sessions.routers().filter(|it| it.is_unresponsive(now));
        for id in Vec::from_iter(unresponsive.map(|it| it.id)) {
            self.endpoint.reset(id, CloseReason::Unresponsive);
        }
        self.process_session_events();
    }

    fn is_settled(&self) -> bool {
        self.channels.iter().all(|channel| channel.tree.settled)
    }

    fn update_branches(&mut self) {
        // Most channels are carried by the same routers, and so share a tree.
        let (view, mut branches) = (&self.topology.view, BTreeMap::new());
        for channel in &mut self.channels {
            let members = branches.entry(view.members(channel.config.address));
            let branch = members.or_insert_with_key(|it| view.branch(self.endpoint.node, it));
            channel.tree.branch = branch.clone();
        }
    }

    fn update_yielded(&mut self) {
        let unaddressed = self.attachments.iter().filter(|(_, it)| it.v4.or(it.v6).is_none());
        let unaddressed = unaddressed.map(|(port, _)| *port).collect();
        for (channel, number) in self.channels.iter_mut().zip(ChannelId::all()) {
            if channel.tree.update_yielded(self.endpoint.node, &self.topology, unaddressed) {
                self.due.trees.insert(number);
            }
        }
    }

    /// Forgets those that are back or long gone, and has the data plane look out for the rest.
    fn watch_lost_routers(&mut self, now: Instant) {
        let (Endpoint { node, sessions, .. }, is_settled) = (&self.endpoint, self.is_settled());
        let Topology { lost_routers, view, .. } = &mut self.topology;
        lost_routers.clear(now, *node, view, is_settled, sessions);
        for channel in &mut self.channels {
            channel.watched_routers = lost_routers.watched(*node, view, channel.tree.settled);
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
            self.topology.lost_routers.wake(now, routers, sessions);
            if !(mem::take(&mut self.due.view) | self.topology.wake(now)) {
                self.due.services |= self.topology.view.id != old;
                self.surveys.is_stale |= is_view_new;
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
