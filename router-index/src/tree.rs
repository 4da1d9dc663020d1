//! Changing a tree while the kernel searches it.
//!
//! An entry is added by widening the spans on its path and then setting one bit. Anything larger
//! is built aside and swapped in with one store.

use std::io;

use interest::Bound;
use router_common::grid::TREE;
use router_common::index::{FANOUT, Line};
use router_common::{MAX_DIMENSIONS, Word};
use slab::Slab;

use super::arena::{Arena, restart_searches};
use super::entries::Entry;
use super::ids::{NodeId, Position};
use super::node::Node;
use super::span::Span;

/// A full branch this small is split when one of its leaves overflows. Below a larger one the
/// leaf becomes a branch.
const CHEAP_REBUILD: usize = FANOUT * FANOUT;

/// The nodes of one tree.
#[derive(Default)]
pub struct Tree {
    pub(super) nodes: Slab<Node>,
    root: Option<NodeId>,
}

impl Tree {
    pub fn retire(self, arena: &mut Arena) {
        self.nodes.into_iter().for_each(|(_, node)| node.retire(arena));
    }
}

/// Borrows what is needed to change one tree.
pub struct TreeEditor<'a> {
    pub arena: &'a mut Arena,
    pub tree: &'a mut Tree,
    pub mantissas: &'a [u32],
    pub generation: &'a Word,
    /// The grid that has the slot of the root.
    pub grid: Line,
}

impl TreeEditor<'_> {
    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.tree.nodes[id as usize]
    }

    pub(super) fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.tree.nodes[id as usize]
    }

    /// Fills a tree that is empty.
    pub fn fill(&mut self, entries: &[Entry]) -> io::Result<()> {
        if entries.is_empty() { Ok(()) } else { self.replace(None, entries) }
    }

    pub fn insert(&mut self, entry: Entry) -> io::Result<()> {
        let Some(mut id) = self.tree.root else { return self.fill(&[entry]) };
        loop {
            if self.node_mut(id).count(true) {
                return self.rebuild(id, Some(entry));
            }
            if !self.node(id).ports.contains(entry.port()) {
                self.node_mut(id).ports |= entry.port();
                self.link(id);
            }
            let span = self.span(&self.node(id).axes, entry);
            let node = &mut self.tree.nodes[id as usize];
            if !node.is_leaf() {
                id = node.choose_child(self.arena, span);
            } else if node.is_full() {
                return self.overflow(id, entry);
            } else {
                node.attach_entry(self.arena, id, entry, span);
                return Ok(());
            }
        }
    }

    pub fn remove(&mut self, Position { node: leaf, index }: Position) -> io::Result<()> {
        self.tree.nodes[leaf as usize].detach(self.arena, index);

        let (mut next, mut to_rebuild) = (Some(leaf), None);
        while let Some(id) = next {
            let node = self.node_mut(id);
            if node.count(false) || node.size == 0 {
                to_rebuild = Some(id);
            }
            next = node.parent.map(|position| position.node);
        }
        to_rebuild.map_or(Ok(()), |id| self.rebuild(id, None))
    }

    /// Adds an entry below a node that is full, by splitting it in two.
    fn overflow(&mut self, full: NodeId, entry: Entry) -> io::Result<()> {
        let Some(position) = self.node(full).parent else { return self.rebuild(full, Some(entry)) };
        let parent = self.node(position.node);
        if parent.is_full() {
            let is_cheap = parent.size <= CHEAP_REBUILD;
            return if is_cheap {
                self.overflow(position.node, entry)
            } else {
                self.rebuild(full, Some(entry))
            };
        }
        let entries = self.retire_subtree(full, Some(entry));
        let (axes, mut items) = self.fit(&entries);
        let groups = self.divide(&mut items, axes.len(), entries.len() * 3 / 4, 3);
        let stays = groups.into_iter().max_by_key(|group| group.len()).unwrap_or_default();
        let kept: Vec<_> = items.drain(stays).map(|item| item.entry).collect();
        let moved: Vec<_> = items.iter().map(|item| item.entry).collect();

        let sibling = self.build(&moved)?;
        self.add_child(position.node, sibling, self.hull_in(position.node, &moved));
        // A search that has missed the sibling must not find the old node gone.
        restart_searches(self.generation);
        self.replace(Some(position), &kept)
    }

    fn rebuild(&mut self, id: NodeId, extra: Option<Entry>) -> io::Result<()> {
        let position = self.node(id).parent;
        let entries = self.retire_subtree(id, extra);
        match position {
            _ if !entries.is_empty() => return self.replace(position, &entries),
            Some(Position { node, index }) => {
                self.tree.nodes[node as usize].detach(self.arena, index)
            }
            None => {
                self.tree.root = None;
                self.arena.at(self.grid)[TREE].set(0);
            }
        }
        Ok(())
    }

    /// Retires a subtree, and gives its entries. The kernel can go on searching it for now.
    fn retire_subtree(&mut self, id: NodeId, extra: Option<Entry>) -> Vec<Entry> {
        let (mut entries, mut nodes) = (Vec::with_capacity(self.node(id).size), vec![id]);
        while let Some(id) = nodes.pop() {
            let node = self.tree.nodes.remove(id as usize);
            entries.extend(node.entries(self.arena));
            nodes.extend(node.children());
            node.retire(self.arena);
        }
        entries.extend(extra);
        entries
    }

    /// Puts a new subtree of `entries` at `position`, or at the root.
    fn replace(&mut self, position: Option<Position>, entries: &[Entry]) -> io::Result<()> {
        let new = self.build(entries)?;
        self.node_mut(new).parent = position;
        self.link(new);
        if let Some(Position { node, index }) = position {
            let span = self.hull_in(node, entries);
            self.tree.nodes[node as usize].set_span(self.arena, index, span);
        }
        Ok(())
    }

    /// Writes a node's slot where its parent has it.
    fn link(&mut self, id: NodeId) {
        let slot = self.node(id).slot();
        match self.node(id).parent {
            Some(Position { node, index }) => {
                self.tree.nodes[node as usize].set_child(self.arena, index, id, slot)
            }
            None => {
                self.tree.root = Some(id);
                self.arena.at(self.grid)[TREE].set(slot.0);
            }
        }
    }

    fn hull_in(&self, node: NodeId, entries: &[Entry]) -> Span {
        // Buckets rise with keys, so only the outermost sides need converting.
        let mut hull: [_; MAX_DIMENSIONS] = std::array::from_fn(|n| (Bound::empty(n as u8), 0));
        for bound in entries.iter().flat_map(|entry| entry.bounds(self.arena)) {
            let (widest, tests) = &mut hull[usize::from(bound.dimension)];
            (*widest, *tests) = (widest.hull(bound), *tests + 1);
        }
        let common = hull.into_iter().filter(|&(_, tests)| tests == entries.len());
        Span::of(&self.node(node).axes, common.map(|(bound, _)| bound))
    }
}
