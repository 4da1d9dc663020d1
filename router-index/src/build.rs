//! Building a subtree from its entries, before the kernel can reach it.

use std::io;
use std::ops::Range;

use router_common::axis::Axis;
use router_common::index::{FANOUT, MAX_AXES};

use super::entries::{Entry, prefetch};
use super::ids::{NodeId, Position};
use super::node::Node;
use super::partition::{Item, hull, partition};
use super::scale::{fit_scales, node_axis};
use super::span::Span;
use super::tree::TreeEditor;

/// Nodes are built with room to spare, so that most additions move nothing.
const LEAF_FILL: usize = 48;
const BRANCH_FILL: usize = 56;
/// The least fan-out of a full branch, given that halving leaves groups uneven.
const MIN_FANOUT: usize = 32;
/// Entries that a branch's axes are fitted to.
const SAMPLE: usize = 256;

impl TreeEditor<'_> {
    pub(super) fn build(&mut self, entries: &[Entry]) -> io::Result<NodeId> {
        let is_leaf = entries.len() < FANOUT - 4;
        let (axes, mut items) = self.fit(entries);
        let mut node = Node::new(self.arena, axes, is_leaf, entries.len())?;
        if is_leaf {
            let id = self.tree.nodes.vacant_key() as NodeId;
            items.iter().for_each(|item| node.attach_entry(self.arena, id, item.entry, item.span));
            return Ok(self.tree.nodes.insert(node) as NodeId);
        }

        let capacities =
            std::iter::successors(Some(LEAF_FILL), |capacity| Some(capacity * MIN_FANOUT));
        let target =
            capacities.take_while(|&capacity| capacity < entries.len()).last().unwrap_or(LEAF_FILL);
        let groups = self.divide(&mut items, node.axes.len(), target, BRANCH_FILL);
        let id = self.tree.nodes.insert(node) as NodeId;
        for group in groups {
            let entries: Vec<_> = items[group.clone()].iter().map(|item| item.entry).collect();
            let child = self.build(&entries)?;
            self.add_child(id, child, hull(&items[group]));
        }
        Ok(id)
    }

    /// Makes `child` a child of `parent`, which is not full.
    pub(super) fn add_child(&mut self, parent: NodeId, child: NodeId, span: Span) {
        let (slot, ports) = (self.node(child).slot(), self.node(child).ports);
        let index = self.tree.nodes[parent as usize].attach_node(self.arena, child, slot, span);
        self.node_mut(parent).ports |= ports;
        self.node_mut(child).parent = Some(Position { node: parent, index });
    }

    /// Fits axes to some entries, and returns them with each entry's span.
    pub(super) fn fit(&self, entries: &[Entry]) -> (Vec<Axis>, Vec<Item>) {
        let sample: Vec<_> =
            entries.iter().copied().step_by(entries.len().div_ceil(SAMPLE).max(1)).collect();
        prefetch(self.arena, &sample);
        let scales = fit_scales(self.arena, &sample, self.mantissas, MAX_AXES);
        let axes: Vec<_> = scales.iter().map(node_axis).collect();
        let mut items = Vec::with_capacity(entries.len());
        for entries in entries.chunks(FANOUT) {
            prefetch(self.arena, entries);
            items
                .extend(entries.iter().map(|&entry| Item { span: self.span(&axes, entry), entry }));
        }
        (axes, items)
    }

    pub(super) fn span(&self, axes: &[Axis], entry: Entry) -> Span {
        Span::of(axes, entry.bounds(self.arena))
    }

    /// Makes from two to `most` groups. None has more than three quarters of the items, which
    /// keeps the depth logarithmic whatever the boxes are.
    pub(super) fn divide(
        &self,
        items: &mut [Item],
        axes: usize,
        target: usize,
        most: usize,
    ) -> Vec<Range<usize>> {
        let mut groups = partition(items, axes, target, most - 1);
        if let Some(largest) = groups.iter_mut().find(|group| group.len() * 4 > items.len() * 3) {
            // This node cannot tell them apart, but their own, with finer axes, may.
            let (alike, half) = (&mut items[largest.clone()], largest.len() / 2);
            let (finer, seen) = self.fit(&Vec::from_iter(alike.iter().map(|item| item.entry)));
            let sharpest = (0..finer.len()).max_by_key(|&axis| {
                seen.iter()
                    .fold(0u128, |centres, item| centres | 1 << (item.span.centre(axis) / 2))
                    .count_ones()
            });
            if let Some(dimension) = sharpest.map(|axis| finer[axis].dimension()) {
                alike.sort_by_cached_key(|item| item.entry.bound(self.arena, dimension));
            }
            let second = largest.start + half..largest.end;
            largest.end = second.start;
            groups.push(second);
        }
        groups
    }
}
