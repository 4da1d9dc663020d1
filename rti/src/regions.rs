//! Regions, and how they become coordinates and filters.
//!
//! A message carries both bounds of each of its class's first dimensions, so overlap is a box test.
//! It also carries its regions whole, and the receiver finishes the test.

use std::collections::BTreeMap;
use std::ops::Range;

use afsp::Extent;

use crate::error::require;
use crate::fom::{Class, Fom, SLOTS};
use crate::{AttributeHandle, DimensionHandle, Exception, RegionHandle, Result, Rti};

/// A region's range in each of its dimensions.
pub type Ranges = Vec<(DimensionHandle, Range<u32>)>;
/// Some attributes, and the regions that go with each of them.
pub type AttributeRegions = (Vec<AttributeHandle>, Vec<RegionHandle>);

/// For each slot, the coordinates that hold a lower bound and an upper one.
const COORDINATES: [[&str; 2]; SLOTS] = [["x", "y"], ["z", "u"], ["v", "w"]];
const MAX_REGIONS: usize = 1 << 20;

struct Region {
    /// As they have been set.
    bounds: BTreeMap<DimensionHandle, Option<Range<u32>>>,
    committed: Option<Ranges>,
}

#[derive(Default)]
pub struct Regions {
    all: BTreeMap<RegionHandle, Region>,
    last: u64,
}

impl Regions {
    fn get(&mut self, handle: RegionHandle) -> Result<&mut Region> {
        let none = || {
            Exception::InvalidRegion
                .because(format_args!("this federate has no region {}", handle.0))
        };
        self.all.get_mut(&handle).ok_or_else(none)
    }

    /// Those of a region that is in use, and so has been committed.
    pub fn ranges(&self, handle: RegionHandle) -> &Ranges {
        static NONE: Ranges = Vec::new();
        self.all.get(&handle).and_then(|region| region.committed.as_ref()).unwrap_or(&NONE)
    }

    pub fn all_ranges(&self, handles: &[RegionHandle]) -> Vec<Ranges> {
        handles.iter().map(|handle| self.ranges(*handle).clone()).collect()
    }

    /// Fails unless these can be used with a class.
    pub fn check(&mut self, handles: &[RegionHandle], class: &Class, fom: &Fom) -> Result<()> {
        for &handle in handles {
            let region = self.get(handle)?;
            require!(
                region.committed.is_some(),
                InvalidRegion,
                "region {} has not been committed",
                handle.0
            );
            if let Some(other) = region.bounds.keys().find(|it| !class.dimensions.contains(it)) {
                let text = format!(
                    "`{}` does not have the dimension `{}`",
                    class.name,
                    fom.dimension(*other)?.name
                );
                return Err(Exception::InvalidRegionContext.because(text));
            }
        }
        Ok(())
    }

    /// The same for some attributes of the class.
    pub fn check_pairs(
        &mut self,
        pairs: &[AttributeRegions],
        class: &Class,
        fom: &Fom,
    ) -> Result<()> {
        pairs.iter().try_for_each(|(attributes, regions)| {
            class.check(attributes.iter().map(|it| it.0), Exception::AttributeNotDefined)?;
            self.check(regions, class, fom)
        })
    }
}

fn range_in(ranges: &Ranges, dimension: DimensionHandle) -> Option<&Range<u32>> {
    ranges.iter().find(|(own, _)| *own == dimension).map(|(_, range)| range)
}

/// Whether two regions have a dimension in common, and overlap in each that they have. `class` is
/// the one that is subscribed to or asked for: a subscriber has no range in a subclass's dimensions.
pub fn overlap(a: &Ranges, b: &Ranges, class: &Class, fom: &Fom) -> bool {
    let mut has_common = false;
    let overlaps_in = |&dimension: &DimensionHandle| {
        let default = || fom.dimensions.get(&dimension)?.default.as_ref();
        let both =
            range_in(a, dimension).or_else(default).zip(range_in(b, dimension).or_else(default));
        has_common |= both.is_some();
        both.is_none_or(|(a, b)| a.start < b.end && b.start < a.end)
    };
    let is_of_subclass =
        |it: &Ranges| !it.is_empty() && it.iter().all(|it| !class.dimensions.contains(&it.0));
    class.dimensions.iter().all(overlaps_in)
        && (has_common || is_of_subclass(a) || is_of_subclass(b))
}

/// The coordinates of a message that is sent with some regions: those of their hull.
pub fn position(regions: &[Ranges], class: &Class) -> Vec<f64> {
    let hull = |&dimension: &DimensionHandle| {
        let all: Option<Vec<_>> =
            regions.iter().map(|ranges| range_in(ranges, dimension)).collect();
        let bounds = all.and_then(|all| {
            Some([all.iter().map(|it| it.start).min()?, all.iter().map(|it| it.end).max()?])
        });
        // NaN passes every test.
        bounds.map_or([f64::NAN; 2], |bounds| bounds.map(f64::from))
    };
    if regions.is_empty() { Vec::new() } else { class.slots().iter().flat_map(hull).collect() }
}

/// What passes each message whose hull overlaps a region, for classes that have these slots.
pub fn extent(ranges: &Ranges, slots: &[DimensionHandle]) -> Extent {
    let tests = slots.iter().zip(COORDINATES).filter_map(|(dimension, [lower, upper])| {
        let Range { start, end } = range_in(ranges, *dimension)?;
        Some([
            (lower, 0.0..=f64::from(end - 1)),
            (upper, f64::from(start + 1)..=f64::from(u32::MAX)),
        ])
    });
    Extent::ranges(tests.flatten())
}

impl Rti {
    /// Makes a region. Each dimension needs its bounds, and then the region a commit.
    pub fn create_region(&self, dimensions: &[DimensionHandle]) -> Result<RegionHandle> {
        self.with_federate(|federate, _| {
            dimensions.iter().try_for_each(|it| federate.fom.dimension(*it).map(drop))?;
            require!(
                federate.regions.all.len() < MAX_REGIONS,
                RTIinternalError,
                "a federate has at most {MAX_REGIONS} regions; delete some"
            );
            let (regions, bounds) =
                (&mut federate.regions, dimensions.iter().map(|it| (*it, None)).collect());
            regions.last += 1;
            regions.all.insert(RegionHandle(regions.last), Region { bounds, committed: None });
            Ok(RegionHandle(regions.last))
        })
    }

    /// Sets a range, which takes effect at the next commit.
    pub fn set_range(
        &self,
        region: RegionHandle,
        dimension: DimensionHandle,
        range: Range<u32>,
    ) -> Result<()> {
        self.with_federate(|federate, _| {
            let bounds = federate
                .regions
                .get(region)?
                .bounds
                .get_mut(&dimension)
                .ok_or_else(|| lacks(region))?;
            let stated = federate.fom.dimension(dimension)?;
            let (name, most) = (&stated.name, stated.upper_bound);
            require!(
                !range.is_empty() && range.end <= most,
                InvalidRangeBound,
                "{range:?} is not a range in `{name}`, which has 0..{most}"
            );
            *bounds = Some(range);
            Ok(())
        })
    }

    /// The range that was last set, or else the whole dimension.
    pub fn range(&self, region: RegionHandle, dimension: DimensionHandle) -> Result<Range<u32>> {
        self.with_federate(|federate, _| {
            let bounds = federate
                .regions
                .get(region)?
                .bounds
                .get(&dimension)
                .ok_or_else(|| lacks(region))?;
            Ok(bounds.clone().unwrap_or(0..federate.fom.dimension(dimension)?.upper_bound))
        })
    }

    /// The dimensions that a region was made with.
    pub fn region_dimensions(&self, region: RegionHandle) -> Result<Vec<DimensionHandle>> {
        self.with_federate(|federate, _| {
            Ok(federate.regions.get(region)?.bounds.keys().copied().collect())
        })
    }

    /// Puts the ranges that have been set into effect. What both the old and the new hold is delivered
    /// without a break.
    pub fn commit_regions(&self, regions: &[RegionHandle]) -> Result<()> {
        self.with_federate(|federate, network| {
            let mut changes = Vec::new();
            for &handle in regions {
                let Region { bounds, committed } = federate.regions.get(handle)?;
                let new: Option<Ranges> =
                    bounds.iter().map(|(it, range)| Some((*it, range.clone()?))).collect();
                require!(
                    new.is_some(),
                    InvalidRegion,
                    "a dimension of region {} has no bounds",
                    handle.0
                );
                changes.extend((new != *committed).then_some((handle, new)));
            }
            let handles = Vec::from_iter(changes.iter().map(|it| it.0));
            for (handle, ranges) in changes {
                federate.regions.get(handle)?.committed = ranges;
            }
            let outcome = federate.move_subscription_regions(&handles, network);
            outcome.and(federate.move_update_regions(&handles, network))
        })
    }

    /// Deletes one that is not in use.
    pub fn delete_region(&self, region: RegionHandle) -> Result<()> {
        self.with_federate(|federate, _| {
            federate.regions.get(region)?;
            let is_free = !federate.subscriptions.uses(region) && !federate.own.uses(region);
            require!(is_free, RegionInUseForUpdateOrSubscription, "region {} is in use", region.0);
            federate.regions.all.remove(&region);
            Ok(())
        })
    }
}

fn lacks(region: RegionHandle) -> crate::Error {
    Exception::RegionDoesNotContainSpecifiedDimension
        .because(format_args!("region {} was made without it", region.0))
}
