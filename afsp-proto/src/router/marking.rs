//! Switching a channel between dropping and marking, at all its routers at once.
//!
//! Each router passes on the newest setting that it knows, so any can switch it, and one that
//! restarts learns it again.

use interest::text::printable;

use super::{Notice, Router};
use crate::session::PeerId;
use crate::wire::facts::Marking;
use crate::{ChannelId, limits};

impl Router {
    /// Switches a channel's marking on or off.
    pub fn set_marking(&mut self, channel: ChannelId, is_on: bool) {
        let version = self.channels[channel.0].marking.version.saturating_add(1);
        self.adopt_marking(channel, Marking { version, is_on, by: self.about.name.clone() });
    }

    /// What a channel's marking has been switched to, if anyone has switched it.
    pub fn switched(&self, channel: ChannelId) -> Option<bool> {
        let Marking { version, is_on, .. } = self.channels[channel.0].marking;
        (version > 0).then_some(is_on)
    }

    pub(super) fn process_marking(&mut self, id: PeerId, number: ChannelId) {
        let (channel, Some(session)) = (&self.channels[number.0], self.endpoint.sessions.get(id))
        else {
            return;
        };
        // Marking would send it what its key is kept from.
        let is_trusted =
            channel.subscriptions.policies.get(&session.key).is_some_and(|it| it.is_unlimited());
        // The last version could never be outdone.
        let is_sound = |it: &Marking| it.version < u64::MAX / 2 && it.by.len() <= limits::NAME;
        let theirs = session.inbox.get::<Marking>(&channel.config.address).filter(is_sound);
        if let Some(theirs) = theirs.filter(|theirs| is_trusted && *theirs > channel.marking) {
            self.adopt_marking(number, theirs);
        }
    }

    fn adopt_marking(&mut self, number: ChannelId, marking: Marking) {
        let channel = &mut self.channels[number.0];
        if marking.is_on != channel.marking.is_on {
            let (name, by) = (&channel.config.name, &marking.by);
            let state = if marking.is_on { "on" } else { "off" };
            let text = format!("channel `{name}`: marking is {state}, as set at {by}");
            self.output.notices.push(Notice::Info("marking", printable(&text)));
        }
        let address = channel.config.address;
        self.endpoint
            .sessions
            .with_router_outboxes(|outbox| outbox.state(&address, Some(&marking)));
        channel.marking = marking;
    }
}
