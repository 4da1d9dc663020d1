//! Learning from the routers what others want.

use std::net::SocketAddr;

use interest::Hyperbox;

use super::Host;
use super::status::all_forwarders;
use crate::delta::{BoxSet, Delta};
use crate::limits;
use crate::session::Session;
use crate::wire::facts::Watch;
use crate::wire::transaction::{SetId, SetKind};

impl Host {
    /// Replaces the boxes in which this host wants to know others' interest. None stop the watch,
    /// as do more than [`limits::WATCHED`]. It has no effect on a channel that is not stated.
    pub fn watch_demand(
        &mut self,
        channel: SocketAddr,
        within: impl IntoIterator<Item = Hyperbox>,
    ) {
        let Some(membership) = self.channels.get_mut(&channel) else { return };
        let within = Some(BoxSet::from_iter(within)).filter(|it| it.len() <= limits::WATCHED);
        let watched = membership.sets.entry(SetKind::DEMAND).or_default();
        let delta = Delta::between(watched, &within.unwrap_or_default());
        if delta.is_empty() {
            return;
        }
        delta.apply_to(watched);
        self.serial += 1;
        membership.watch = (!watched.is_empty()).then_some(Watch(self.serial));
        self.endpoint.sessions.with_router_outboxes(|outbox| {
            outbox.change(SetId::new(channel, SetKind::DEMAND), delta.clone());
            membership.state(channel, outbox);
        });
        self.changed = true;
    }

    /// Boxes that cover all that anybody else may want inside the watched ones, if that is known.
    pub fn demand(&self, channel: SocketAddr) -> Option<Vec<Hyperbox>> {
        let (watch, carriers) = (self.channels.get(&channel)?.watch?, self.carriers(channel));
        if carriers.is_empty() || !all_forwarders(&carriers, |_| true) {
            return None;
        }
        let answer = |session: &Session| {
            let boxes = session.inbox.boxes(SetId::new(channel, SetKind::DEMAND));
            (session.inbox.get(&channel) == Some(watch)).then(|| boxes.clone())
        };
        let mut demand = BoxSet::default();
        for (session, _) in carriers.iter().filter(|(_, carries)| carries.forwarding) {
            demand.extend(answer(session)?);
        }
        Some(demand.into_iter().collect())
    }
}
