//! The network as one router sees it, and the tree that every router derives from the same view.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use xxhash_rust::xxh64::xxh64;

use crate::wire::Wire;
use crate::wire::facts::{Adjacency, LinkState};
use crate::{NodeId, Port, PortSet, limits};

/// A port of a router.
pub type End = (NodeId, Port);

/// How a link state lists a router that is heard, but does not hear. No link state has such a port.
pub fn one_way((node, Port(port)): End) -> End {
    (node, Port(port | 0x80))
}

fn ends_of(node: NodeId) -> RangeInclusive<End> {
    (node, Port(0))..=(node, Port(u8::MAX))
}

#[derive(Default)]
pub struct View {
    /// Those of the routers that can be reached.
    pub link_states: BTreeMap<NodeId, LinkState>,
    /// Equal at two routers that have the same link states.
    pub id: u64,
    /// The ends on each link or LAN, with their costs.
    segments: Vec<Vec<(End, u64)>>,
    segment_of: BTreeMap<End, usize>,
}

/// One router's part of a channel's tree.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Branch {
    /// The name of the root.
    pub root: String,
    /// Its ports that the tree does not use.
    pub blocked: PortSet,
    /// For each of its ports that meets other routers, those of them that forward there.
    pub others: BTreeMap<Port, Vec<End>>,
    /// All the routers of the tree.
    pub island: Arc<BTreeSet<NodeId>>,
}

impl Branch {
    /// Whether the tree has no other router on a port's link.
    pub fn is_alone_on(&self, port: Port) -> bool {
        self.others.get(&port).is_none_or(Vec::is_empty)
    }
}

impl View {
    /// The view from router `own`. A link counts only if the link states at both ends list it.
    pub fn new(own: NodeId, mut known: BTreeMap<NodeId, LinkState>) -> Self {
        let ends = known.iter().flat_map(|(&node, link_state)| {
            link_state.links.iter().map(move |link| ((node, link.port), link))
        });
        let links: BTreeMap<_, _> = ends.collect();
        let mut view = Self::default();
        let (mut reached, mut frontier) = (BTreeSet::from([own]), vec![own]);
        while let Some(node) = frontier.pop() {
            for (&start, _) in links.range(ends_of(node)) {
                view.add_segment(start, &links, |other| {
                    let is_new = reached.len() < limits::NETWORK && reached.insert(other);
                    frontier.extend(is_new.then_some(other));
                    reached.contains(&other)
                });
            }
        }
        known.retain(|node, _| reached.contains(node));
        let versions: Vec<_> =
            known.iter().map(|(&node, link_state)| (node, link_state.sequence)).collect();
        Self { id: xxh64(&versions.to_bytes(), 0), link_states: known, ..view }
    }

    /// Adds the segment that `start` is on, unless it is known, with the routers that `admit` takes.
    fn add_segment(
        &mut self,
        start: End,
        links: &BTreeMap<End, &Adjacency>,
        mut admit: impl FnMut(NodeId) -> bool,
    ) {
        let (mut segment, mut found) = (Vec::new(), vec![start]);
        while let Some(end) = found.pop() {
            if !self.segment_of.contains_key(&end) && admit(end.0) {
                self.segment_of.insert(end, self.segments.len());
                segment.push((end, links[&end].cost.max(1).into()));
                let lists_it = |other: &&End| {
                    links.get(other).is_some_and(|back| back.neighbours.contains(&end))
                };
                found.extend(links[&end].neighbours.iter().filter(lists_it));
            }
        }
        self.segments.extend((!segment.is_empty()).then_some(segment));
    }

    /// The ends on each link or LAN.
    pub fn segments(&self) -> impl Iterator<Item = Vec<End>> {
        self.segments.iter().map(|segment| segment.iter().map(|(end, _)| *end).collect())
    }

    /// Whether two ports are on one link.
    pub fn joins(&self, ends: [End; 2]) -> bool {
        let [a, b] = ends.map(|end| self.segment_of.get(&end));
        a.is_some() && a == b
    }

    pub fn has_loop(&self) -> bool {
        // It is connected, so it is a tree just if it has fewer edges than vertices.
        self.segment_of.len() >= self.link_states.len() + self.segments.len()
    }

    /// The routers that carry a channel.
    pub fn members(&self, channel: SocketAddr) -> BTreeSet<NodeId> {
        self.link_states
            .iter()
            .filter(|(_, link_state)| link_state.channels.contains(&channel))
            .map(|(&node, _)| node)
            .collect()
    }

    /// The part that router `own` has in the tree over `members`.
    pub fn branch(&self, own: NodeId, members: &BTreeSet<NodeId>) -> Branch {
        // Routers that lack the channel may cut the others into islands, each with its own root.
        let (island, _) = self.span(own, members);
        let root = island.iter().copied().min_by_key(|&node| self.rank(node)).unwrap_or(own);
        let (_, tree) = self.span(root, members);

        let mut branch = Branch { root: self.link_states[&root].name.clone(), ..Branch::default() };
        for (&end @ (_, port), &segment) in self.segment_of.range(ends_of(own)) {
            let others = self.segments[segment].iter().map(|&(other, _)| other);
            branch.others.insert(
                port,
                others.filter(|other| *other != end && tree.contains(other)).collect(),
            );
            branch.blocked |=
                if tree.contains(&end) { PortSet::EMPTY } else { PortSet::from(port) };
        }
        let one_way = self.one_way_ports(own, &island).iter();
        let one_way: PortSet = one_way.filter(|&port| branch.is_alone_on(port)).collect();
        Branch { blocked: branch.blocked | one_way, island: island.into(), ..branch }
    }

    /// The ports on which one of `routers` hears router `own`, but is not heard. That one serves
    /// the link. Where each only hears the other, the first in rank does.
    fn one_way_ports(&self, own: NodeId, routers: &BTreeSet<NodeId>) -> PortSet {
        let mut ports = PortSet::EMPTY;
        for &node in routers {
            for link in &self.link_states[&node].links {
                let hears_it =
                    |mine: &Adjacency| mine.neighbours.contains(&one_way((node, link.port)));
                let heard =
                    link.neighbours.iter().filter(|&&end| end.0 == own && end == one_way(end));
                if self.outranks(node, own) || !self.link_states[&own].links.iter().any(hears_it) {
                    ports = heard.fold(ports, |ports, (_, port)| ports | *port);
                }
            }
        }
        ports
    }

    /// Whether the first of two routers of the view ranks before the second.
    pub fn outranks(&self, a: NodeId, b: NodeId) -> bool {
        self.rank(a) < self.rank(b)
    }

    /// The least is the root, and wins ties. Names come before ids because they outlast a restart.
    fn rank(&self, node: NodeId) -> (Reverse<u8>, &str, NodeId) {
        let link_state = &self.link_states[&node];
        (Reverse(link_state.priority), &link_state.name, node)
    }

    /// Dijkstra's algorithm over routers and segments, with ends for edges. Gives the routers that
    /// are reached, and the ends by which routers and segments are.
    fn span(&self, root: NodeId, members: &BTreeSet<NodeId>) -> (BTreeSet<NodeId>, BTreeSet<End>) {
        let (mut routers, mut segments, mut tree) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        // A step leads to a router, or with `onto` to that segment. `via` is the step before it.
        let mut steps =
            BinaryHeap::from([Reverse((0u64, None, self.rank(root), None, None::<usize>))]);
        while let Some(Reverse((distance, _via, rank @ (.., node), port, onto))) = steps.pop() {
            let first =
                onto.map_or_else(|| routers.insert(node), |segment| segments.insert(segment));
            if !first {
                continue;
            }
            tree.extend(port.map(|port| (node, port)));
            if let Some(segment) = onto {
                let ends = self.segments[segment].iter();
                for &((other, its_port), cost) in ends.filter(|(end, _)| members.contains(&end.0)) {
                    steps.push(Reverse((
                        distance + cost,
                        Some(rank),
                        self.rank(other),
                        Some(its_port),
                        None,
                    )));
                }
            } else {
                for (&end, &segment) in self.segment_of.range(ends_of(node)) {
                    let own = self.segments[segment].iter().find(|(other, _)| *other == end);
                    let cost = own.map_or(1, |&(_, cost)| cost);
                    steps.push(Reverse((distance + cost, None, rank, Some(end.1), Some(segment))));
                }
            }
        }
        (routers, tree)
    }
}
