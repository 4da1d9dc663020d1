//! Who listens on a link without a subscription, trusted or not. End hosts there must not withhold
//! anything from them.

use std::collections::BTreeMap;
use std::time::Instant;

use afsp_proto::router::{Mode, PlainListeners};
use afsp_proto::{ChannelId, Port};

use super::evaluate::EvaluatedJoin;
use super::listener::Listener;
use super::{Joins, Reason};
use crate::dataplane::Dataplane;

impl Joins {
    /// The plain listeners of every channel on every port.
    pub(super) fn plain_listeners(
        &self,
        dataplane: &Dataplane,
        evaluated: &[EvaluatedJoin],
    ) -> Vec<(ChannelId, Port, PlainListeners)> {
        let settings = &self.settings;
        if settings.mode == Mode::Host {
            return Vec::new();
        }
        let mut joined = BTreeMap::new();
        for &EvaluatedJoin { channel, port, member, reason } in evaluated {
            let is_alone = !member.may_hide_others();
            let has_asked = matches!(reason, Reason::Subscribed | Reason::Router) && is_alone;
            if member.group == settings.channels[channel.0].1.ip() && !has_asked {
                let one = member.host.mac.filter(|_| is_alone).map(PlainListeners::One);
                let known = joined.entry((channel, port));
                known.and_modify(|it| *it = PlainListeners::Any).or_insert(one.unwrap_or_default());
            }
        }
        let (own, mut all) = (&self.tables.own_groups, Vec::new());
        for (port, here) in settings.each_port() {
            let device =
                dataplane.port(port).map_or(0, |it| it.link.bridge.unwrap_or(it.link.index));
            for (channel, (_, address)) in ChannelId::all().zip(&settings.channels) {
                let group = address.ip();
                let hears = |it: &Listener| {
                    (it.port, it.lan.address().is_ipv4()) == (port, group.is_ipv4())
                        && it.is_up()
                        && it.lan.knows_all(Instant::now())
                };
                let is_heard = group.is_multicast() && self.listeners.iter().any(hears);
                let plain_listeners = if here.uplink
                    || settings.followed.contains(&(channel, port))
                    || settings.remembered.contains(&channel)
                    || dataplane.channel(channel).format.inherits != 0
                    || own.contains(&(device, group))
                {
                    PlainListeners::Router
                } else if !is_heard || settings.configured.contains(&(channel, port)) {
                    PlainListeners::Any
                } else {
                    joined.remove(&(channel, port)).unwrap_or(PlainListeners::None)
                };
                all.push((channel, port, plain_listeners));
            }
        }
        all
    }
}
