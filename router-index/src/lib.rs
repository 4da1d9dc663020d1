//! The index builder: it keeps the trees that `router_common::search` walks.
//!
//! A record passes every test on a dimension that it lacks, so a tree cut on such a dimension
//! would have to be searched whole. Each box is therefore reduced to the dimensions of each
//! layout, and layouts to which it looks the same share a tree.

mod arena;
mod build;
mod entries;
mod ids;
mod matcher;
mod node;
mod partition;
mod span;
mod tree;

use std::io;

use interest::{Bound, Hyperbox, Space, SpaceExt};
use router_common::format::Format;
use router_common::index::{FANOUT, Line, Pages, SLOTS, node_words};
use router_common::search::{MAX_STEPS, Outcome, Roots, Search};
use router_common::{MAX_PORTS, Port, PortSet, Word};
use slab::Slab;

pub use self::arena::{Arena, OwnedPage};
use self::entries::{Entries, Key};
use self::ids::NodeId;
pub use self::matcher::Matcher;
use self::node::Node;
use self::tree::{TreeEditor, restart_searches};

/// The tree for boxes when all others are in use. It serves all layouts, and holds boxes whole.
const SHARED: usize = FANOUT - 1;

/// Where the kernel finds a channel's index.
#[derive(Clone, Copy)]
pub struct IndexRoot<'a> {
    /// The roots of the trees.
    pub roots: &'a Roots,
    /// The ports that have any box.
    pub interested: &'a Word,
}

/// The index of one channel.
pub struct Index {
    /// The dimensions of each layout.
    layouts: Vec<u16>,
    mantissas: Vec<u32>,
    directory: Line,
    trees: Vec<Tree>,
    nodes: Slab<Node>,
    entries: Entries,
    boxes: PortCounts,
    /// For each layout, the boxes that test none of its dimensions.
    always: Vec<PortCounts>,
    /// Set once memory has run out. From then on a port with any box gets everything.
    open: bool,
}

#[derive(Default)]
struct Tree {
    /// A bit for each layout that it serves. With no root it is free for others.
    layouts: u64,
    root: Option<NodeId>,
    dimensions: u16,
    entries: PortCounts,
}

/// A count for each port.
#[derive(Clone)]
struct PortCounts {
    counts: [u32; MAX_PORTS],
    ports: PortSet,
}

impl Default for PortCounts {
    fn default() -> Self {
        Self { counts: [0; MAX_PORTS], ports: PortSet::EMPTY }
    }
}

impl PortCounts {
    fn count(&mut self, port: Port, added: bool) {
        let count = &mut self.counts[port.index()];
        *count = if added { *count + 1 } else { count.saturating_sub(1) };
        self.ports = if *count > 0 { self.ports | port } else { self.ports - port };
    }
}

impl Index {
    /// An empty index.
    pub fn new(arena: &mut Arena, space: &Space, index_root: IndexRoot) -> io::Result<Self> {
        let layouts: Vec<_> = space.layouts().collect();
        let directory = arena.allocate(arena::Kind::Branch, node_words(0))?;
        index_root.roots.directory.set(directory.0.into());
        Ok(Self {
            always: vec![PortCounts::default(); layouts.len()],
            layouts,
            mantissas: space
                .dimensions()
                .iter()
                .map(|dimension| dimension.scalar.mantissa())
                .collect(),
            directory,
            trees: Vec::new(),
            nodes: Slab::new(),
            entries: Entries::default(),
            boxes: PortCounts::default(),
            open: false,
        })
    }

    /// Adds boxes and then removes others, so that no search misses both a new box and the one that
    /// it replaces. After an error the index no longer filters, but still forwards.
    pub fn update(
        &mut self,
        arena: &mut Arena,
        index_root: IndexRoot,
        added: &[(Port, Hyperbox)],
        removed: &[(Port, Hyperbox)],
    ) -> io::Result<()> {
        let mut result = Ok(());
        for (boxes, adding) in [(added, true), (removed, false)] {
            for (port, hyperbox) in boxes {
                self.boxes.count(*port, adding);
                if !self.open {
                    result = self.change(arena, index_root, *port, hyperbox, adding);
                    if result.is_err() {
                        self.open(index_root);
                    }
                }
                if arena.retired() > RETIRED_BLOCKS && !self.open {
                    self.commit(arena, index_root);
                }
            }
            if !boxes.is_empty() {
                self.commit(arena, index_root);
            }
        }
        result
    }

    /// Stops filtering. The ports open first, so that no search finds neither a tree nor an open
    /// port.
    fn open(&mut self, IndexRoot { roots, .. }: IndexRoot) {
        self.open = true;
        roots.layouts.iter().for_each(|layout| layout.always.set_ports(self.boxes.ports));
        restart_searches(&roots.generation);
    }

    /// Publishes all changes so far, and frees the blocks that they replaced.
    fn commit(&self, arena: &mut Arena, index_root: IndexRoot) {
        self.publish(index_root);
        restart_searches(&index_root.roots.generation);
        arena.reclaim();
    }

    fn change(
        &mut self,
        arena: &mut Arena,
        index_root: IndexRoot,
        port: Port,
        hyperbox: &Hyperbox,
        adding: bool,
    ) -> io::Result<()> {
        let (tested, mut views) = (hyperbox.dimensions(), Vec::<(u16, u64)>::with_capacity(4));
        for (n, &present) in self.layouts.iter().enumerate() {
            match views.iter_mut().find(|view| view.0 == tested & present) {
                _ if tested & present == 0 => self.always[n].count(port, adding),
                Some((_, layouts)) => *layouts |= 1 << n,
                None => views.push((tested & present, 1 << n)),
            }
        }
        let whole = Key { tree: SHARED as u8, port, bounds: hyperbox.bounds() };
        let is_shared = match adding {
            true => !self.has_trees_for(&views),
            false => self.trees.len() > SHARED && self.entries.find(arena, whole).is_some(),
        };
        if is_shared {
            self.trees.resize_with(FANOUT, Tree::default);
            self.trees[SHARED].layouts = u64::MAX;
            return self.change_tree(arena, index_root, whole, adding);
        }
        views.into_iter().try_for_each(|(dimensions, layouts)| {
            let bounds =
                hyperbox.bounds().iter().filter(|bound| dimensions >> bound.dimension & 1 != 0);
            let bounds: Vec<Bound> = bounds.copied().collect();
            let tree = self.tree_for(layouts, index_root) as u8;
            self.change_tree(arena, index_root, Key { tree, port, bounds: &bounds }, adding)
        })
    }

    fn has_trees_for(&self, views: &[(u16, u64)]) -> bool {
        let taken = || self.trees.iter().take(SHARED).filter(|tree| tree.root.is_some());
        taken().count()
            + views.iter().filter(|view| taken().all(|tree| tree.layouts != view.1)).count()
            <= SHARED
    }

    fn tree_for(&mut self, layouts: u64, index_root: IndexRoot) -> usize {
        if let Some(found) =
            self.trees.iter().position(|tree| tree.root.is_some() && tree.layouts == layouts)
        {
            return found;
        }
        let free =
            self.trees.iter().position(|tree| tree.root.is_none()).unwrap_or(self.trees.len());
        self.trees.resize_with(self.trees.len().max(free + 1), Tree::default);
        // Other layouts may have had this slot until a moment ago.
        self.publish(index_root);
        self.trees[free] = Tree { layouts, ..Tree::default() };
        free
    }

    fn change_tree(
        &mut self,
        arena: &mut Arena,
        index_root: IndexRoot,
        key: Key,
        adding: bool,
    ) -> io::Result<()> {
        let number = usize::from(key.tree);
        let dimensions = key
            .bounds
            .iter()
            .fold(self.trees[number].dimensions, |bits, bound| bits | 1 << bound.dimension);
        if std::mem::replace(&mut self.trees[number].dimensions, dimensions) != dimensions {
            // A search that had not read a dimension would take the new box's test on it for true.
            self.publish(index_root);
            restart_searches(&index_root.roots.generation);
        }
        let (tree, directory) = (&mut self.trees[number], self.directory);
        tree.entries.count(key.port, adding);
        let mut editor = TreeEditor {
            arena,
            nodes: &mut self.nodes,
            entries: &mut self.entries,
            mantissas: &self.mantissas,
            generation: &index_root.roots.generation,
            root: &mut tree.root,
            publish: &|arena, root| arena.at(directory)[SLOTS + number].set(root.slot().0),
        };
        match adding {
            true => editor
                .entries
                .acquire(editor.arena, key)?
                .map_or(Ok(()), |entry| editor.insert(entry)),
            false => editor
                .entries
                .release(editor.arena, key)
                .map_or(Ok(()), |entry| editor.remove(&entry)),
        }
    }

    fn publish(&self, IndexRoot { roots, interested }: IndexRoot) {
        // Writing a word that has not changed would take its line from every forwarding core.
        let set = |word: &Word, value: u64| (word.get() != value).then(|| word.set(value));
        for (n, (layout, always)) in roots.layouts.iter().zip(&self.always).enumerate() {
            let serving = self
                .trees
                .iter()
                .zip(0..)
                .filter(|(tree, _)| tree.root.is_some() && tree.layouts >> n & 1 != 0);
            let (trees, sought, dimensions) = serving.fold(
                (0, PortSet::EMPTY, 0),
                |(trees, sought, dimensions), (tree, number)| {
                    (trees | 1 << number, sought | tree.entries.ports, dimensions | tree.dimensions)
                },
            );
            set(&layout.always, if self.open { self.boxes.ports } else { always.ports }.0);
            set(&layout.dimensions, (dimensions & self.layouts[n]).into());
            set(&layout.trees, if self.open { 0 } else { trees });
            set(&layout.sought, sought.0);
        }
        set(interested, self.boxes.ports.0);
    }
}

/// Retired blocks that may pile up during one long update.
const RETIRED_BLOCKS: usize = 4096;

/// Runs the kernel's search in user space. Returns the ports that want a payload, and how the
/// search ended.
pub fn search(
    pages: &impl Pages,
    format: &Format,
    roots: &Roots,
    payload: &[u8],
    candidates: PortSet,
) -> (PortSet, Outcome) {
    let mut search: Search = bytemuck::Zeroable::zeroed();
    search.start(roots, candidates.0);
    let _ = (0..MAX_STEPS)
        .try_for_each(|_| search.step(format, roots, payload, |search| search.explore(pages)));
    let (ports, outcome) = search.result();
    (PortSet(ports), outcome)
}
