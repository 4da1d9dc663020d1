//! What is asked of the distributor: `--where`, and the boxes of `--follow`.

use std::collections::hash_map::Entry;
use std::time::Duration;

use afsp::{Class, Member, RegionId};
use anyhow::{Context, Result};
use foldhash::HashMap;
use follow::{Amendment, Observer};
use interest::{Hyperbox, Space};

pub struct Subscription {
    space: Space,
    observer: Option<Observer>,
    /// A region for each box, with the number of times that it is held.
    regions: HashMap<Hyperbox, (RegionId, usize)>,
}

impl Subscription {
    pub fn new(space: Space, observer: Option<Observer>) -> Self {
        Self { space, observer, regions: HashMap::default() }
    }

    /// Gives whether [`Self::advance`] should not wait for the next batch.
    pub fn observe(&mut self, now: Duration, payload: &[u8], is_own: bool) -> bool {
        self.observer.as_mut().is_some_and(|it| it.observe(now, payload, is_own))
    }

    /// Moves the followed boxes. Additions go first, so that nothing is missed between.
    pub fn advance(&mut self, now: Duration, member: &Member) -> Result<()> {
        let Some(observer) = &mut self.observer else { return Ok(()) };
        let Amendment { added, removed } = observer.advance(now);
        self.add(added, member)?;
        for hyperbox in removed {
            match self.regions.entry(hyperbox) {
                Entry::Occupied(mut held) if held.get().1 > 1 => held.get_mut().1 -= 1,
                Entry::Occupied(held) => member.delete_region(held.remove().0)?,
                Entry::Vacant(_) => {}
            }
        }
        Ok(())
    }

    pub fn add(
        &mut self,
        boxes: impl IntoIterator<Item = Hyperbox>,
        member: &Member,
    ) -> Result<()> {
        for hyperbox in boxes {
            match self.regions.entry(hyperbox) {
                Entry::Occupied(mut held) => held.get_mut().1 += 1,
                Entry::Vacant(free) => {
                    let region =
                        member.create_region(free.key().display(&self.space).to_string())?;
                    member.subscribe(Class::ANY, region).context("cannot subscribe")?;
                    free.insert((region, 1));
                }
            }
        }
        Ok(())
    }

    /// How many entities are followed, if any can be.
    pub fn entities(&self, now: Duration) -> Option<usize> {
        Some(self.observer.as_ref()?.site().report(now, Default::default(), 0).count)
    }
}
