//! A message's coordinates, and its point in the space `objects`.

use std::ops::{Deref, Range};

use interest::{Bound, Hyperbox, Scalar};

use super::header::Header;

// The dimensions of `objects`.
pub const CLASS: u8 = 0;
pub const OBJECT: u8 = 1;
const SHARD: u8 = 2;
pub const COORDINATES: Range<u8> = 3..9;

/// Two are equal if their bits are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    /// Zeros after `len`.
    coordinates: [f64; Self::MAX],
    len: usize,
}

impl Position {
    /// The most coordinates.
    pub const MAX: usize = 6;

    /// Takes the first [`Self::MAX`].
    pub fn new(coordinates: &[f64]) -> Self {
        coordinates.iter().copied().collect()
    }

    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let (coordinates, []) = bytes.as_chunks() else { return None };
        Some(coordinates.iter().copied().map(f64::from_be_bytes).collect())
    }

    /// The bits of each coordinate, or 0.
    pub(super) fn bits(&self) -> [u64; Self::MAX] {
        self.coordinates.map(f64::to_bits)
    }

    /// A message's key for a dimension, if it is here and has that.
    fn key(&self, header: &Header, dimension: u8) -> Option<u64> {
        match dimension {
            CLASS => Some(header.class.0.into()),
            OBJECT => Some(header.object.map_or(0, |id| id.0)),
            SHARD => Some(header.shard().into()),
            _ => {
                let coordinate = self.get(usize::from(dimension - COORDINATES.start));
                coordinate.filter(|it| !it.is_nan()).map(|it| Scalar::F64.key(*it))
            }
        }
    }

    /// Whether a message that is here passes a box.
    pub(super) fn is_in(&self, header: &Header, hyperbox: &Hyperbox) -> bool {
        hyperbox.matches(|dimension| self.key(header, dimension))
    }

    /// The box that lies inside just those that such a message passes.
    pub(super) fn point(&self, header: &Header) -> Hyperbox {
        Hyperbox::new((0..COORDINATES.end).map(|dimension| {
            let key = self.key(header, dimension);
            key.map_or(Bound::empty(dimension), |key| Bound::new(dimension, key, key))
        }))
    }
}

impl FromIterator<f64> for Position {
    fn from_iter<T: IntoIterator<Item = f64>>(coordinates: T) -> Self {
        let mut position = Self::default();
        for (slot, coordinate) in position.coordinates.iter_mut().zip(coordinates) {
            (*slot, position.len) = (coordinate, position.len + 1);
        }
        position
    }
}

impl Deref for Position {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.coordinates[..self.len]
    }
}

impl PartialEq for Position {
    fn eq(&self, other: &Self) -> bool {
        (self.len, self.bits()) == (other.len, other.bits())
    }
}

#[cfg(test)]
mod tests {
    use interest::Space;

    use super::*;
    use crate::member::content::Content;
    use crate::member::header::{Kind, Parts};
    use crate::member::{Class, MemberId, ObjectId};

    #[test]
    fn a_point_is_what_a_router_reads() {
        let content = Content::new(Space::load("objects").unwrap()).unwrap();
        let coordinates = [-0.0, f64::NAN, f64::INFINITY, -1.5, 1e-310, 7.0];
        for (len, object) in (0..=6).zip([None, Some(ObjectId(u64::MAX))].into_iter().cycle()) {
            let (kind, class, sender) = (Kind::Message, Class(9), MemberId(1));
            let header = Header { kind, class, object, sequence: 5, sender, heartbeat: 0 };
            let position = Position::new(&coordinates[..len]);
            let read = content.points(&Parts::new(header, position, b"text").write());
            assert_eq!(read, Some(vec![position.point(&header)]));
        }
    }
}
