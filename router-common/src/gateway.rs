//! A gateway's grid in compiled form: from a record to the cell that it is in.

use bytemuck::{Pod, Zeroable};

use crate::field::Payload;
use crate::format::Format;
use crate::maps::Address;
use crate::walk::RecordRef;
use crate::{MAX_DIMENSIONS, MAX_LAYOUTS, opaque};

/// Gateways on one router.
pub const MAX_GATEWAYS: usize = 64;
/// Dimensions of one grid.
pub const MAX_GRID_AXES: usize = 3;
/// Cells along one of them.
pub const MAX_AXIS_CELLS: usize = 256;
/// Cells of one grid.
pub const MAX_CELLS: usize = 1 << 16;

/// One gateway.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Grid {
    /// The group of cell 0.
    pub first_group: Address,
    /// The group of records that are in no one cell.
    pub catch_all: Address,
    /// An axis that is not in use has no cells.
    pub axes: [AxisCells; MAX_GRID_AXES],
}

/// The cells along one dimension.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct AxisCells {
    /// The dimension's number.
    pub dimension: u32,
    /// The number of cells.
    pub cells: u32,
    /// The greatest key of each cell, and `u64::MAX` from the last on.
    pub ends: [u64; MAX_AXIS_CELLS],
}

impl Grid {
    /// The number of a record's cell, unless it lacks one of the grid's dimensions.
    #[inline(always)]
    pub fn cell<P: Payload + ?Sized>(
        &self,
        format: &Format,
        payload: &P,
        record: RecordRef,
    ) -> Option<u32> {
        let fields = &format.layouts[record.layout % MAX_LAYOUTS];
        // The compiler would step a negative offset, which the verifier refuses.
        let axes = (0..MAX_GRID_AXES as u64).rev().flat_map(|n| self.axes.get(opaque(n) as usize));
        axes.filter(|axis| axis.cells != 0).try_fold(0, |cell: u32, axis| {
            let field = fields[opaque(axis.dimension.into()) as usize % MAX_DIMENSIONS];
            Some(cell * axis.cells + axis.cell(field.key(payload, record.extent)?))
        })
    }
}

impl AxisCells {
    /// A binary search with no branch, which the verifier would follow both ways at every step.
    #[inline(always)]
    fn cell(&self, key: u64) -> u32 {
        (0..MAX_AXIS_CELLS.ilog2()).rev().fold(0, |before: u64, bit| {
            let end = self.ends[opaque(before + (1 << bit) - 1) as usize % MAX_AXIS_CELLS];
            let borrow = !end & key | !(end ^ key) & opaque(end.wrapping_sub(key));
            before + (opaque(borrow) >> 63 << bit)
        }) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_agrees_with_counting() {
        for cells in [1, 2, 3, 100, MAX_AXIS_CELLS] {
            let mut axis =
                AxisCells { dimension: 0, cells: cells as u32, ends: [u64::MAX; MAX_AXIS_CELLS] };
            for (n, end) in (1..).zip(&mut axis.ends[..cells - 1]) {
                *end = u64::MAX / cells as u64 * n;
            }
            for key in axis.ends.iter().flat_map(|&end| [0, end - 1, end, end.saturating_add(1)]) {
                let below = axis.ends.iter().filter(|&&end| end < key).count();
                assert_eq!(axis.cell(key) as usize, below, "{key} among {cells}");
            }
        }
    }
}
