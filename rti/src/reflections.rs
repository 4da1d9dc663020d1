//! Other federates' objects: discover, reflect, scope and remove.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use afsp::{MemberId, Message};
use foldhash::{HashMap, HashSet};

use crate::error::require;
use crate::federation::Federate;
use crate::fom::Fom;
use crate::names::given_or_made;
use crate::network::Network;
use crate::regions::Regions;
use crate::subscriptions::{Subscriptions, is_wanted};
use crate::wire::{self, Group, Update};
use crate::{
    AttributeHandle, Callback, Exception, ObjectClassHandle, ObjectHandle, Ranges, Result, Rti,
    Switch,
};

/// How long a deleted object is remembered, so that a late update does not bring it back.
const DELETED: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct RemoteObjects {
    all: HashMap<ObjectHandle, Object>,
    /// Of those that are known.
    names: HashMap<String, ObjectHandle>,
    /// The object that each group is of.
    groups: HashMap<afsp::ObjectId, ObjectHandle>,
    deleted: HashSet<ObjectHandle>,
    deletions: VecDeque<(Instant, ObjectHandle)>,
}

/// One that is known, or of which some group passes the routers' filters.
struct Object {
    /// The class that it was registered as.
    class: u32,
    name: String,
    sender: MemberId,
    /// The class that it was discovered as.
    known: Option<u32>,
    groups: Vec<(afsp::ObjectId, Group)>,
    in_scope: BTreeSet<AttributeHandle>,
    /// For each attribute whose value is kept, the update that was last reflected.
    reflected: BTreeMap<AttributeHandle, u64>,
}

/// What decides whether an attribute is wanted.
#[derive(Clone, Copy)]
struct Interest<'a> {
    fom: &'a Fom,
    subscriptions: &'a Subscriptions,
    regions: &'a Regions,
}

impl Interest<'_> {
    /// The class that an object is known as, or would be discovered as.
    fn class_for(self, object: &Object) -> Option<u32> {
        let mut lineage = self.fom.objects.of(object.class).lineage.iter().copied();
        object
            .known
            .or_else(|| lineage.find(|class| self.subscriptions.objects.contains_key(class)))
    }

    /// A test of whether an attribute of the object is wanted, when it is sent with some regions.
    fn test(self, object: &Object, sent: &[Ranges]) -> impl Fn(&AttributeHandle) -> bool {
        let class = self.class_for(object).unwrap_or(object.class);
        let subscribed = self.subscriptions.objects.get(&class);
        let class = (self.fom.objects.of(class), self.fom);
        move |attribute| {
            let places = subscribed.and_then(|all| all.get(attribute));
            places.is_some_and(|places| is_wanted(places, sent, self.regions, class))
        }
    }
}

impl RemoteObjects {
    pub fn named(&self, name: &str) -> Option<ObjectHandle> {
        self.names.get(name).copied()
    }

    /// The class that an object is known as, and its name.
    pub fn known(&self, handle: ObjectHandle) -> Option<(u32, &str)> {
        self.all.get(&handle).and_then(|object| Some((object.known?, &*object.name)))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((_, handle)) = self.deletions.pop_front_if(|(at, _)| now > *at + DELETED) {
            self.deleted.remove(&handle);
        }
    }

    pub fn delete(
        &mut self,
        now: Instant,
        handle: ObjectHandle,
        tag: Vec<u8>,
        network: &mut Network,
    ) {
        self.deletions.extend(self.deleted.insert(handle).then_some((now, handle)));
        self.remove(handle, tag, network);
    }

    fn remove(&mut self, handle: ObjectHandle, tag: Vec<u8>, network: &mut Network) {
        let Some(object) = self.all.remove(&handle) else { return };
        object.groups.iter().for_each(|(id, _)| _ = self.groups.remove(id));
        if object.known.is_some() {
            self.forget_name(&object.name, handle);
            network.callbacks.push(Callback::Remove { object: handle, tag });
        }
    }

    /// A successor of the same name may have been discovered first.
    fn forget_name(&mut self, name: &str, handle: ObjectHandle) {
        if self.named(name) == Some(handle) {
            self.names.remove(name);
        }
    }

    fn remove_where(&mut self, is_gone: impl Fn(&Object) -> bool, network: &mut Network) {
        let gone = BTreeSet::from_iter(self.all.iter().filter(|it| is_gone(it.1)).map(|it| *it.0));
        gone.into_iter().for_each(|handle| self.remove(handle, Vec::new(), network));
    }

    /// Returns whether the object is there, which it is not if it has been deleted.
    fn note(&mut self, handle: ObjectHandle, class: u32, name: &str, sender: MemberId) -> bool {
        if !self.all.contains_key(&handle) && !self.deleted.contains(&handle) {
            let (name, (known, groups, in_scope, reflected)) =
                (given_or_made(handle, name), Default::default());
            self.all
                .insert(handle, Object { class, name, sender, known, groups, in_scope, reflected });
        }
        self.all.get(&handle).is_some_and(|object| object.class == class)
    }
}

impl Federate {
    fn interest(&self) -> Interest<'_> {
        Interest { fom: &self.fom, subscriptions: &self.subscriptions, regions: &self.regions }
    }

    /// The class that this federate knows an object as.
    pub fn known_class(&self, object: ObjectHandle) -> Result<u32> {
        let class = self
            .own
            .all
            .get(&object)
            .map(|it| it.class)
            .or_else(|| Some(self.remote.known(object)?.0));
        class.ok_or_else(|| {
            Exception::ObjectInstanceNotKnown
                .because(format_args!("it knows no object {:016x}", object.0))
        })
    }

    /// Takes in the state of an AFSP object.
    pub fn receive_group(&mut self, id: afsp::ObjectId, message: &Message, network: &mut Network) {
        let class = self.fom.objects.numbered(message.class).map(|class| class.handle);
        let Some((class, group)) = class.zip(wire::decode::<Group>(&message.payload)) else {
            return;
        };
        let handle = group.object;
        if self.remote.note(handle, class, &group.name, message.sender)
            && let Some(object) = self.remote.all.get_mut(&handle)
        {
            object.groups.retain(|(other, _)| *other != id);
            object.groups.push((id, group));
            self.remote.groups.insert(id, handle);
            self.review(handle, network);
        }
    }

    pub fn reflect(&mut self, class: u32, sender: MemberId, update: Update, network: &mut Network) {
        let Update { object: handle, name, transportation, regions, values, tag } = update;
        if !self.remote.note(handle, class, name, sender) {
            return;
        }
        let object = &self.remote.all[&handle];
        let is_wanted = self.interest().test(object, &regions);
        let values = Vec::from_iter(
            values.into_iter().filter(|it| is_wanted(&it.0)).map(|it| (it.0, it.1.to_vec())),
        );
        drop(is_wanted);
        if object.known.is_none() {
            match values.is_empty() {
                true => self.review(handle, network),
                false => self.discover(handle, network),
            }
        }
        if !values.is_empty() {
            let regions = if self.is_on(Switch::ConveyRegionDesignatorSets) {
                regions.into()
            } else {
                Vec::new()
            };
            network.callbacks.push(Callback::Reflect {
                object: handle,
                values,
                tag: tag.to_vec(),
                transportation,
                regions,
            });
        }
    }

    fn discover(&mut self, handle: ObjectHandle, network: &mut Network) {
        let Some(class) = self.interest().class_for(&self.remote.all[&handle]) else { return };
        let Some(object) = self.remote.all.get_mut(&handle) else { return };
        object.known = Some(class);
        self.remote.names.insert(object.name.clone(), handle);
        network.callbacks.push(Callback::Discover {
            object: handle,
            class: ObjectClassHandle(class),
            name: object.name.clone(),
        });
        if self.is_on(Switch::AutoProvide) {
            let attributes = self.subscriptions.objects[&class].keys().copied().collect();
            let outcome = self.request(
                ObjectClassHandle(class),
                Some(handle),
                vec![(attributes, Vec::new())],
                &[],
                network,
            );
            network.warn_of(outcome);
        }
    }

    /// Brings the federate up to date on one object: its discovery, its scope and its kept values.
    fn review(&mut self, handle: ObjectHandle, network: &mut Network) {
        let Some(object) = self.remote.all.get(&handle) else { return };
        let (interest, conveys) = (self.interest(), self.is_on(Switch::ConveyRegionDesignatorSets));
        let (mut in_scope, mut reflected, mut reflections) =
            (BTreeSet::new(), BTreeMap::new(), Vec::new());
        for (_, group) in &object.groups {
            let is_wanted = interest.test(object, &group.regions);
            in_scope.extend(group.attributes.iter().copied().filter(&is_wanted));
            let mut values = Vec::new();
            for (attribute, update, value) in group.values.iter().filter(|it| is_wanted(&it.0)) {
                let last = reflected
                    .entry(*attribute)
                    .or_insert(object.reflected.get(attribute).copied().unwrap_or(0));
                values.extend((*update > *last).then(|| (*attribute, value.to_vec())));
                *last = (*last).max(*update);
            }
            if !values.is_empty() {
                let regions = if conveys { group.regions.clone() } else { Vec::new() };
                let (tag, transportation) = (group.tag.to_vec(), group.transportation);
                reflections.push(Callback::Reflect {
                    object: handle,
                    values,
                    tag,
                    transportation,
                    regions,
                });
            }
        }
        match object.known {
            None if object.groups.is_empty() => return drop(self.remote.all.remove(&handle)),
            None if in_scope.is_empty() && reflections.is_empty() => return,
            None => self.discover(handle, network),
            Some(_) => {}
        }
        let advises = self.is_on(Switch::AttributeScopeAdvisory);
        let Some(object) = self.remote.all.get_mut(&handle) else { return };
        let changes = [
            (false, object.in_scope.difference(&in_scope)),
            (true, in_scope.difference(&object.in_scope)),
        ];
        for (is_in_scope, attributes) in changes.into_iter().filter(|_| advises) {
            let attributes = Vec::from_iter(attributes.copied());
            network.callbacks.extend((!attributes.is_empty()).then_some(Callback::Scope {
                object: handle,
                attributes,
                is_in_scope,
            }));
        }
        (object.in_scope, object.reflected) = (in_scope, reflected);
        network.callbacks.extend(reflections);
    }

    /// Follows a change of the subscriptions.
    pub fn review_scope(&mut self, network: &mut Network) {
        let held = self.remote.all.iter().filter(|(_, object)| !object.groups.is_empty());
        let mut handles = Vec::from_iter(held.map(|(handle, _)| *handle));
        handles.sort_unstable();
        handles.into_iter().for_each(|handle| self.review(handle, network));
    }

    /// Drops a group that no longer passes the routers' filters.
    pub fn lose_group(&mut self, id: afsp::ObjectId, network: &mut Network) {
        let Some(handle) = self.remote.groups.remove(&id) else { return };
        self.remote
            .all
            .entry(handle)
            .and_modify(|object| object.groups.retain(|(other, _)| *other != id));
        self.review(handle, network);
    }

    pub fn remove_objects_of(&mut self, sender: MemberId, network: &mut Network) {
        self.remote.remove_where(|object| object.sender == sender, network);
    }

    /// For a sender whose deletions may have been missed. What still exists is discovered again.
    pub fn remove_out_of_scope(&mut self, sender: MemberId, network: &mut Network) {
        self.remote
            .remove_where(|object| object.sender == sender && object.groups.is_empty(), network);
    }
}

impl Rti {
    /// Forgets another's object, which is discovered anew if it is in scope or once it is.
    pub fn local_delete_object(&self, object: ObjectHandle) -> Result<()> {
        self.with_federate(|federate, network| {
            federate.known_class(object)?;
            require!(
                !federate.own.all.contains_key(&object),
                FederateOwnsAttributes,
                "it has registered that object"
            );
            if let Some(known) = federate.remote.all.get_mut(&object) {
                (known.known, known.in_scope, known.reflected) = Default::default();
                let name = known.name.clone();
                federate.remote.forget_name(&name, object);
            }
            federate.review(object, network);
            Ok(())
        })
    }
}
