//! Facts that every router learns of every other.
//!
//! A router states to its neighbours the newest fact that it knows from each router that it can
//! reach. Those of a router that has gone are thereby withdrawn everywhere, with no ageing.

use std::collections::BTreeMap;

use crate::NodeId;
use crate::session::{Session, Sessions};
use crate::wire::facts::Flooded;

/// The newest fact from each router, among `own` and those that neighbours state. If a false one
/// goes round in this router's name, `own` is renumbered to displace it (as in RFC 2328, 13.4).
pub fn gather<'a, F: Flooded>(
    neighbours: impl Iterator<Item = &'a Session>,
    node: NodeId,
    own: &mut F,
) -> BTreeMap<NodeId, F> {
    let mut newest: BTreeMap<NodeId, F> = BTreeMap::new();
    for (origin, fact) in neighbours.flat_map(|session| session.inbox.all::<F>()) {
        if newest.get(&origin).is_none_or(|known| supersedes(&fact, known)) {
            newest.insert(origin, fact);
        }
    }
    if let Some(rival) = newest.get(&node).filter(|rival| supersedes(*rival, own)) {
        own.renumber(rival.sequence().saturating_add(1));
    }
    newest.insert(node, own.clone());
    newest
}

/// The newest fact that neighbours have in this router's name.
pub fn own_from_neighbours<F: Flooded>(sessions: &Sessions, node: NodeId) -> Option<F> {
    sessions.routers().filter_map(|session| session.inbox.get(&node)).max_by_key(F::to_bytes)
}

/// An encoding starts with the sequence number. The rest breaks a tie alike at every router.
fn supersedes<F: Flooded>(new: &F, old: &F) -> bool {
    new != old && new.to_bytes() > old.to_bytes()
}

/// States exactly `facts` to every neighbouring router.
pub fn spread<F: Flooded>(sessions: &mut Sessions, facts: &BTreeMap<NodeId, F>) {
    sessions.with_router_outboxes(|outbox| outbox.state_all(facts));
}
