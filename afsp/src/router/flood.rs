//! Facts that every router learns of every other.
//!
//! A router states to its neighbours the newest fact that it knows from each router that it can
//! reach. Those of a router that has gone are thereby withdrawn everywhere, with no ageing.

use std::collections::BTreeMap;

use crate::NodeId;
use crate::link::Sessions;
use crate::wire::facts::Flooded;

/// The newest fact from each router, among `own` and those that neighbours state.
pub fn gather<F: Flooded>(sessions: &Sessions, node: NodeId, own: &F) -> BTreeMap<NodeId, F> {
    let mut newest: BTreeMap<NodeId, F> = BTreeMap::new();
    for (origin, fact) in sessions.routers().flat_map(|session| session.inbox.all::<F>()) {
        if newest.get(&origin).is_none_or(|known| known.sequence() < fact.sequence()) {
            newest.insert(origin, fact);
        }
    }
    newest.insert(node, own.clone());
    newest
}

/// States exactly `facts` to every neighbouring router.
pub fn spread<F: Flooded>(sessions: &mut Sessions, facts: &BTreeMap<NodeId, F>) {
    sessions.tell_routers(|outbox| outbox.state_all(facts));
}
