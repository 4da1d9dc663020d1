//! A small content space, and regions of it that owe nothing to the box algebra under test.

use std::net::SocketAddr;
use std::sync::LazyLock;

use afsp_proto::host::Channel;
use interest::{Bound, Hyperbox, Space};

const SPACE: &str = r#"
name = "plane"
byte-order = "big"
dimensions = { x = "u32", y = "u32", kind = "u8" }
record = { fields = { x = 0, y = 4, kind = 8 } }
"#;

pub fn space() -> Space {
    static PARSED: LazyLock<Space> = LazyLock::new(|| Space::parse(SPACE).unwrap());
    PARSED.clone()
}

/// A space that reads the same names from other bytes.
pub fn other_space() -> Space {
    Space::parse(&SPACE.replace("big", "little")).unwrap()
}

pub fn group(number: u8) -> SocketAddr {
    ([239, 1, 2, number], 3000).into()
}

pub fn channel(number: u8) -> Channel {
    Channel { address: group(number), space: space() }
}

/// The value of each dimension that the record has.
pub type Record = [Option<u64>; 3];

/// A record that has every dimension.
pub fn at(x: u64) -> Record {
    [Some(x), Some(0), Some(0)]
}

/// An interval of each dimension that is tested.
#[derive(Clone, Copy, Debug, Default)]
pub struct Region(pub [Option<(u64, u64)>; 3]);

/// The region that tests only `x`.
pub fn strip(low: u64, high: u64) -> Region {
    Region([Some((low, high)), None, None])
}

/// Strips that do not touch. The nth starts at 10 n.
pub fn strips(numbers: std::ops::Range<u64>) -> Vec<Region> {
    numbers.map(|n| strip(10 * n, 10 * n + 4)).collect()
}

impl Region {
    fn holds(&self, record: Record, if_lacking: bool) -> bool {
        self.0.iter().zip(record).all(|test| match test {
            (None, _) => true,
            (Some(_), None) => if_lacking,
            (&Some((low, high)), Some(value)) => (low..=high).contains(&value),
        })
    }

    pub fn includes(&self, record: Record) -> bool {
        self.holds(record, true)
    }

    pub fn hyperbox(&self) -> Hyperbox {
        let tests = self.0.iter().zip(0..);
        Hyperbox::new(
            tests.filter_map(|(test, n)| test.map(|(low, high)| Bound::new(n, low, high))),
        )
    }
}

/// What a subscriber asks for.
#[derive(Clone, Debug, Default)]
pub struct Wish {
    pub regions: Vec<Region>,
    pub except: Vec<Region>,
}

impl Wish {
    pub fn includes(&self, record: Record) -> bool {
        self.regions.iter().any(|region| region.includes(record))
            && !self.except.iter().any(|region| region.holds(record, false))
    }
}

impl<T: Into<Vec<Region>>> From<T> for Wish {
    fn from(regions: T) -> Self {
        Self { regions: regions.into(), except: Vec::new() }
    }
}
