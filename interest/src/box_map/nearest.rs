//! Best-first search, by a distance that the caller supplies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::node::{Children, Node};
use super::{BoxMap, Keys};
use crate::{Bound, Hyperbox};

/// The most nodes and keys that a search looks at once it has found keys. Boxes that leave
/// dimensions free can all be equally near, and would otherwise make it a scan.
const MAX_VISITS: usize = 256;

enum Candidate<'a> {
    Node(&'a Node),
    Key(&'a Hyperbox),
}

impl<V> BoxMap<V> {
    /// Some keys, nearest first, and at least two if there are. No box may be further by
    /// `distance` than one inside it.
    pub(crate) fn nearest<D: Ord + Default>(
        &self,
        distance: impl Fn(&[Bound]) -> D,
    ) -> impl Iterator<Item = &Hyperbox> {
        // Of equally near candidates the latest goes first, so that ties go depth first.
        let mut leads = vec![Candidate::Node(&self.root)];
        let mut queue = BinaryHeap::from([(Reverse(D::default()), 0)]);
        let mut keys = 0;
        std::iter::from_fn(move || {
            loop {
                let node = match leads[queue.pop()?.1] {
                    Candidate::Key(key) => return Some(key),
                    Candidate::Node(_) if keys > 1 && leads.len() > MAX_VISITS => continue,
                    Candidate::Node(node) => node,
                };
                let mut follow = |bounds: &[Bound], lead| {
                    queue.push((Reverse(distance(bounds)), leads.len()));
                    leads.push(lead);
                };
                match &node.below {
                    Children::Leaf(leaf) => {
                        keys += node.len();
                        for key in leaf.ids().map(|id| self.entries.key(id)) {
                            follow(key.bounds(), Candidate::Key(key));
                        }
                    }
                    Children::Branch(_, halves) => {
                        for half in halves.iter() {
                            if let Some(hull) = half.hull(&self.entries) {
                                follow(hull.bounds(), Candidate::Node(half));
                            }
                        }
                    }
                }
            }
        })
    }
}
