//! A channel's part in a restart, be it this router's or a neighbour's.

use super::Channel;
use crate::delta::Delta;
use crate::link::{Outbox, PeerId};
use crate::wire::transaction::{SetId, SetKind};

impl Channel {
    /// Prepares a data plane that does not forward yet.
    pub fn stand_by(&mut self, run: u32) {
        // Neighbours still hold confirmations of the marks of earlier runs.
        self.epoch += u64::from(run) << 40;
        self.is_standby = true;
    }

    /// The number of the next change.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn has_installed(&self, epoch: u64) -> bool {
        self.data_plane.has_reached(epoch)
    }

    pub fn take_over(&mut self) {
        // Peers are about to drop what has not been stated again, and judge a request at its mark.
        self.peers.values_mut().for_each(|peer| peer.unmarked = true);
        (self.is_standby, self.changed) = (false, true);
    }

    /// Fills an empty outbox with the sets that a neighbour had as a peer. Call it after a flush.
    pub fn restate(&self, id: PeerId, outbox: &mut Outbox) {
        let request =
            self.peers.get(&id).map(|peer| peer.request.boxes(&self.table).cloned().collect());
        let response = self.second_pass.sent.get(&id).map(|(_, listed)| listed.clone());
        for (kind, added) in [(SetKind::REQUEST, request), (SetKind::RESPONSE, response)] {
            let delta = Delta { added: added.unwrap_or_default(), ..Delta::default() };
            outbox.change(SetId::new(self.config.address, kind), delta);
        }
    }
}
