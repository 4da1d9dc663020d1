//! DIS payloads, and what filters and exclusions do with them.

use interest::{Filter, Hyperbox, Space};
use map_3d::{Ellipsoid, geodetic2ecef};

/// A PDU of that type, all zeros but for its header and `fields`.
pub fn pdu(kind: u8, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut payload = vec![0; 144];
    payload[..3].copy_from_slice(&[7, 1, kind]);
    payload[9] = 144;
    for (offset, bytes) in fields {
        payload[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
    payload
}

/// An Entity State at so many degrees and metres.
pub fn entity_at(lat: f64, lon: f64, altitude: f64) -> Vec<u8> {
    let position: [f64; 3] =
        geodetic2ecef(lat.to_radians(), lon.to_radians(), altitude, Ellipsoid::WGS84).into();
    pdu(1, &[(48, position.map(f64::to_be_bytes).as_flattened())])
}

/// One test, in the four places where it can stand.
pub struct Uses {
    space: Space,
    pub filter: Filter,
    negated: Filter,
    exclusion: Vec<Hyperbox>,
    negated_exclusion: Vec<Hyperbox>,
}

impl Uses {
    pub fn new(text: &str, space: &Space) -> Self {
        let opposite = format!("not ({text})");
        let filter = |text| Filter::parse(text, space).unwrap_or_else(|error| panic!("{error}"));
        Self {
            space: space.clone(),
            filter: filter(text),
            negated: filter(&opposite),
            exclusion: Filter::parse_exclusion(text, space).unwrap(),
            negated_exclusion: Filter::parse_exclusion(&opposite, space).unwrap(),
        }
    }

    /// Whether the record reaches those who want the test to hold: by `TEST`, and by excluding
    /// `not TEST`. Then the same for those who want it to fail.
    pub fn deliveries(&self, payload: &[u8]) -> [[bool; 2]; 2] {
        let keys = interest::SpaceExt::records(&self.space, payload).unwrap()[0];
        let takes = |exclusion: &Hyperbox| {
            exclusion.bounds().iter().all(|bound| {
                keys[usize::from(bound.dimension)]
                    .is_some_and(|it| bound.low <= it && it <= bound.high)
            })
        };
        [(&self.filter, &self.negated_exclusion), (&self.negated, &self.exclusion)].map(
            |(filter, exclusion)| {
                [filter.matches(&self.space, payload), !exclusion.iter().any(takes)]
            },
        )
    }

    /// Whether all those get the record who are owed it, given whether the test truly holds.
    pub fn delivers(&self, payload: &[u8], holds: bool) -> bool {
        self.deliveries(payload)[usize::from(!holds)] == [true; 2]
    }

    /// Whether they alone get it.
    pub fn is_exact(&self, payload: &[u8], holds: bool) -> bool {
        self.deliveries(payload) == [[holds; 2], [!holds; 2]]
    }
}
