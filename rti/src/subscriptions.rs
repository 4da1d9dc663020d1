//! What a federate subscribes to, and the AFSP subscriptions that come of that.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::federation::Federate;
use crate::fom::{Class, Fom};
use crate::network::Network;
use crate::regions::{Regions, extent, overlap};
use crate::{AttributeHandle, DimensionHandle, Ranges, RegionHandle, Result};

/// Where an attribute or an interaction class is subscribed to. `None` is the default region.
pub type Places = BTreeSet<Option<RegionHandle>>;

/// An AFSP region.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
enum Place {
    Everywhere,
    /// What is for this federate.
    OwnAddress,
    /// A region, as the classes that have these slots carry it.
    Region(RegionHandle, Vec<DimensionHandle>),
}

/// The maps are by class, and have no empty entries.
#[derive(Default)]
pub struct Subscriptions {
    pub objects: HashMap<u32, HashMap<AttributeHandle, Places>>,
    pub interactions: HashMap<u32, Places>,
    /// By object class and interaction class, whether also for objects that others own.
    pub directed: BTreeMap<(u32, u32), bool>,
    /// What the member has been told.
    stated: BTreeMap<Place, (Option<afsp::RegionId>, BTreeSet<afsp::Class>)>,
}

/// Whether something that was sent with some regions is wanted in any of `places`.
pub fn is_wanted(
    places: &Places,
    sent: &[Ranges],
    regions: &Regions,
    (class, fom): (&Class, &Fom),
) -> bool {
    sent.is_empty()
        || places.iter().any(|place| {
            place.is_none_or(|own| {
                sent.iter().any(|other| overlap(regions.ranges(own), other, class, fom))
            })
        })
}

impl Subscriptions {
    fn places_of(&self, region: RegionHandle) -> impl Iterator<Item = &Place> {
        let later = self.stated.range(Place::Region(region, Vec::new())..).map(|it| it.0);
        later.take_while(move |it| matches!(it, Place::Region(handle, _) if *handle == region))
    }

    pub fn uses(&self, region: RegionHandle) -> bool {
        self.places_of(region).next().is_some()
    }

    /// Ends all AFSP subscriptions, apart from those at the federate's own address.
    pub fn clear(&mut self, network: &Network) -> Result<()> {
        self.stated.remove(&Place::OwnAddress);
        self.narrow(&BTreeMap::new(), network)
    }

    fn narrow(
        &mut self,
        wanted: &BTreeMap<Place, BTreeSet<afsp::Class>>,
        network: &Network,
    ) -> Result<()> {
        for (place, (id, classes)) in &mut self.stated {
            let is_unwanted =
                |class: &afsp::Class| !wanted.get(place).is_some_and(|it| it.contains(class));
            classes
                .extract_if(.., is_unwanted)
                .try_for_each(|class| network.member.unsubscribe(class, *id))?;
        }
        for (place, (id, _)) in self.stated.extract_if(.., |_, (_, classes)| classes.is_empty()) {
            if let (Place::Region(..), Some(id)) = (place, id) {
                network.member.delete_region(id)?;
            }
        }
        Ok(())
    }

    /// Each subclass is an AFSP class of its own, so numbers need no agreement and never change.
    fn wanted(&self, fom: &Fom) -> BTreeMap<Place, BTreeSet<afsp::Class>> {
        let mut wanted = BTreeMap::<_, BTreeSet<_>>::new();
        let objects = self
            .objects
            .iter()
            .map(|(class, it)| (&fom.objects, class, it.values().flatten().copied().collect()));
        let interactions =
            self.interactions.iter().map(|(class, it)| (&fom.interactions, class, it.clone()));
        for (classes, &subscribed, places) in objects.chain(interactions) {
            for class in classes.within(subscribed) {
                for region in &places {
                    let place = region
                        .map_or(Place::Everywhere, |it| Place::Region(it, class.slots().into()));
                    wanted.entry(place).or_default().insert(class.number);
                }
            }
        }
        for (&(_, subscribed), &is_universal) in &self.directed {
            let place = if is_universal { Place::Everywhere } else { Place::OwnAddress };
            wanted
                .entry(place)
                .or_default()
                .extend(fom.interactions.within(subscribed).map(|it| it.directed_number));
        }
        wanted
    }
}

impl Federate {
    /// Follows a commit. Additions come first, since one region may move to where another was.
    pub fn move_subscription_regions(
        &mut self,
        handles: &[RegionHandle],
        network: &mut Network,
    ) -> Result<()> {
        let Self { subscriptions, regions, .. } = self;
        let places = handles.iter().flat_map(|it| subscriptions.places_of(*it)).cloned();
        let mut old = Vec::new();
        for place in Vec::from_iter(places) {
            if let (Place::Region(handle, slots), Some((id, classes))) =
                (&place, subscriptions.stated.get_mut(&place))
            {
                let new = network.member.create_region(extent(regions.ranges(*handle), slots))?;
                classes.iter().try_for_each(|class| network.member.subscribe(*class, new))?;
                old.extend(id.replace(new));
            }
        }
        old.iter().try_for_each(|id| network.member.delete_region(*id))?;
        if !old.is_empty() {
            self.review_scope(network);
        }
        Ok(())
    }

    /// Follows a change of the subscriptions or of the FOM. Additions come first, so nothing that
    /// stays wanted has a break.
    pub fn resubscribe(&mut self, network: &mut Network) -> Result<()> {
        let Self { subscriptions, regions, fom, own_address, .. } = self;
        subscriptions.objects.values_mut().for_each(|it| it.retain(|_, places| !places.is_empty()));
        subscriptions.objects.retain(|_, attributes| !attributes.is_empty());
        subscriptions.interactions.retain(|_, places| !places.is_empty());
        let wanted = subscriptions.wanted(fom);
        for (place, classes) in &wanted {
            let id = match (subscriptions.stated.get(place), place) {
                (Some((id, _)), _) => *id,
                (_, Place::Everywhere) => None,
                (_, Place::OwnAddress) => Some(*own_address),
                (_, Place::Region(it, slots)) => {
                    Some(network.member.create_region(extent(regions.ranges(*it), slots))?)
                }
            };
            let (_, stated) =
                subscriptions.stated.entry(place.clone()).or_insert((id, BTreeSet::new()));
            for &class in Vec::from_iter(classes.difference(stated).copied()).iter() {
                network.member.subscribe(class, id)?;
                stated.insert(class);
            }
        }
        subscriptions.narrow(&wanted, network)?;
        self.review_scope(network);
        Ok(())
    }
}
