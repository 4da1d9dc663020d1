//! Data distribution management, against an oracle that compares every pair of regions.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

/// `Unit` is the fourth, which routers do not see, and has a default range.
const DIMENSIONS: [(&str, u32); 4] = [("East", 1000), ("North", 1000), ("Side", 4), ("Unit", 10)];

type Ranges = Vec<(&'static str, Range<u32>)>;

fn random_ranges(random: &mut ChaCha8Rng, like: Option<&Ranges>) -> Ranges {
    let mut ranges = Ranges::new();
    for (name, bound) in DIMENSIONS {
        if like.map_or_else(|| random.random_bool(0.7), |old| old.iter().any(|it| it.0 == name)) {
            // Coarse steps, so that many regions just touch.
            let (step, steps) = (bound.div_ceil(5), bound / bound.div_ceil(5));
            let low = random.random_range(0..steps);
            ranges
                .push((name, low * step..random.random_range(low + 1..=steps.min(low + 3)) * step));
        }
    }
    ranges
}

fn overlap(a: &Ranges, b: &Ranges) -> bool {
    DIMENSIONS.iter().all(|(name, _)| {
        let find = |ranges: &Ranges| {
            ranges
                .iter()
                .find(|it| it.0 == *name)
                .map(|it| it.1.clone())
                .or((*name == "Unit").then_some(0..5))
        };
        find(a).zip(find(b)).is_none_or(|(a, b)| a.into_iter().any(|point| b.contains(&point)))
    })
}

/// The regions of one federate.
struct Side {
    regions: Vec<(RegionHandle, Ranges)>,
}

impl Side {
    fn new(federate: &Federate, count: usize, random: &mut ChaCha8Rng) -> Result<Self> {
        let region = |_| {
            let ranges = random_ranges(random, None);
            Ok((federate.region(&ranges)?, ranges))
        };
        Ok(Self { regions: (0..count).map(region).collect::<Result<_>>()? })
    }

    fn pick(&self, random: &mut ChaCha8Rng) -> RegionHandle {
        self.regions[random.random_range(0..self.regions.len())].0
    }

    fn ranges<'a>(
        &'a self,
        handles: &'a BTreeSet<RegionHandle>,
    ) -> impl Iterator<Item = &'a Ranges> {
        self.regions.iter().filter(|it| handles.contains(&it.0)).map(|it| &it.1)
    }

    fn move_one(&mut self, federate: &Federate, random: &mut ChaCha8Rng) -> Result<()> {
        let index = random.random_range(0..self.regions.len());
        let (handle, ranges) = &mut self.regions[index];
        *ranges = random_ranges(random, Some(ranges));
        federate.move_region(*handle, ranges)
    }
}

#[test]
fn scope_and_reflections_follow_overlap_through_random_changes() -> Result<()> {
    let (channel, random) = (Channel::new()?, &mut ChaCha8Rng::seed_from_u64(19));
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, attributes) = (owner.class("Vehicle.Tank"), owner.attributes(["Damage", "Rounds"]));
    let (mut sent, mut wanted) = (Side::new(&owner, 12, random)?, Side::new(&viewer, 3, random)?);
    owner.publish_object_class(tank, &attributes)?;
    let (mut updates, mut subscriptions) = (BTreeMap::new(), BTreeMap::<_, BTreeSet<_>>::new());
    for _ in 0..15 {
        let regions = attributes.map(|attribute| (vec![attribute], vec![sent.pick(random)]));
        let object = owner.register_object(tank, None, &regions)?;
        updates
            .extend(regions.map(|(attribute, regions)| {
                ((object, attribute[0]), BTreeSet::from_iter(regions))
            }));
    }
    let (mut in_scope, mut known, mut totals) = (BTreeSet::new(), BTreeSet::new(), [0, 0]);
    for step in 0..60_u8 {
        let attribute = attributes[random.random_range(0..2)];
        match random.random_range(0..5) {
            0 => sent.move_one(&owner, random)?,
            1 => wanted.move_one(&viewer, random)?,
            2 => {
                let index = random.random_range(0..updates.len());
                let (&(object, attribute), regions) = updates.iter_mut().nth(index).unwrap();
                let region = regions
                    .first()
                    .copied()
                    .filter(|_| random.random())
                    .unwrap_or(sent.pick(random));
                let pairs = [(vec![attribute], vec![region])];
                match regions.remove(&region) {
                    true => owner.unassociate_regions(object, &pairs)?,
                    false => owner
                        .associate_regions(object, &pairs)
                        .map(|()| _ = regions.insert(region))?,
                }
            }
            _ => {
                let (regions, region) =
                    (subscriptions.entry(attribute).or_default(), wanted.pick(random));
                let pairs = [(vec![attribute], vec![region])];
                match regions.remove(&region) {
                    true => viewer.unsubscribe_object_class_with_regions(tank, &pairs)?,
                    false => viewer
                        .subscribe_object_class_with_regions(tank, &pairs)
                        .map(|()| _ = regions.insert(region))?,
                }
            }
        }
        let meets = |((_, attribute), regions): &(&(_, AttributeHandle), &BTreeSet<_>)| {
            let mut own = subscriptions.get(attribute).into_iter().flat_map(|it| wanted.ranges(it));
            own.any(|own| {
                regions.is_empty() || sent.ranges(regions).any(|other| overlap(own, other))
            })
        };
        let expected = BTreeSet::from_iter(updates.iter().filter(meets).map(|(key, _)| *key));
        updates.keys().try_for_each(|(object, attribute)| {
            owner.update(*object, &[(*attribute, &[step])], b"")
        })?;
        let mut reflected = BTreeSet::new();
        while in_scope != expected || reflected != expected {
            match viewer.next().with_context(|| format!("at step {step}"))? {
                Callback::Discover { object, .. } => assert!(known.insert(object)),
                Callback::Scope { object, attributes, is_in_scope } => {
                    for key in attributes.into_iter().map(|attribute| (object, attribute)) {
                        assert!(
                            known.contains(&object)
                                && if is_in_scope {
                                    in_scope.insert(key)
                                } else {
                                    in_scope.remove(&key)
                                }
                        );
                    }
                }
                Callback::Reflect { object, values, .. } => {
                    let key = (object, values[0].0);
                    assert!(
                        values[0].1 == [step] && expected.contains(&key) && reflected.insert(key),
                        "at step {step}"
                    );
                }
                other => bail!("{other:?}"),
            }
        }
        // So that none of these updates meets the next step's subscriptions.
        assert_quiet(&[&owner, &viewer]).with_context(|| format!("at step {step}"))?;
        totals = [totals[0] + expected.len(), totals[1] + updates.len() - expected.len()];
    }
    assert!(totals.iter().all(|total| *total > 200), "{totals:?}");
    Ok(())
}

#[test]
fn a_region_is_checked_and_a_request_with_one_reaches_only_what_it_overlaps() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, [damage]) = (owner.class("Vehicle.Tank"), owner.attributes(["Damage"]));
    let [east, north] = ["East", "North"].map(|name| owner.dimension_handle(name).unwrap());
    let region = owner.create_region(&[east])?;
    assert_raises(owner.commit_regions(&[region]), Exception::InvalidRegion);
    assert_raises(owner.set_range(region, east, 5..5), Exception::InvalidRangeBound);
    assert_raises(owner.set_range(region, east, 5..1001), Exception::InvalidRangeBound);
    assert_raises(
        owner.set_range(region, north, 0..1),
        Exception::RegionDoesNotContainSpecifiedDimension,
    );
    owner.publish_object_class(tank, &[damage])?;
    assert_raises(
        owner.register_object(tank, None, &[(vec![damage], vec![region])]),
        Exception::InvalidRegion,
    );
    assert_raises(viewer.delete_region(region), Exception::InvalidRegion);

    for range in [0..10, 10..1000] {
        owner.register_object(
            tank,
            None,
            &[(vec![damage], vec![owner.region(&[("East", range)])?])],
        )?;
    }
    viewer.request_class_update(
        tank,
        &[(vec![damage], vec![viewer.region(&[("East", 999..1000)])?])],
        b"",
    )?;
    assert_eq!(owner.told(1)?, ["provide 2 Damage"]);
    assert_quiet(&[&owner, &viewer])
}

#[test]
fn a_subclasss_dimension_keeps_nothing_from_a_subscriber_of_the_superclass() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, [damage]) = (owner.class("Vehicle.Tank"), owner.attributes(["Damage"]));
    let wanted = [(vec![damage], vec![viewer.region(&[("East", 0..100)])?])];
    viewer.subscribe_object_class_with_regions(viewer.class("Vehicle"), &wanted)?;
    owner.publish_object_class(tank, &[damage])?;
    // That is outside the default range of `Unit`.
    let region = owner.region(&[("East", 0..100), ("Unit", 7..8)])?;
    owner.register_object(tank, None, &[(vec![damage], vec![region])])?;
    assert_eq!(viewer.told(2)?, ["discover 1 Vehicle", "in 1 Damage"]);
    viewer.request_class_update(viewer.class("Vehicle"), &wanted, b"")?;
    assert_eq!(owner.told(1)?, ["provide 1 Damage"]);
    owner.register_object(tank, None, &[(vec![damage], vec![owner.region(&[("Unit", 0..3)])?])])?;
    assert_eq!(viewer.told(2)?, ["discover 2 Vehicle", "in 2 Damage"]);
    Ok(())
}

#[test]
fn what_stays_wanted_has_no_break_when_regions_change() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, all @ [marking, _]) =
        (owner.class("Vehicle.Tank"), owner.attributes(["Marking", "Damage"]));
    let cells = [viewer.region(&[("East", 100..200)])?, viewer.region(&[("East", 200..300)])?];
    viewer.subscribe_object_class_with_regions(tank, &[(vec![marking], cells.into())])?;
    owner.publish_object_class(tank, &all)?;
    let object = owner.register_object(tank, None, &[])?;
    owner.update(object, &[(marking, b"A")], b"")?;
    assert_eq!(viewer.told(3)?, ["discover 1 Tank", "in 1 Marking", "reflect 1 Marking=A"]);

    let pairs = [(vec![marking], vec![owner.region(&[("East", 150..160)])?])];
    for _ in 0..5 {
        owner.associate_regions(object, &pairs)?;
        assert_quiet(&[&owner, &viewer])?;
        owner.unassociate_regions(object, &pairs)?;
        assert_quiet(&[&owner, &viewer])?;
    }
    owner.associate_regions(object, &pairs)?;
    let east = viewer.dimension_handle("East")?;
    for starts in [[0, 100], [100, 200]].repeat(10) {
        for (cell, start) in cells.into_iter().zip(starts) {
            viewer.set_range(cell, east, start..start + 100)?;
        }
        viewer.commit_regions(&cells)?;
        assert_quiet(&[&owner, &viewer])?;
    }
    Ok(())
}

#[test]
fn the_privilege_to_delete_goes_with_the_other_attributes_unless_it_has_regions() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, [damage, privilege]) =
        (owner.class("Vehicle.Tank"), owner.attributes(["Damage", "HLAprivilegeToDeleteObject"]));
    viewer.set_switch(afsp_rti::Switch::AttributeScopeAdvisory, false)?;
    let wanted = [(vec![privilege], vec![viewer.region(&[("East", 0..100)])?])];
    viewer.subscribe_object_class_with_regions(tank, &wanted)?;
    owner.publish_object_class(tank, &[damage])?;
    let [near, far] = [owner.region(&[("East", 0..10)])?, owner.region(&[("East", 500..510)])?];
    let pair = |attribute, region| (vec![attribute], vec![region]);

    let object = owner.register_object(tank, None, &[pair(damage, far)])?;
    owner.register_object(tank, None, &[pair(damage, near)])?;
    owner.register_object(tank, None, &[pair(damage, far), pair(privilege, near)])?;
    assert_eq!(viewer.told_sorted(2)?, ["discover 2 Tank", "discover 3 Tank"]);
    assert_quiet(&[&owner, &viewer])?;
    owner.unassociate_regions(object, &[pair(damage, far)])?;
    assert_eq!(viewer.told(1)?, ["discover 1 Tank"]);
    Ok(())
}
