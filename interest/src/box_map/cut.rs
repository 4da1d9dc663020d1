//! Where a node of the tree divides its boxes.

use router_common::MAX_DIMENSIONS;

use crate::Hyperbox;

#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// Twice the dimension, plus one for its high side.
    pub coordinate: u8,
    /// The least value of the second half.
    at: u64,
}

impl Cut {
    pub fn half(self, key: &Hyperbox) -> usize {
        usize::from(side(key, self.coordinate) >= self.at)
    }
}

fn side(key: &Hyperbox, coordinate: u8) -> u64 {
    let bound = key.bound(coordinate / 2);
    if coordinate.is_multiple_of(2) { bound.low } else { bound.high }
}

/// The first fair cut from coordinate `turn` on, else the fairest.
pub fn choose_cut<V>(items: &[(Hyperbox, V)], turn: u8) -> Option<Cut> {
    const COORDINATES: u8 = 2 * MAX_DIMENSIONS as u8;
    let used = items.iter().fold(0, |bits, item| bits | item.0.dimensions());
    // Low sides first, then high, so that neighbouring levels cut different dimensions.
    let start = if turn == 0 { 0 } else { (turn - 1) / 2 + (turn - 1) % 2 * (COORDINATES / 2) + 1 };
    let order = (0..COORDINATES).map(|n| (start + n) % COORDINATES);
    let order = order.map(|n| n % (COORDINATES / 2) * 2 + n / (COORDINATES / 2));

    let mut best = (0, None);
    for coordinate in order.filter(|coordinate| used >> (coordinate / 2) & 1 != 0) {
        let mut sides: Vec<_> = items.iter().map(|item| side(&item.0, coordinate)).collect();
        let median = *sides.select_nth_unstable(items.len() / 2).1;
        for at in [median, median.saturating_add(1)] {
            let first = sides.iter().filter(|&&side| side < at).count();
            let smaller = first.min(items.len() - first);
            if smaller > best.0 {
                best = (smaller, Some(Cut { coordinate, at }));
            }
        }
        if best.0 * 4 >= items.len() {
            break;
        }
    }
    best.1
}
