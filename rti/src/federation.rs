//! Federation management: create, destroy, join and resign.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp::{Event, Extent, MemberId, Message};
use foldhash::HashSet;

use crate::bundles::{Merger, records};
use crate::claims::{DESTROY_WAIT, Then};
use crate::connection::{State, TIME_OUT, joined};
use crate::declarations::Publications;
use crate::directory::Held;
use crate::error::require;
use crate::fom::{Fom, Model};
use crate::network::Network;
use crate::objects::OwnObjects;
use crate::reflections::RemoteObjects;
use crate::regions::Regions;
use crate::subscriptions::Subscriptions;
use crate::wire::{self, Claim, ClaimKind, DirectoryMessage};
use crate::{Exception, FederateHandle, Module, ResignAction, Result, Rti, Switch};

/// The standard's two, of which the first is the default. Neither is used for anything.
const TIMES: [&str; 2] = ["HLAfloat64Time", "HLAinteger64Time"];
/// How much longer than for others a join waits to hear of its federation.
const LATE_ANSWER: Duration = Duration::from_secs(1);
/// Bytes in the name of a federation, a federate, an object or a synchronization point.
pub const MAX_NAME: usize = 1024;
/// Federations that one connection has created or joined, and that still exist.
const MAX_HELD: usize = 16;

/// A federation execution.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub struct FederationInfo {
    /// Its name.
    pub name: String,
    /// The name of its logical time.
    pub time: String,
}

/// A joined federate.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub struct FederateInfo {
    /// Its name.
    pub name: String,
    /// Its type.
    pub kind: String,
    /// Its handle.
    pub handle: FederateHandle,
}

/// The state of a joined federate.
pub(crate) struct Federate {
    pub federation: String,
    pub handle: FederateHandle,
    pub fom: Arc<Fom>,
    /// The AFSP region of what is for this federate.
    pub own_address: afsp::RegionId,
    pub switches: BTreeMap<Switch, bool>,
    pub resign_action: ResignAction,
    pub reserved: HashSet<String>,
    pub publications: Publications,
    pub subscriptions: Subscriptions,
    pub regions: Regions,
    pub own: OwnObjects,
    pub remote: RemoteObjects,
    merger: Merger,
}

pub fn check_name(what: &str, name: &str) -> Result<()> {
    require!((1..=MAX_NAME).contains(&name.len()), IllegalName, "{what} has 1 to {MAX_NAME} bytes");
    Ok(())
}

pub fn random() -> u64 {
    RandomState::new().hash_one(())
}

fn no_federation(name: &str) -> crate::Error {
    Exception::FederationExecutionDoesNotExist
        .because(format_args!("no connection on this channel has {name:?}"))
}

impl Rti {
    /// Waits until it knows of the other connections.
    fn settle(&self) -> Result<()> {
        self.until(|state| Ok((Instant::now() >= state.directory.settled).then_some(())))
    }

    /// Waits until no connection is destroying a federation, and runs `service` before one can begin.
    fn after_destroys<T>(
        &self,
        name: &str,
        mut service: impl FnMut(&mut State) -> Result<T>,
    ) -> Result<T> {
        let start = Instant::now();
        self.until(|state| {
            let is_due =
                !state.directory.is_being_destroyed(name) || start.elapsed() >= DESTROY_WAIT;
            is_due.then(|| service(state)).transpose()
        })
    }

    /// Creates a federation execution. It lasts until it is destroyed, or until every connection that
    /// has created or joined it has ended.
    pub fn create_federation(
        &self,
        name: &str,
        modules: &[Module],
        time: Option<&str>,
    ) -> Result<()> {
        check_name("a federation's name", name)?;
        let time = time.filter(|time| !time.is_empty()).unwrap_or(TIMES[0]);
        require!(
            TIMES.contains(&time),
            CouldNotCreateLogicalTimeFactory,
            "the time is {}, not {time:?}",
            TIMES.join(" or ")
        );
        let fom = Arc::new(Fom::new(Module::merge(Model::default(), modules)?, name)?);
        self.settle()?;
        self.claim(Claim::new(ClaimKind::Create, name, [String::new()]), |state, is_granted| {
            require!(is_granted, FederationExecutionAlreadyExists, "{name:?} exists");
            state.hold(name, Held { time: time.into(), fom })
        })?;
        self.announce()
    }

    /// Destroys one that has no federate.
    pub fn destroy_federation(&self, name: &str) -> Result<()> {
        self.settle()?;
        let round = self.after_destroys(name, |state| {
            state.directory.time_of(name).ok_or_else(|| no_federation(name))?;
            let joined = Vec::from_iter(state.directory.federates(name).map(|it| &it.name));
            require!(joined.is_empty(), FederatesCurrentlyJoined, "{name:?} still has {joined:?}");
            state.directory.destroying.insert(name.into());
            state.directory.announce(&mut state.network);
            Ok(state.claim(Claim::new(ClaimKind::Destroy, name, [String::new()]), Then::Return))
        })?;
        // Nobody forgets it until all have consented, so a destroy that fails changes nothing.
        let second_round = self.await_round(round, |state, is_granted| {
            let destroyed = Claim::new(ClaimKind::Destroyed, name, []);
            let exists = state.directory.time_of(name).is_some();
            Ok((is_granted && exists).then(|| state.claim(destroyed, Then::Return)))
        })?;
        if let Some(round) = second_round {
            self.await_round(round, |State { directory, network, .. }, _| {
                directory.forget_federation(name, network);
                Ok(())
            })?;
        }
        self.with_state_always(|State { directory, network, .. }| {
            directory.destroying.remove(name);
            directory.announce(network);
            Ok(())
        })?;
        if second_round.is_some() {
            return self.announce();
        }
        // It has lost to a join or to another destroy. The answers to an announcement tell which.
        self.after_destroys(name, |_| Ok(())).and_then(|()| self.announce())?;
        self.with_state(|state| state.directory.time_of(name).ok_or_else(|| no_federation(name)))?;
        Err(Exception::FederatesCurrentlyJoined
            .because(format_args!("a federate has just joined {name:?}")))
    }

    /// The federation executions on its channel, by name.
    pub fn list_federations(&self) -> Result<Vec<FederationInfo>> {
        self.settle()?;
        self.with_state(|State { directory, .. }| {
            let own = directory.presence();
            let all = directory.peers.values().chain([&own]).flat_map(|peer| &peer.federations);
            let times = BTreeMap::from_iter(all.map(|it| (it.name.clone(), it.time.clone())));
            Ok(times.into_iter().map(|(name, time)| FederationInfo { name, time }).collect())
        })
    }

    /// The federates of one, by name.
    pub fn list_federates(&self, federation: &str) -> Result<Vec<FederateInfo>> {
        self.settle()?;
        self.with_state(|State { directory, .. }| {
            directory.time_of(federation).ok_or_else(|| no_federation(federation))?;
            let describe = |it: &wire::Federate| FederateInfo {
                name: it.name.clone(),
                kind: it.kind.clone(),
                handle: it.handle,
            };
            Ok(BTreeSet::from_iter(directory.federates(federation).map(describe))
                .into_iter()
                .collect())
        })
    }

    /// Joins one, with `name` or else with a name that is made up, and adds `modules` to its FOM.
    pub fn join(
        &self,
        federation: &str,
        name: Option<&str>,
        kind: &str,
        modules: &[Module],
    ) -> Result<FederateHandle> {
        let handle = FederateHandle((random() as u32).max(1));
        let name = name.map_or_else(|| format!("HLAfederate{:08x}", handle.0), String::from);
        check_name("a federate's name", &name)?;
        require!(
            kind.len() <= MAX_NAME,
            IllegalName,
            "a federate's type has at most {MAX_NAME} bytes"
        );
        let added = Module::merge(Model::default(), modules)?;
        self.settle()?;
        self.after_destroys(federation, |state| {
            let is_free = state.federate.is_none() && state.directory.sought.is_none();
            require!(is_free, FederateAlreadyExecutionMember, "it has joined a federation already");
            state.directory.sought = Some((federation.into(), Vec::new()));
            Ok(())
        })?;
        let own = wire::Federate {
            federation: federation.into(),
            handle,
            name: name.clone(),
            kind: kind.into(),
            points: Vec::new(),
            completed: Vec::new(),
        };
        let outcome = self.fetch_fom(federation).and_then(|time| {
            self.claim(
                Claim::new(ClaimKind::FederateName, federation, [name.clone()]),
                |state, is_granted| {
                    require!(
                        is_granted,
                        FederateNameAlreadyInUse,
                        "{federation:?} has a federate {name:?}"
                    );
                    state.join(own, time, added)
                },
            )
        });
        self.with_state_always(|state| {
            state.directory.sought = None;
            state.directory.forget_models(federation);
            outcome
        })?;
        let outcome = self.in_force().and_then(|()| self.announce());
        outcome.inspect_err(|_| drop(self.resign(ResignAction::DeleteObjects))).map(|()| handle)
    }

    /// Waits until it has the FOM of each connection that holds a federation. Gives the name of
    /// its logical time implementation.
    fn fetch_fom(&self, federation: &str) -> Result<String> {
        let start = Instant::now();
        self.until(|State { directory, network, .. }| {
            directory.request_models(Instant::now(), network);
            let is_whole = directory.missing_models(federation).is_empty();
            match directory.time_of(federation) {
                Some(time) if is_whole => Ok(Some(time)),
                Some(_) if start.elapsed() >= TIME_OUT => Err(Exception::RTIinternalError
                    .because(format_args!("nobody sends the FOM of {federation:?}"))),
                None if start.elapsed() >= LATE_ANSWER => Err(no_federation(federation)),
                _ => Ok(None),
            }
        })
    }

    /// Leaves the federation, once all others have its reliable messages.
    pub fn resign(&self, action: ResignAction) -> Result<()> {
        self.with_state_always(|State { federate, network, directory, .. }| {
            let own = joined(federate)?;
            let deletes = !matches!(
                action,
                ResignAction::NoAction | ResignAction::CancelPendingOwnershipAcquisitions
            );
            require!(
                deletes || own.own.is_empty(),
                FederateOwnsAttributes,
                "it has objects, and {action:?} would keep them"
            );
            own.delete_all(network)?;
            own.subscriptions.clear(network)?;
            network.member.delete_region(own.own_address)?;
            (*federate, directory.federate) = (None, None);
            directory.completed.clear();
            directory.claims.abandon();
            directory.announce(network);
            network.callbacks.clear();
            Ok(())
        })?;
        self.forget_callbacks();
        self.announce()
    }
}

impl State {
    fn hold(&mut self, name: &str, held: Held) -> Result<()> {
        let has_room =
            self.directory.held.len() < MAX_HELD || self.directory.held.contains_key(name);
        require!(
            has_room,
            RTIinternalError,
            "a connection has at most {MAX_HELD} federations; destroy one"
        );
        self.directory.held.insert(name.into(), held);
        self.directory.announce(&mut self.network);
        Ok(())
    }

    fn join(&mut self, own: wire::Federate, time: String, added: Model) -> Result<()> {
        let (Self { directory, network, .. }, name) = (&mut *self, own.federation.clone());
        let fetched = directory.sought.iter_mut().flat_map(|(_, models)| models.drain(..));
        let models = Vec::from_iter(
            fetched.chain(directory.held.get(&name).map(|held| held.fom.model.clone())),
        );
        if models.is_empty() {
            return Err(no_federation(&name));
        }
        let known = Fom::new(models.into_iter().try_fold(Model::default(), Model::merge)?, &name)?;
        let fom = Arc::new(known.extend(added, &name)?);
        if fom.digest != known.digest {
            // Before its presence, so that others know its classes by the time that it has joined.
            network.tell(None, &DirectoryMessage::Model(name.clone(), fom.model.clone()));
        }
        let (handle, control) = (own.handle, wire::class(&[&name, "control"]));
        self.hold(&name, Held { time, fom: fom.clone() })?;
        let (member, address) = (&self.network.member, f64::from(handle.0));
        let own_address = member.create_region(Extent::ranges([("x", address..=address)]))?;
        member.publish(control).and(member.subscribe(control, own_address))?;
        self.federate = Some(Federate {
            federation: name,
            handle,
            own_address,
            switches: fom.model.switches.clone(),
            resign_action: fom
                .model
                .resign_action
                .unwrap_or(ResignAction::CancelThenDeleteThenDivest),
            fom,
            reserved: HashSet::default(),
            publications: Publications::default(),
            subscriptions: Subscriptions::default(),
            regions: Regions::default(),
            own: OwnObjects::default(),
            remote: RemoteObjects::default(),
            merger: Merger::default(),
        });
        self.network.control = control;
        self.directory.federate = Some(own);
        self.directory.announce(&mut self.network);
        Ok(())
    }
}

impl Federate {
    pub fn is_on(&self, switch: Switch) -> bool {
        self.switches.get(&switch) == Some(&true)
    }

    /// Takes in an event that is not the directory's.
    pub fn handle(&mut self, now: Instant, event: Event, network: &mut Network) {
        match event {
            Event::Message(message) => match message.object {
                None => {
                    let bundles = self.merger.push(now, message);
                    self.receive_records(now, &bundles, network);
                }
                Some(_) if message.is_late => {}
                Some(id) => self.receive_group(id, &message, network),
            },
            Event::Left(_, group, _) => self.lose_group(group, network),
            Event::Wanted(class) => self.advise(class, true, network),
            Event::Unwanted(class) => self.advise(class, false, network),
            _ => {}
        }
    }

    fn receive_records(&mut self, now: Instant, bundles: &[Message], network: &mut Network) {
        for (&Message { class, sender, .. }, record) in records(bundles) {
            if class == network.control {
                wire::decode(record)
                    .into_iter()
                    .for_each(|it| self.receive_control(now, it, network));
            } else if let Some(class) = self.fom.objects.numbered(class).map(|it| it.handle) {
                wire::decode(record)
                    .into_iter()
                    .for_each(|it| self.reflect(class, sender, it, network));
            } else {
                self.receive_interaction(class, record, network);
            }
        }
    }

    /// Takes in what has come of a sender's batch, whose end may never come.
    pub fn end_batch(&mut self, now: Instant, sender: MemberId, network: &mut Network) {
        let bundles = self.merger.release(sender);
        self.receive_records(now, &bundles, network);
    }

    pub fn tick(&mut self, now: Instant, network: &mut Network) {
        self.remote.expire(now);
        self.merger
            .overdue(now)
            .into_iter()
            .for_each(|sender| self.end_batch(now, sender, network));
    }
}
