//! Who asked for a box, for the live page.

use afsp_proto::{ChannelId, Port};
use interest::Hyperbox;

use super::context::PacketContext;
use crate::daemon::Daemon;
use crate::explanation::Subscriber;

impl Daemon {
    /// The subscribers that have just this box, each with its port.
    pub(in crate::daemon) fn askers(
        &self,
        channel: ChannelId,
        hyperbox: &Hyperbox,
    ) -> Vec<(Port, Subscriber)> {
        let name = self.router.summary().channels.swap_remove(channel.0).name;
        let mut joins = self.joins.report(&self.router, &self.dataplane).joins;
        joins.retain(|join| join.channel == name);
        let context = PacketContext {
            daemon: self,
            channel,
            interfaces: &self.interfaces.report(&self.dataplane),
            from: None,
            ttl: None,
            packet: None,
            // A record that lacks every dimension fails no test.
            keys: &[vec![None; self.plan.channels[channel.0].space.dimensions().len()]],
            numbers: &[1],
            is_whole: true,
            unread: None,
            lacks_position: false,
            inquiry: self.router.inquire_about_box(channel, hyperbox),
            joins,
        };
        let on = |port| context.subscribers(port).into_iter().map(move |it| (port, it));
        let all = self.interfaces.names().flat_map(|(port, _)| on(port));
        all.filter(|(_, subscriber)| subscriber.matches).collect()
    }
}
