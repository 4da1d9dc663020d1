//! Counting the sampled records that a merge would let through.

use super::Sample;
use super::shape::{Shape, Span, widen};

/// A sample in a k-d tree, on just the dimensions that the boxes bound.
#[derive(Debug)]
pub struct Traffic {
    dimensions: Vec<u8>,
    root: Node,
}

#[derive(Debug)]
struct Node {
    records: u32,
    /// A box that contains this passes all the records.
    outer: Box<Shape>,
    /// A box that does not contain this passes none. Its sides may cross.
    inner: Box<Shape>,
    /// None if the records are all alike.
    halves: Option<Box<[Node; 2]>>,
}

impl Traffic {
    pub fn new(sample: &Sample, dimensions: Vec<u8>) -> Self {
        let root = Node::build(&mut sample.shapes(&dimensions), dimensions.len(), 0);
        Self { dimensions, root }
    }

    pub fn dimensions(&self) -> &[u8] {
        &self.dimensions
    }

    /// The records that pass the hull of `a` and `b`, but neither of them.
    pub fn between(&self, a: &Shape, b: &Shape) -> u32 {
        self.root.between(a, b)
    }
}

impl Node {
    /// `turn` is the axis whose turn it is to be cut.
    fn build(records: &mut [Vec<Span>], axes: usize, turn: usize) -> Self {
        let mut outer: Box<Shape> = vec![Span::EMPTY; axes].into();
        let mut inner: Box<Shape> = vec![Span::FULL; axes].into();
        for record in &*records {
            widen(&mut outer, record);
            inner.iter_mut().zip(record).for_each(|(span, &own)| *span = span.intersection(own));
        }
        let count = records.len();
        let mut order = (turn..turn + axes).map(|axis| axis % axes);
        let halves = order.find(|&axis| count > 1 && outer[axis] != inner[axis]).map(|axis| {
            records.select_nth_unstable_by(count / 2, |a, b| a[axis].low.total_cmp(&b[axis].low));
            let (first, second) = records.split_at_mut(count / 2);
            Box::new([first, second].map(|half| Self::build(half, axes, axis + 1)))
        });
        Self { records: count as u32, outer, inner, halves }
    }

    fn between(&self, a: &Shape, b: &Shape) -> u32 {
        let in_hull = |shape: &Shape| {
            shape.iter().zip(a.iter().zip(b)).all(|(&span, (a, &b))| a.hull(b).contains(span))
        };
        let in_either = |shape: &Shape| {
            [a, b].iter().any(|own| own.iter().zip(shape).all(|(own, &span)| own.contains(span)))
        };
        if !in_hull(&self.inner) || in_either(&self.outer) {
            return 0;
        }
        match &self.halves {
            Some(halves) if !in_hull(&self.outer) || in_either(&self.inner) => {
                halves.iter().map(|half| half.between(a, b)).sum()
            }
            _ => self.records,
        }
    }
}
