//! A channel's part in a restart, be it this router's or a neighbour's.

use super::Channel;
use crate::delta::Delta;
use crate::link::{Outbox, PeerId, Session, Sessions};
use crate::router::topology::Topology;
use crate::wire::facts::Mark;
use crate::wire::transaction::{SetId, SetKind};

impl Channel {
    /// Prepares a data plane that does not forward yet.
    pub fn stand_by(&mut self, run: u32) {
        // Neighbours still hold confirmations of the marks of earlier runs.
        self.epoch += u64::from(run) << 40;
        self.is_standby = true;
    }

    /// Calls for a job that takes in all changes so far, and gives its number.
    pub fn checkpoint(&mut self) -> u64 {
        self.changed = true;
        self.aggregation.schedule()
    }

    /// Whether the changes up to that job are installed, and stated to the neighbours.
    pub fn has_installed(&self, job: u64) -> bool {
        let (last, epoch) = self.merged;
        last >= job && self.data_plane.has_reached(epoch) && !self.interests.is_restating()
    }

    /// Whether the tree is agreed on, and no more requests are to come before the take-over. A peer
    /// that is new makes none until then.
    pub fn has_all_requests(&self, sessions: &Sessions) -> bool {
        let is_final = |id| sessions.get(id).is_some_and(Session::is_final);
        self.tree.settled && self.peers.keys().all(|&id| self.has_heard(id) || is_final(id))
    }

    pub fn take_over(&mut self, topology: &Topology, sessions: &mut Sessions) {
        // Peers are about to drop what has not been stated again, and judge a request at its mark.
        self.peers.values_mut().for_each(|peer| peer.unmarked = true);
        (self.is_standby, self.changed) = (false, true);
        self.follow_tree(topology, sessions);
    }

    /// Has an empty outbox filled with the sets that a neighbour had as a peer.
    pub fn restate(&mut self, id: PeerId, outbox: &mut Outbox) {
        let address = self.config.address;
        if let Some(peer) = self.peers.get_mut(&id) {
            // The mark must not go before the boxes.
            outbox.state::<Mark>(&address, None);
            (peer.serial, peer.has_request) = (self.aggregation.schedule(), false);
            (peer.unmarked, self.changed) = (true, true);
        }
        let response = self.second_pass.sent.get(&id).map(|(_, listed)| listed.clone());
        let delta = Delta::adding(response.unwrap_or_default());
        outbox.change(SetId::new(address, SetKind::RESPONSE), delta);
    }

    /// Whether a neighbour's outbox has had all of its request.
    pub fn has_restated(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_none_or(|peer| peer.has_request)
    }
}
