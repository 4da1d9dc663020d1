//! Changing a channel's trees while the kernel searches them.
//!
//! An entry is added by widening the spans on its path and then setting one bit. Anything larger
//! is built aside and swapped in with one store.

use std::io;

use router_common::Word;
use router_common::index::FANOUT;
use slab::Slab;

use super::arena::Arena;
use super::entries::{Entries, Entry};
use super::ids::{EntryId, NodeId, Position};
use super::node::Node;
use super::span::Span;

/// A full branch this small is split when one of its leaves overflows. Below a larger one the
/// leaf becomes a branch.
const CHEAP_REBUILD: usize = FANOUT * FANOUT;

/// Borrows what is needed to change one tree.
pub struct TreeEditor<'a> {
    pub arena: &'a mut Arena,
    pub nodes: &'a mut Slab<Node>,
    pub entries: &'a mut Entries,
    pub mantissas: &'a [u32],
    pub generation: &'a Word,
    pub root: &'a mut Option<NodeId>,
    /// Publishes a new slot for the root.
    pub publish: &'a dyn Fn(&Arena, &Node),
}

/// Makes searches that are under way start over.
pub fn restart_searches(generation: &Word) {
    generation.set(generation.get() + 1);
    // Later writes must not become visible before this one.
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
}

impl TreeEditor<'_> {
    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    pub(super) fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize]
    }

    pub fn insert(&mut self, entry: EntryId) -> io::Result<()> {
        let Some(mut id) = *self.root else {
            let root = self.build(&[entry])?;
            self.link(root);
            return Ok(());
        };
        let slot = self.entries[entry].slot;
        loop {
            if self.node_mut(id).count(true) {
                return self.rebuild(id, Some(entry));
            }
            if !self.node(id).ports.contains(slot.port()) {
                self.node_mut(id).ports |= slot.port();
                self.link(id);
            }
            let span = self.span(&self.node(id).axes, entry);
            let node = &mut self.nodes[id as usize];
            if !node.is_leaf() {
                id = node.choose_child(self.arena, span);
            } else if node.is_full() {
                return self.overflow(id, entry);
            } else {
                self.entries[entry].position =
                    Position { node: id, index: node.attach(self.arena, entry, slot, span) };
                return Ok(());
            }
        }
    }

    pub fn remove(&mut self, entry: &Entry) -> io::Result<()> {
        let Position { node: leaf, index } = entry.position;
        self.nodes[leaf as usize].detach(self.arena, index);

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
    fn overflow(&mut self, full: NodeId, entry: EntryId) -> io::Result<()> {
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
        let ids = self.retire_subtree(full, Some(entry));
        let (axes, mut items) = self.fit(&ids);
        let groups = self.divide(&mut items, axes.len(), ids.len() * 3 / 4, 3);
        let stays = groups.into_iter().max_by_key(|group| group.len()).unwrap_or_default();
        let kept: Vec<_> = items.drain(stays).map(|item| item.id).collect();
        let moved: Vec<_> = items.iter().map(|item| item.id).collect();

        let sibling = self.build(&moved)?;
        self.add_child(position.node, sibling, self.hull_in(position.node, &moved));
        // A search that has missed the sibling must not find the old node gone.
        restart_searches(self.generation);
        self.replace(Some(position), &kept)
    }

    fn rebuild(&mut self, id: NodeId, extra: Option<EntryId>) -> io::Result<()> {
        let position = self.node(id).parent;
        let ids = self.retire_subtree(id, extra);
        match position {
            _ if !ids.is_empty() => return self.replace(position, &ids),
            Some(Position { node, index }) => self.nodes[node as usize].detach(self.arena, index),
            None => *self.root = None,
        }
        Ok(())
    }

    /// Retires a subtree, and gives its entries. The kernel can go on searching it for now.
    fn retire_subtree(&mut self, id: NodeId, extra: Option<EntryId>) -> Vec<EntryId> {
        let (mut ids, mut nodes) = (Vec::with_capacity(self.node(id).size), vec![id]);
        while let Some(id) = nodes.pop() {
            let node = self.nodes.remove(id as usize);
            if node.is_leaf() { &mut ids } else { &mut nodes }.extend(node.children());
            node.retire(self.arena);
        }
        ids.extend(extra);
        ids
    }

    /// Puts a new subtree of `ids` at `position`, or at the root.
    fn replace(&mut self, position: Option<Position>, ids: &[EntryId]) -> io::Result<()> {
        let new = self.build(ids)?;
        self.node_mut(new).parent = position;
        self.link(new);
        if let Some(Position { node, index }) = position {
            let span = self.hull_in(node, ids);
            self.nodes[node as usize].set_span(self.arena, index, span);
        }
        Ok(())
    }

    /// Writes a node's slot where its parent has it.
    fn link(&mut self, id: NodeId) {
        let slot = self.node(id).slot();
        match self.node(id).parent {
            Some(Position { node, index }) => {
                self.nodes[node as usize].set_child(self.arena, index, id, slot)
            }
            None => {
                *self.root = Some(id);
                (self.publish)(self.arena, self.node(id));
            }
        }
    }

    fn hull_in(&self, node: NodeId, ids: &[EntryId]) -> Span {
        ids.iter().fold(Span::NONE, |hull, &id| hull.hull(self.span(&self.node(node).axes, id)))
    }
}
