//! The network as one router sees it, and the tree that every router derives from the same view.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::SocketAddr;

use xxhash_rust::xxh64::xxh64;

use crate::wire::Wire;
use crate::wire::facts::Record;
use crate::{NodeId, Port, limits};

/// A port of a router.
pub type End = (NodeId, Port);

#[derive(Default)]
pub struct View {
    /// Those of the routers that can be reached.
    pub records: BTreeMap<NodeId, Record>,
    /// Equal at two routers that have the same records.
    pub id: u64,
    /// The ends on each link or LAN, with their costs.
    segments: Vec<Vec<(End, u16)>>,
    segment_of: BTreeMap<End, usize>,
}

/// One router's part of a channel's tree.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Branch {
    /// The name of the root.
    pub root: String,
    /// Its ports that the tree does not use.
    pub blocked: u64,
    /// For each of its ports that meets other routers, those of them that forward there.
    pub others: BTreeMap<Port, Vec<End>>,
}

impl View {
    /// The view from router `own`. A link counts only if the records at both ends list it.
    pub fn new(own: NodeId, mut known: BTreeMap<NodeId, Record>) -> Self {
        let ends = known.iter().flat_map(|(&node, record)| {
            record.links.iter().map(move |link| ((node, link.port), link))
        });
        let links: BTreeMap<_, _> = ends.collect();
        let mut view = Self::default();
        let (mut reached, mut frontier) = (BTreeSet::from([own]), vec![own]);
        while let Some(node) = frontier.pop() {
            for (&start, link) in links.range((node, Port(0))..=(node, Port(u8::MAX))) {
                if view.segment_of.contains_key(&start) {
                    continue;
                }
                let mut segment = vec![(start, link.cost)];
                view.segment_of.insert(start, view.segments.len());
                let mut next = 0;
                while let Some(&(end, _)) = segment.get(next) {
                    next += 1;
                    for other in &links[&end].neighbours {
                        let Some(back) =
                            links.get(other).filter(|back| back.neighbours.contains(&end))
                        else {
                            continue;
                        };
                        let fits = reached.len() < limits::NETWORK || reached.contains(&other.0);
                        if fits && view.segment_of.insert(*other, view.segments.len()).is_none() {
                            segment.push((*other, back.cost));
                            frontier.extend(reached.insert(other.0).then_some(other.0));
                        }
                    }
                }
                view.segments.push(segment);
            }
        }
        known.retain(|node, _| reached.contains(node));
        let versions: Vec<_> =
            known.iter().map(|(&node, record)| (node, record.sequence)).collect();
        Self { id: xxh64(&versions.to_bytes(), 0), records: known, ..view }
    }

    /// The routers that carry a channel.
    pub fn members(&self, channel: SocketAddr) -> BTreeSet<NodeId> {
        self.records
            .iter()
            .filter(|(_, record)| record.channels.contains(&channel))
            .map(|(&node, _)| node)
            .collect()
    }

    /// The part that router `own` has in the tree over `members`.
    pub fn branch(&self, own: NodeId, members: &BTreeSet<NodeId>) -> Branch {
        // Routers that lack the channel may cut the others into islands, each with its own root.
        let (island, _) = self.span(own, members);
        let root = island.into_iter().min_by_key(|&node| self.rank(node)).unwrap_or(own);
        let (_, tree) = self.span(root, members);

        let mut branch = Branch { root: self.records[&root].name.clone(), ..Branch::default() };
        for (&end @ (_, port), &segment) in self.ends_of(own) {
            let others = self.segments[segment].iter().map(|&(other, _)| other);
            branch.others.insert(
                port,
                others.filter(|other| *other != end && tree.contains(other)).collect(),
            );
            branch.blocked |= if tree.contains(&end) { 0 } else { port.bit() };
        }
        branch
    }

    fn ends_of(&self, node: NodeId) -> impl Iterator<Item = (&End, &usize)> {
        self.segment_of.range((node, Port(0))..=(node, Port(u8::MAX)))
    }

    /// The least is the root, and wins ties. Names come before ids because they outlast a restart.
    fn rank(&self, node: NodeId) -> (Reverse<u8>, &str, NodeId) {
        let record = &self.records[&node];
        (Reverse(record.priority), &record.name, node)
    }

    /// Dijkstra's algorithm over routers and segments, with ends for edges. Gives the routers that
    /// are reached, and the ends by which routers and segments are.
    fn span(&self, root: NodeId, members: &BTreeSet<NodeId>) -> (BTreeSet<NodeId>, BTreeSet<End>) {
        let (mut routers, mut segments, mut tree) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        // A step leads to a router, or with `onto` to that segment. `via` is the step before it.
        let mut steps = BinaryHeap::from([Reverse((0u64, None, self.rank(root), None, None))]);
        while let Some(Reverse((distance, _via, rank @ (.., node), port, onto))) = steps.pop() {
            let first =
                onto.map_or_else(|| routers.insert(node), |segment| segments.insert(segment));
            if !first {
                continue;
            }
            tree.extend(port.map(|port| (node, port)));
            let cost_of = |end: End| {
                let ends = &self.segments[self.segment_of[&end]];
                ends.iter()
                    .find(|(other, _)| *other == end)
                    .map_or(1, |&(_, cost)| u64::from(cost.max(1)))
            };
            match onto {
                None => steps.extend(self.ends_of(node).map(|(&end, &segment)| {
                    Reverse((distance + cost_of(end), None, rank, Some(end.1), Some(segment)))
                })),
                Some(segment) => {
                    let ends = self.segments[segment]
                        .iter()
                        .filter(|((other, _), _)| members.contains(other));
                    steps.extend(ends.map(|&((other, its_port), cost)| {
                        let distance = distance + u64::from(cost.max(1));
                        Reverse((distance, Some(rank), self.rank(other), Some(its_port), None))
                    }));
                }
            }
        }
        (routers, tree)
    }
}
