//! A LAN that divides the world into a grid, with a multicast group for each cell.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use afsp_proto::{ChannelId, Port};
use interest::{Bound, Hyperbox};

/// The grid of one channel on one interface.
#[derive(Clone, Debug)]
pub struct Gateway {
    /// The channel's number.
    pub channel: ChannelId,
    /// The interface.
    pub port: Port,
    /// The group of cell 0. Those of the others count up from it.
    pub first_group: IpAddr,
    /// The group of records that are in no one cell.
    pub catch_all: IpAddr,
    /// Cells are numbered with the first of these running fastest.
    pub axes: Vec<GridAxis>,
}

/// How a grid divides one dimension. Its outer cells reach to the ends.
#[derive(Clone, Debug)]
pub struct GridAxis {
    /// The dimension's number.
    pub dimension: u8,
    /// The least key of each cell but the first, in rising order.
    pub borders: Vec<u64>,
}

impl GridAxis {
    fn cells(&self) -> usize {
        self.borders.len() + 1
    }

    fn bound(&self, cell: usize) -> Bound {
        let low = cell.checked_sub(1).map_or(0, |before| self.borders[before]);
        Bound::new(self.dimension, low, self.borders.get(cell).map_or(u64::MAX, |next| next - 1))
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Gateway {
    /// The number of cells.
    pub fn cells(&self) -> usize {
        self.axes.iter().map(GridAxis::cells).product()
    }

    /// The group of a cell. Only the last 32 bits count up, as in the kernel.
    pub fn group(&self, cell: usize) -> IpAddr {
        let first = bits(self.first_group);
        let last = (first as u32).wrapping_add(cell as u32);
        match self.first_group {
            IpAddr::V4(_) => Ipv4Addr::from_bits(last).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(first >> 32 << 32 | u128::from(last)).into(),
        }
    }

    /// The cell whose group this is.
    pub fn cell(&self, group: IpAddr) -> Option<usize> {
        let cell = usize::try_from(bits(group).checked_sub(bits(self.first_group))?).ok()?;
        (cell < self.cells() && self.group(cell) == group).then_some(cell)
    }

    /// The group of a record, given as a box with an empty bound for each dimension that it lacks.
    pub fn group_of(&self, point: &Hyperbox) -> IpAddr {
        let cell = self.axes.iter().rev().try_fold(0, |cell, axis| {
            let key = Some(point.bound(axis.dimension)).filter(|it| !it.is_empty())?.low;
            Some(cell * axis.cells() + axis.borders.partition_point(|border| *border <= key))
        });
        cell.map_or(self.catch_all, |cell| self.group(cell))
    }

    /// Whether `group` is that of a cell, or the catch-all.
    pub fn has(&self, group: IpAddr) -> bool {
        group == self.catch_all || self.cell(group).is_some()
    }

    /// The group of every cell, and the catch-all.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        (0..self.cells()).map(|cell| self.group(cell)).chain([self.catch_all])
    }

    /// What a host that joins `group` asks for. It is nothing if that is not one of the grid's.
    pub fn subscription(&self, group: IpAddr) -> Vec<Hyperbox> {
        if group == self.catch_all {
            let lacking = |axis: &GridAxis| Hyperbox::new([Bound::empty(axis.dimension)]);
            return self.axes.iter().map(lacking).collect();
        }
        let cell = |mut rest: usize| {
            Hyperbox::new(self.axes.iter().map(|axis| {
                let bound = axis.bound(rest % axis.cells());
                rest /= axis.cells();
                bound
            }))
        };
        self.cell(group).map(cell).into_iter().collect()
    }
}
