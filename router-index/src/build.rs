//! Building a subtree from its entries, before the kernel can reach it.

use std::io;
use std::ops::Range;

use router_common::axis::Axis;
use router_common::index::{FANOUT, Slot};

use super::entries;
use super::ids::{EntryId, NodeId, Position};
use super::node::Node;
use super::partition::{Item, hull, partition};
use super::span::{Span, fit_axes};
use super::tree::TreeEditor;

/// Nodes are built with room to spare, so that most additions move nothing.
const LEAF_FILL: usize = 48;
const BRANCH_FILL: usize = 56;
/// The least fan-out of a full branch, given that halving leaves groups uneven.
const MIN_FANOUT: usize = 32;
/// Entries that a branch's axes are fitted to.
const SAMPLE: usize = 256;

impl TreeEditor<'_> {
    pub(super) fn build(&mut self, ids: &[EntryId]) -> io::Result<NodeId> {
        let is_leaf = ids.len() < FANOUT - 4;
        let (axes, mut items) = self.fit(ids);
        let mut node = Node::new(self.arena, axes, is_leaf, ids.len())?;
        if is_leaf {
            let id = self.nodes.vacant_key() as NodeId;
            for item in items {
                let entry = &mut self.entries[item.id];
                entry.position = Position {
                    node: id,
                    index: node.attach(self.arena, item.id, entry.slot, item.span),
                };
                node.ports |= entry.slot.port();
            }
            return Ok(self.nodes.insert(node) as NodeId);
        }

        let capacities =
            std::iter::successors(Some(LEAF_FILL), |capacity| Some(capacity * MIN_FANOUT));
        let target =
            capacities.take_while(|&capacity| capacity < ids.len()).last().unwrap_or(LEAF_FILL);
        let groups = self.divide(&mut items, node.axes.len(), target, BRANCH_FILL);
        let id = self.nodes.insert(node) as NodeId;
        for group in groups {
            let ids: Vec<_> = items[group.clone()].iter().map(|item| item.id).collect();
            let child = self.build(&ids)?;
            self.add_child(id, child, hull(&items[group]));
        }
        Ok(id)
    }

    /// Makes `child` a child of `parent`, which is not full.
    pub(super) fn add_child(&mut self, parent: NodeId, child: NodeId, span: Span) {
        let (slot, ports) = (self.node(child).slot(), self.node(child).ports);
        let index = self.nodes[parent as usize].attach(self.arena, child, slot, span);
        self.node_mut(parent).ports |= ports;
        self.node_mut(child).parent = Some(Position { node: parent, index });
    }

    /// Fits axes to some entries, and returns them with each entry's span.
    pub(super) fn fit(&self, ids: &[EntryId]) -> (Vec<Axis>, Vec<Item>) {
        let sample: Vec<_> =
            ids.iter().copied().step_by(ids.len().div_ceil(SAMPLE).max(1)).collect();
        let bounds = |&slot: &Slot| entries::bounds(self.arena, slot);
        let axes = fit_axes(self.prefetch(&sample).iter().map(bounds), self.mantissas);
        let mut items = Vec::with_capacity(ids.len());
        for ids in ids.chunks(FANOUT) {
            let spans = self.prefetch(ids).into_iter().map(|slot| Span::of(&axes, bounds(&slot)));
            items.extend(spans.zip(ids).map(|(span, &id)| Item { span, id }));
        }
        (axes, items)
    }

    /// Returns the slots of some entries, and prefetches their bounds. In a loop this short, the
    /// cache misses overlap.
    fn prefetch(&self, ids: &[EntryId]) -> Vec<Slot> {
        let slots: Vec<_> = ids.iter().map(|&id| self.entries[id].slot).collect();
        std::hint::black_box(
            slots.iter().fold(0, |words, slot| words ^ self.arena.at(slot.line())[0].get()),
        );
        slots
    }

    pub(super) fn span(&self, axes: &[Axis], id: EntryId) -> Span {
        Span::of(axes, entries::bounds(self.arena, self.entries[id].slot))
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
            let ids: Vec<_> = alike.iter().map(|item| item.id).collect();
            let (finer, seen) = self.fit(&ids);
            let sharpest = (0..finer.len()).max_by_key(|&axis| {
                seen.iter()
                    .fold(0u128, |centres, item| centres | 1 << (item.span.centre(axis) / 2))
                    .count_ones()
            });
            if let Some(dimension) = sharpest.map(|axis| finer[axis].dimension()) {
                alike.sort_by_cached_key(|item| {
                    let mut bounds = entries::bounds(self.arena, self.entries[item.id].slot);
                    bounds.find(|bound| usize::from(bound.dimension) == dimension)
                });
            }
            let second = largest.start + half..largest.end;
            largest.end = second.start;
            groups.push(second);
        }
        groups
    }
}
