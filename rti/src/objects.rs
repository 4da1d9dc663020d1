//! A federate's own objects: register, update and delete, and their update regions.
//!
//! The attributes that have the same regions are a group. Each group is the state of an AFSP object,
//! so whoever comes to want it discovers the object, whenever that is.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use afsp::{Delivery, Outgoing};
use foldhash::HashMap;
use serde_bytes::{ByteBuf, Bytes};

use crate::error::require;
use crate::federation::Federate;
use crate::fom::{Class, PRIVILEGE};
use crate::names::given_or_made;
use crate::network::Network;
use crate::regions::{Regions, position};
use crate::wire::{self, Control, Update};
use crate::{
    AttributeHandle, AttributeRegions, Callback, Exception, ObjectClassHandle, ObjectHandle,
    Ranges, RegionHandle, Result, Rti, Switch, Transportation,
};

/// How often attributes of minimum rate are repeated.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// What fits a datagram beside the headers.
const MAX_UNRELIABLE: usize = 64_000;
/// The same for a reliable message.
const MAX_RELIABLE: usize = (16 << 20) - (64 << 10);
/// The most that a value adds to its bytes.
const OVERHEAD: usize = 16;

#[derive(Default)]
pub struct OwnObjects {
    pub all: BTreeMap<ObjectHandle, Object>,
    names: HashMap<String, ObjectHandle>,
    /// Each region with each object that is updated with it.
    users: BTreeSet<(RegionHandle, ObjectHandle)>,
    last: u32,
}

pub struct Object {
    handle: ObjectHandle,
    pub class: u32,
    /// Empty if the RTI has chosen it.
    pub name: String,
    pub groups: Vec<Group>,
    /// Whether the privilege to delete it has been given regions of its own.
    is_privilege_placed: bool,
    /// The latest values of the attributes whose transportation keeps those, each with its update.
    kept: BTreeMap<AttributeHandle, (u64, ByteBuf)>,
    tag: ByteBuf,
    updates: u64,
}

pub struct Group {
    /// None is the default region.
    regions: Vec<RegionHandle>,
    /// Sorted.
    pub attributes: Vec<AttributeHandle>,
    pub ranges: Vec<Ranges>,
    position: Vec<f64>,
    /// The AFSP objects that have been sent: the state, and that of minimum rate.
    sent: [Option<afsp::ObjectId>; 2],
}

impl OwnObjects {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn named(&self, name: &str) -> Option<ObjectHandle> {
        self.names.get(name).copied()
    }

    fn users_of(&self, region: RegionHandle) -> impl Iterator<Item = ObjectHandle> {
        self.users
            .range((region, ObjectHandle(0))..=(region, ObjectHandle(u64::MAX)))
            .map(|it| it.1)
    }

    pub fn uses(&self, region: RegionHandle) -> bool {
        self.users_of(region).next().is_some()
    }
}

impl Object {
    fn regions_by_attribute(&self) -> BTreeMap<AttributeHandle, BTreeSet<RegionHandle>> {
        let each = self
            .groups
            .iter()
            .flat_map(|group| group.attributes.iter().map(move |it| (*it, group)));
        each.map(|(attribute, group)| (attribute, group.regions.iter().copied().collect()))
            .collect()
    }

    fn usage(&self) -> impl Iterator<Item = (RegionHandle, ObjectHandle)> {
        self.groups.iter().flat_map(|group| &group.regions).map(|region| (*region, self.handle))
    }

    /// Sends a group's state, or with [`Transportation::MinimumRate`] the values that have that.
    fn send_group(
        &mut self,
        index: usize,
        transportation: Transportation,
        class: &Class,
        network: &mut Network,
    ) -> Result<()> {
        let (group, is_state) =
            (&mut self.groups[index], transportation == Transportation::StateConsistent);
        let is_its = |it: &AttributeHandle| {
            group.attributes.binary_search(it).is_ok()
                && class.fields[&it.0].transportation == transportation
        };
        let values = self.kept.iter().filter(|(attribute, _)| is_its(attribute));
        let values = Vec::from_iter(
            values.map(|(attribute, (update, value))| (*attribute, *update, value.clone())),
        );
        let sent = &mut group.sent[usize::from(!is_state)];
        if !is_state && values.is_empty() && sent.is_none() {
            return Ok(());
        }
        let payload = wire::encode(&wire::Group {
            object: self.handle,
            name: self.name.clone(),
            transportation,
            regions: group.ranges.clone(),
            attributes: if is_state { group.attributes.clone() } else { Vec::new() },
            values,
            tag: self.tag.clone(),
        });
        let id = sent.unwrap_or_else(|| network.new_object());
        let delivery =
            if is_state { Delivery::StateConsistent } else { Delivery::MinimumRate(HEARTBEAT) };
        network.send(
            Outgoing::update(class.number, id, &payload).at(&group.position).delivery(delivery),
        )?;
        *sent = Some(id);
        Ok(())
    }

    /// Sends all of a group, where its regions are now.
    fn place_group(
        &mut self,
        index: usize,
        class: &Class,
        regions: &Regions,
        network: &mut Network,
    ) -> Result<()> {
        let group = &mut self.groups[index];
        group.ranges = regions.all_ranges(&group.regions);
        group.position = position(&group.ranges, class);
        self.send_group(index, Transportation::StateConsistent, class, network)?;
        self.send_group(index, Transportation::MinimumRate, class, network)
    }

    /// Gives it these attributes, each with these regions.
    fn regroup(
        &mut self,
        attributes: BTreeMap<AttributeHandle, BTreeSet<RegionHandle>>,
        is_adding: bool,
        (class, regions): (&Class, &Regions),
        network: &mut Network,
    ) -> Result<()> {
        let mut wanted = BTreeMap::<Vec<RegionHandle>, Vec<AttributeHandle>>::new();
        attributes.into_iter().for_each(|(it, regions)| {
            wanted.entry(regions.into_iter().collect()).or_default().push(it)
        });
        let mut old = std::mem::take(&mut self.groups);
        let kept = old.extract_if(.., |it| wanted.get(&it.regions) == Some(&it.attributes));
        self.groups.extend(kept);
        self.groups.iter().for_each(|group| _ = wanted.remove(&group.regions));
        let first_new = self.groups.len();
        for (regions, attributes) in wanted {
            // An AFSP object that is used again moves, and so has no break.
            let alike =
                old.iter().position(|it| it.regions == regions || it.attributes == attributes);
            let sent = alike.map_or([None; 2], |index| old.swap_remove(index).sent);
            self.groups.push(Group {
                regions,
                attributes,
                ranges: Vec::new(),
                position: Vec::new(),
                sent,
            });
        }
        // A group that gains an attribute is sent before the one that loses it, or its scope would break.
        let rank = |it: &Group| it.regions.len().cast_signed() * if is_adding { -1 } else { 1 };
        self.groups[first_new..].sort_by_key(rank);
        let outcome = (first_new..self.groups.len())
            .try_for_each(|it| self.place_group(it, class, regions, network));
        network.flush()?;
        old.iter()
            .flat_map(|group| group.sent)
            .flatten()
            .try_for_each(|id| network.member.remove(id))?;
        outcome
    }

    /// Before any value is sent, so that a call that fails has sent nothing. The values that are kept
    /// count together, since a change of regions may put them in one group.
    fn check_size(
        &self,
        values: impl Iterator<Item = (Transportation, AttributeHandle, usize)>,
        tag: &[u8],
    ) -> Result<()> {
        let [mut reliable, mut best_effort] = [0; 2];
        let mut kept = BTreeMap::new();
        for (transportation, attribute, size) in values {
            match transportation {
                Transportation::Reliable => reliable += OVERHEAD + size,
                Transportation::BestEffort => best_effort += OVERHEAD + size,
                _ => _ = kept.insert(attribute, size),
            }
        }
        if !kept.is_empty() {
            self.kept
                .iter()
                .for_each(|(it, (_, value))| _ = kept.entry(*it).or_insert(value.len()));
        }
        for (what, size, most) in [
            ("reliable values", reliable, MAX_RELIABLE),
            ("best-effort values", best_effort, MAX_UNRELIABLE),
            (
                "an object's kept values",
                kept.values().map(|it| OVERHEAD + it).sum(),
                MAX_UNRELIABLE,
            ),
        ] {
            let whole = size + tag.len() + self.name.len();
            require!(
                size == 0 || whole <= most,
                RTIinternalError,
                "{what} have at most {most} bytes with the tag, not {whole}"
            );
        }
        Ok(())
    }

    fn update(
        &mut self,
        values: &[(AttributeHandle, &[u8])],
        tag: &[u8],
        class: &Class,
        network: &mut Network,
    ) -> Result<()> {
        let mut sorted = Vec::with_capacity(values.len());
        for &(attribute, value) in values {
            let field = class.field(attribute.0, Exception::AttributeNotDefined)?;
            let group =
                self.groups.iter().position(|it| it.attributes.binary_search(&attribute).is_ok());
            let unowned = || {
                Exception::AttributeNotOwned
                    .because(format_args!("`{}` is not published for this object", field.name))
            };
            sorted.push((group.ok_or_else(unowned)?, field.transportation, attribute, value));
        }
        sorted.sort_by_key(|it| (it.0, it.1));
        self.check_size(sorted.iter().map(|it| (it.1, it.2, it.3.len())), tag)?;
        self.updates += 1;
        for alike in sorted.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let (index, transportation, ..) = alike[0];
            if transportation.is_kept() {
                self.tag = tag.to_vec().into();
                self.kept
                    .extend(alike.iter().map(|it| (it.2, (self.updates, it.3.to_vec().into()))));
                self.send_group(index, transportation, class, network)?;
            } else {
                let (group, values) = (
                    &self.groups[index],
                    alike.iter().map(|it| (it.2, Bytes::new(it.3))).collect(),
                );
                let (regions, tag) = (group.ranges.as_slice().into(), Bytes::new(tag));
                let update = Update {
                    object: self.handle,
                    name: &self.name,
                    transportation,
                    regions,
                    values,
                    tag,
                };
                network.send_record(class.number, &group.position, transportation, &update)?;
            }
        }
        Ok(())
    }
}

impl Federate {
    /// Fails with `exception` if the object is another's.
    fn check_own(&self, object: ObjectHandle, exception: Exception) -> Result<()> {
        match self.known_class(object)? {
            _ if self.own.all.contains_key(&object) => Ok(()),
            _ => {
                Err(exception
                    .because("another federate has registered it, and ownership cannot pass"))
            }
        }
    }

    /// Changes which attributes an object has, and their regions.
    fn regroup(
        &mut self,
        handle: ObjectHandle,
        network: &mut Network,
        change: impl FnOnce(&mut BTreeMap<AttributeHandle, BTreeSet<RegionHandle>>),
    ) -> Result<()> {
        let Self { own: OwnObjects { all, users, .. }, fom, regions, .. } = self;
        let Some(object) = all.get_mut(&handle) else { return Ok(()) };
        let (class, mut attributes) = (fom.objects.of(object.class), object.regions_by_attribute());
        let privilege = AttributeHandle(class.field_named(PRIVILEGE)?);
        if !object.is_privilege_placed {
            attributes.entry(privilege).and_modify(BTreeSet::clear);
        }
        let count = |all: &BTreeMap<_, BTreeSet<_>>| all.values().map(BTreeSet::len).sum::<usize>();
        let before = count(&attributes);
        change(&mut attributes);
        let is_adding = count(&attributes) > before;
        object.is_privilege_placed = attributes.get(&privilege).is_some_and(|it| !it.is_empty());
        // In the default region, that alone would take every object to every subscriber.
        let others = attributes.iter().filter(|it| *it.0 != privilege).map(|it| it.1);
        if let Some(least) = others.min().cloned().filter(|_| !object.is_privilege_placed) {
            attributes.entry(privilege).and_modify(|own| *own = least);
        }
        object.usage().for_each(|entry| _ = users.remove(&entry));
        let outcome = object.regroup(attributes, is_adding, (class, regions), network);
        users.extend(object.usage());
        outcome
    }

    /// Follows a commit. A group that fails does not stop the others.
    pub fn move_update_regions(
        &mut self,
        handles: &[RegionHandle],
        network: &mut Network,
    ) -> Result<()> {
        let (moved, mut outcome) = (BTreeSet::from_iter(handles), Ok(()));
        for handle in BTreeSet::from_iter(handles.iter().flat_map(|it| self.own.users_of(*it))) {
            let Some(object) = self.own.all.get_mut(&handle) else { continue };
            let class = self.fom.objects.of(object.class);
            for index in 0..object.groups.len() {
                if object.groups[index].regions.iter().any(|it| moved.contains(it)) {
                    outcome = outcome.and(object.place_group(index, class, &self.regions, network));
                }
            }
        }
        outcome
    }

    /// Takes from the objects of a class the attributes that are no longer published.
    pub fn drop_unpublished(&mut self, class: u32, network: &mut Network) -> Result<()> {
        let published = self.publications.objects.get(&class).cloned().unwrap_or_default();
        let objects = Vec::from_iter(
            self.own.all.values().filter(|it| it.class == class).map(|it| it.handle),
        );
        objects.into_iter().try_for_each(|it| {
            self.regroup(it, network, |all| all.retain(|own, _| published.contains(own)))
        })
    }

    fn delete(&mut self, handle: ObjectHandle, tag: &[u8], network: &mut Network) -> Result<()> {
        // To all, since a federate that knows it may no longer have it in scope.
        network.send_control(&[], &Control::Delete(handle, tag.to_vec().into()))?;
        let outcome = self.regroup(handle, network, BTreeMap::clear);
        self.own
            .all
            .remove(&handle)
            .inspect(|it| _ = self.own.names.remove(&given_or_made(handle, &it.name)));
        outcome
    }

    pub fn delete_all(&mut self, network: &mut Network) -> Result<()> {
        Vec::from_iter(self.own.all.keys().copied())
            .into_iter()
            .try_for_each(|it| self.delete(it, &[], network))
    }

    fn register(
        &mut self,
        class: ObjectClassHandle,
        name: &str,
        pairs: &[AttributeRegions],
        network: &mut Network,
    ) -> Result<ObjectHandle> {
        let stated = self.fom.object_class(class, &[])?;
        self.regions.check_pairs(pairs, stated, &self.fom)?;
        let unpublished = || {
            Exception::ObjectClassNotPublished
                .because(format_args!("it does not publish `{}`", stated.name))
        };
        let published = self.publications.objects.get(&class.0).ok_or_else(unpublished)?.clone();
        if let Some(other) = pairs.iter().flat_map(|it| &it.0).find(|it| !published.contains(it)) {
            let text = format!("it does not publish `{}`", stated.fields[&other.0].name);
            return Err(Exception::AttributeNotPublished.because(text));
        }
        require!(
            name.is_empty() || self.reserved.contains(name),
            ObjectInstanceNameNotReserved,
            "it has not reserved {name:?}"
        );
        require!(
            self.own.named(name).is_none(),
            ObjectInstanceNameInUse,
            "it has an object {name:?}"
        );
        require!(
            self.own.last < u32::MAX,
            RTIinternalError,
            "it has registered {} objects; join again",
            u32::MAX
        );

        self.own.last += 1;
        let handle = ObjectHandle(u64::from(self.handle.0) << 32 | u64::from(self.own.last));
        let (groups, is_privilege_placed, kept, tag, updates) = Default::default();
        self.own.all.insert(
            handle,
            Object {
                handle,
                class: class.0,
                name: name.into(),
                groups,
                is_privilege_placed,
                kept,
                tag,
                updates,
            },
        );
        self.own.names.insert(given_or_made(handle, name), handle);
        let outcome = self.regroup(handle, network, |all| {
            all.extend(published.iter().map(|attribute| (*attribute, BTreeSet::new())));
            associate(all, pairs, true);
        });
        outcome.inspect_err(|_| drop(self.delete(handle, &[], network)))?;
        let advice = || Callback::TurnUpdatesOn {
            object: handle,
            attributes: published.into_iter().collect(),
        };
        network.callbacks.extend(self.is_on(Switch::AttributeRelevanceAdvisory).then(advice));
        Ok(handle)
    }
}

fn associate(
    all: &mut BTreeMap<AttributeHandle, BTreeSet<RegionHandle>>,
    pairs: &[AttributeRegions],
    is_adding: bool,
) {
    for (attribute, regions) in pairs
        .iter()
        .flat_map(|(attributes, regions)| attributes.iter().map(move |it| (it, regions)))
    {
        match all.get_mut(attribute) {
            Some(own) if is_adding => own.extend(regions),
            Some(own) => own.retain(|region| !regions.contains(region)),
            None => {}
        }
    }
}

impl Rti {
    /// Registers an object, with a reserved name or else one that is made up. Attributes that are not
    /// in `regions` have the default region.
    pub fn register_object(
        &self,
        class: ObjectClassHandle,
        name: Option<&str>,
        regions: &[AttributeRegions],
    ) -> Result<ObjectHandle> {
        require!(name != Some(""), IllegalName, "an object's name cannot be empty");
        self.with_federate(|federate, network| {
            federate.register(class, name.unwrap_or_default(), regions, network)
        })
    }

    /// Sends values. Those that differ in regions or transportation are reflected apart.
    pub fn update(
        &self,
        object: ObjectHandle,
        values: &[(AttributeHandle, &[u8])],
        tag: &[u8],
    ) -> Result<()> {
        self.with_federate(|federate, network| match federate.own.all.get_mut(&object) {
            Some(own) => own.update(values, tag, federate.fom.objects.of(own.class), network),
            None => federate.check_own(object, Exception::AttributeNotOwned),
        })
    }

    /// Deletes one of its objects. That arrives after the object's reliable updates.
    pub fn delete_object(&self, object: ObjectHandle, tag: &[u8]) -> Result<()> {
        self.with_federate(|federate, network| {
            federate.check_own(object, Exception::DeletePrivilegeNotHeld)?;
            federate.delete(object, tag, network)
        })
    }

    fn change_update_regions(
        &self,
        object: ObjectHandle,
        pairs: &[AttributeRegions],
        is_adding: bool,
    ) -> Result<()> {
        self.with_federate(|federate, network| {
            let class = federate.fom.objects.of(federate.known_class(object)?);
            federate.regions.check_pairs(pairs, class, &federate.fom)?;
            federate.regroup(object, network, |all| associate(all, pairs, is_adding))
        })
    }

    /// Adds update regions to attributes of its object.
    pub fn associate_regions(
        &self,
        object: ObjectHandle,
        pairs: &[AttributeRegions],
    ) -> Result<()> {
        self.change_update_regions(object, pairs, true)
    }

    /// Takes them away. An attribute that has none left has the default region.
    pub fn unassociate_regions(
        &self,
        object: ObjectHandle,
        pairs: &[AttributeRegions],
    ) -> Result<()> {
        self.change_update_regions(object, pairs, false)
    }
}
