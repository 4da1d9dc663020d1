//! Covering many boxes with few. `docs/development/simplification.md` describes the method.
//!
//! Costs are estimated in floating point, but they only choose which boxes go together. Every
//! box that comes out is a hull taken on exact keys, so no rounding can lose a wanted record.

mod axis;
mod changes;
mod clusters;
mod cover;
mod groups;
mod measure;
mod pnn;
mod sample;
mod shape;
mod simplifier;
mod split;
mod traffic;

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

pub use self::changes::Changes;
use self::cover::Cover;
use self::measure::Measure;
pub use self::sample::Sample;
pub use self::simplifier::Simplifier;
use crate::{Filter, Hyperbox, Space};

/// Refinement regroups this many pieces for each box of the result.
const PIECES: usize = 4;
/// The last merges, which are made strictly cheapest first.
const GREEDY: usize = 128;

/// What simplification keeps small.
#[derive(Clone, Debug, Default)]
pub enum Cost {
    /// The volume that is covered but was not asked for.
    #[default]
    Volume,
    /// The sampled records that pass but were not asked for. Volume breaks ties.
    Traffic(Sample),
}

/// At most `to` boxes, in order, such that each of `boxes` is inside one of them. If there are
/// no more than `to` distinct `boxes`, those are the result.
///
/// ```
/// use interest::{Cost, Filter, Space, simplify};
///
/// let dis = Space::load("dis")?;
/// let wanted = Filter::parse("x in 0..10 or x in 12..20 or x in 900..910", &dis)?;
/// let two = simplify(&dis, wanted, 2.try_into()?, &Cost::Volume);
/// assert_eq!(two, Filter::parse("x in 0..20 or x in 900..910", &dis)?.boxes());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn simplify(
    space: &Space,
    boxes: impl IntoIterator<Item = Hyperbox>,
    to: NonZeroUsize,
    cost: &Cost,
) -> Vec<Hyperbox> {
    let boxes = Vec::from_iter(boxes);
    let mut distinct = BTreeSet::new();
    let fits = boxes.iter().all(|key| !distinct.insert(key) || distinct.len() <= to.get());
    match fits {
        true => distinct.into_iter().cloned().collect(),
        false => reduce(&Measure::new(space, cost, &boxes), &boxes, to.get()),
    }
}

fn reduce(measure: &Measure, boxes: &[Hyperbox], to: usize) -> Vec<Hyperbox> {
    let pieces = Filter::from_iter(pnn::merge(measure, boxes, PIECES * (to + GREEDY)));
    if pieces.boxes().len() <= to {
        return pieces.into_iter().collect();
    }
    let hulls = pnn::merge(measure, pieces.boxes(), to + GREEDY);
    let mut cover = Cover::new(measure.clone(), to, hulls, pieces);
    cover.settle();
    cover.hulls().cloned().collect::<Filter>().into_iter().collect()
}
