//! A member's regions and subscriptions, and the boxes that they come to.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use interest::{BoxMap, Filter, Hyperbox};

use super::error::Error;
use super::message::Class;
use crate::delta::Delta;
use crate::{OverLimit, limits};

const REGIONS: usize = 1 << 20;

/// Names a region of one member. No number is used twice, and none is 0.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct RegionId(pub u64);

/// Passes a change on to the routers, or refuses it.
pub trait Signal: FnOnce(&Delta) -> Result<(), Error> {}
impl<F: FnOnce(&Delta) -> Result<(), Error>> Signal for F {}

#[derive(Default)]
struct Region {
    extent: Filter,
    /// The classes that are subscribed to here, each with its box.
    classes: BTreeMap<Class, Hyperbox>,
}

impl Region {
    fn boxes(&self) -> Vec<Hyperbox> {
        self.classes.values().flat_map(|class| within(&self.extent, class)).collect()
    }
}

fn within(extent: &Filter, class: &Hyperbox) -> impl Iterator<Item = Hyperbox> {
    extent.boxes().iter().map(|part| part.intersection(class))
}

/// Each change gives the boxes that are no longer asked for. One that fails changes nothing.
pub struct Regions {
    /// `None` is the whole space.
    regions: BTreeMap<Option<RegionId>, Region>,
    request: Request,
}

impl Default for Regions {
    fn default() -> Self {
        let extent = Filter::from_iter([Hyperbox::all()]);
        let everywhere = Region { extent, ..Region::default() };
        Self { regions: [(None, everywhere)].into(), request: Request::default() }
    }
}

impl Regions {
    pub fn is_empty(&self) -> bool {
        self.request.boxes.is_empty()
    }

    pub fn wants(&self, point: &Hyperbox) -> bool {
        self.request.boxes.covers(point)
    }

    pub fn create(&mut self, extent: Filter) -> Result<RegionId, Error> {
        // Shared by all members, so that none takes another's region for one of its own.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        OverLimit::check("the regions of a member", self.regions.len(), REGIONS)?;
        let id = RegionId(NEXT.fetch_add(1, Ordering::Relaxed));
        self.regions.insert(Some(id), Region { extent, ..Region::default() });
        Ok(id)
    }

    pub fn modify(
        &mut self,
        id: RegionId,
        extent: Filter,
        signal: impl Signal,
    ) -> Result<Vec<Hyperbox>, Error> {
        let region = find(&mut self.regions, Some(id))?;
        // Before the boxes are made, since there may be billions.
        check_size(extent.boxes().len().saturating_mul(region.classes.len()))?;
        let new = Region { extent, classes: region.classes.clone() };
        let gone = self.request.exchange(&new.boxes(), &region.boxes(), signal)?;
        *region = new;
        Ok(gone)
    }

    pub fn delete(&mut self, id: RegionId, signal: impl Signal) -> Result<Vec<Hyperbox>, Error> {
        let gone = self.modify(id, Filter::default(), signal)?;
        self.regions.remove(&Some(id));
        Ok(gone)
    }

    pub fn subscribe(
        &mut self,
        (class, bounds): (Class, Hyperbox),
        id: Option<RegionId>,
        signal: impl Signal,
    ) -> Result<Vec<Hyperbox>, Error> {
        let region = find(&mut self.regions, id)?;
        if !region.classes.contains_key(&class) {
            self.request.exchange(&Vec::from_iter(within(&region.extent, &bounds)), &[], signal)?;
            region.classes.insert(class, bounds);
        }
        Ok(Vec::new())
    }

    pub fn unsubscribe(
        &mut self,
        class: Class,
        id: Option<RegionId>,
        signal: impl Signal,
    ) -> Result<Vec<Hyperbox>, Error> {
        let region = find(&mut self.regions, id)?;
        let Some(bounds) = region.classes.get(&class) else {
            return Err(Error::Invalid(format!("class {} is not subscribed to there", class.0)));
        };
        let lost = Vec::from_iter(within(&region.extent, bounds));
        let gone = self.request.exchange(&[], &lost, signal)?;
        region.classes.remove(&class);
        Ok(gone)
    }
}

fn find(
    regions: &mut BTreeMap<Option<RegionId>, Region>,
    id: Option<RegionId>,
) -> Result<&mut Region, Error> {
    let unknown = || format!("this member has no region {}", id.map_or(0, |id| id.0));
    regions.get_mut(&id).ok_or_else(|| Error::Invalid(unknown()))
}

fn check_size(boxes: usize) -> Result<(), OverLimit> {
    OverLimit::check("the boxes in a member's subscriptions", boxes, limits::BOXES / 2)
}

/// The boxes that are asked for, each with the number of subscriptions that have it.
#[derive(Default)]
struct Request {
    boxes: BoxMap<usize>,
    total: usize,
}

impl Request {
    fn exchange(
        &mut self,
        gained: &[Hyperbox],
        lost: &[Hyperbox],
        signal: impl Signal,
    ) -> Result<Vec<Hyperbox>, Error> {
        check_size(self.total + gained.len() - lost.len())?;
        let delta = self.count(gained, lost);
        if !delta.is_empty() {
            signal(&delta).inspect_err(|_| drop(self.count(lost, gained)))?;
        }
        Ok(delta.removed.into_iter().collect())
    }

    fn count(&mut self, gained: &[Hyperbox], lost: &[Hyperbox]) -> Delta {
        let mut delta = Delta::default();
        for member in gained {
            if let Some(uses) = self.boxes.get_mut(member) {
                *uses += 1;
            } else {
                self.boxes.insert(member.clone(), 1);
                delta.add(member.clone());
            }
        }
        for member in lost {
            if let Some(uses @ 2..) = self.boxes.get_mut(member) {
                *uses -= 1;
            } else {
                self.boxes.remove(member);
                delta.remove(member.clone());
            }
        }
        self.total = self.total + gained.len() - lost.len();
        delta
    }
}
