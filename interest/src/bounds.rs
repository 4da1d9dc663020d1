//! How a box holds its bounds.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use crate::Bound;

/// Most boxes are regions in two or three dimensions.
const INLINE: usize = 3;

/// A slice of bounds. A short one is held in place, since an allocation, a count of references and
/// a cache miss at each use would be much of what a router spends on a box.
#[derive(Clone)]
pub enum Bounds {
    Inline(u8, [Bound; INLINE]),
    Shared(Arc<[Bound]>),
}

impl From<&[Bound]> for Bounds {
    #[inline]
    fn from(bounds: &[Bound]) -> Self {
        if bounds.len() > INLINE {
            return Self::Shared(bounds.into());
        }
        let padded = std::array::from_fn(|n| bounds.get(n).copied().unwrap_or(Bound::full(0)));
        Self::Inline(bounds.len() as u8, padded)
    }
}

impl Default for Bounds {
    fn default() -> Self {
        Self::from(&[][..])
    }
}

impl Deref for Bounds {
    type Target = [Bound];

    #[inline]
    fn deref(&self) -> &[Bound] {
        match self {
            Self::Inline(len, bounds) => &bounds[..usize::from(*len).min(INLINE)],
            Self::Shared(bounds) => bounds,
        }
    }
}

impl PartialEq for Bounds {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Bounds {}

impl PartialOrd for Bounds {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bounds {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Bounds {
    /// In whole words, which a hasher takes far more quickly than single fields.
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut dimensions = self.len() as u128;
        for bound in &**self {
            hasher.write_u128(u128::from(bound.low) << 64 | u128::from(bound.high));
            dimensions = dimensions.rotate_left(7) ^ u128::from(bound.dimension);
        }
        hasher.write_u128(dimensions);
    }
}

impl fmt::Debug for Bounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
