//! How the builder refers to nodes.

pub type NodeId = u32;

/// A child's position in its parent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    pub node: NodeId,
    pub index: u8,
}
