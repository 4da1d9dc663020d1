//! The two connections, and what both directions share.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use afsp::blocking::Member;
use afsp::{Auth, Class, Filter, Options, Space};
use afsp_rti::{Exception, FederateHandle, Module, Rti, Switch};
use anyhow::{Context, Result};
use xxhash_rust::xxh64::xxh64;

use crate::Dis;
use crate::counters::{Counters, Fate};
use crate::fom::{self, Fom};
use crate::geography::{self, Geography};
use crate::names::Names;
use crate::pdu::{self, Raw, Stamp};
use crate::standby::Election;

/// How long it waits for a DIS distributor at the start.
const PATIENCE: Duration = Duration::from_secs(5);
/// The longest that an event takes round a loop. The same one after that is meant: a tool that sets
/// no time stamps may start an exercise twice.
const LOOP: Duration = Duration::from_secs(1);
/// Follows the time stamp in a translator's tags, and is followed by its network.
const MARK: &str = " DIS ";

#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub enum Side {
    Dis,
    Hla,
}

pub struct Sides {
    pub dis: Member,
    pub rti: Rti,
    pub federate: FederateHandle,
    pub fom: Fom,
    /// None if the federation's classes have other dimensions.
    pub geography: Option<Geography>,
    pub election: Election,
    pub is_active: bool,
    pub exercise: u8,
    version: u8,
    pub names: Names,
    pub counters: Counters,
    /// The events of this period and of the one before.
    events: [HashSet<EventKey>; 2],
    /// When it sent each event from another translator, by a hash of the PDU.
    relayed: HashMap<u64, Instant>,
}

/// Where an event has come from, its PDU type, its stamp and its first id.
type EventKey = (Side, u8, Stamp, Option<[u8; 6]>);

/// What a user-supplied tag says.
pub struct Tag {
    pub stamp: Option<Stamp>,
    /// The DIS network that it has come from, if a translator has sent it.
    pub network: Option<u32>,
}

impl Tag {
    pub fn parse(tag: &[u8]) -> Self {
        let number =
            |text: &[u8]| u32::from_str_radix(str::from_utf8(text.get(..8)?).ok()?, 16).ok();
        let network = tag.get(8..).and_then(|rest| number(rest.strip_prefix(MARK.as_bytes())?));
        Self { stamp: number(tag).map(Stamp), network }
    }
}

impl Sides {
    pub fn open(options: &Dis) -> Result<Self> {
        anyhow::ensure!(
            options.channel != options.dis_channel,
            "the federation and DIS need a channel each"
        );
        let (auth, modules) = (options.access.auth()?, fom::load(&options.fom)?);
        let dis = open_dis(options, auth.clone())?;
        let hla = options
            .distributor
            .iter()
            .fold(Options::new(options.channel, auth), Options::distributor);
        let rti = Rti::connect(options.access.interface.iter().fold(hla, Options::interface))
            .context("cannot reach the federation's channel")?;
        let election = Election::new(options);
        let (federate, geography) = join(&rti, &options.federation, &election, modules)?;
        rti.set_switch(Switch::AutoProvide, true)?;
        let fom = Fom::declare(&rti).context("cannot declare the classes of RPR FOM 2")?;
        let (names, counters, events, relayed) = Default::default();
        let (exercise, version) = (options.exercise, options.dis_version);
        let is_active = false;
        Ok(Self {
            dis,
            rti,
            federate,
            fom,
            geography,
            election,
            is_active,
            exercise,
            version,
            names,
            counters,
            events,
            relayed,
        })
    }

    /// An `RPRUserDefinedTag`.
    pub fn tag(&self, stamp: Stamp) -> Vec<u8> {
        format!("{:08X}{MARK}{:08X}\0", stamp.0, self.election.network).into()
    }

    /// Notes an event, and says whether it has lately come from the other side. That happens when
    /// two active translators make a loop.
    pub fn is_echo(&mut self, from: Side, raw: Raw) -> bool {
        let key = |side| (side, raw.kind(), raw.stamp(), raw.bytes(pdu::HEADER));
        let other = key(if from == Side::Dis { Side::Hla } else { Side::Dis });
        let is_echo = self.events.iter().any(|period| period.contains(&other));
        self.events[0].insert(key(from));
        is_echo
    }

    /// Notes an event that another translator has sent, and says whether it has lately sent the very
    /// same. That ends a loop in which this one never hears the original. But signals may repeat.
    pub fn is_repeat(&mut self, raw: Raw) -> bool {
        let (now, hash) = (Instant::now(), xxh64(raw.0, 0));
        let is_repeat = self.relayed.get(&hash).is_some_and(|last| now < *last + LOOP);
        self.relayed.extend((!is_repeat && raw.kind() != pdu::SIGNAL).then_some((hash, now)));
        is_repeat
    }

    pub fn forget_old_events(&mut self) {
        self.relayed.retain(|_, sent| sent.elapsed() < LOOP);
        self.events[1] = std::mem::take(&mut self.events[0]);
    }

    pub fn address(&self, pdu: &mut [u8], stamp: Stamp) {
        pdu::address(pdu, self.version, self.exercise, stamp);
    }

    pub fn send_pdu(&mut self, pdu: &[u8]) {
        match self.dis.send_datagram(pdu) {
            Ok(()) => self.counters.count(Fate::ToDis),
            Err(error) => self.counters.warn(Fate::Unsent, error),
        }
    }

    /// Counts the failure of a service.
    pub fn check<T>(&mut self, outcome: afsp_rti::Result<T>) -> Option<T> {
        outcome.inspect_err(|error| self.counters.warn(Fate::Unsent, error)).ok()
    }
}

fn open_dis(options: &Dis, auth: Auth) -> Result<Member> {
    // Alone first, so that an error points into the user's own text.
    Filter::parse(&options.filter, &Space::load("dis")?).context("--where")?;
    let dis = Options::new(options.dis_channel, auth).space("dis");
    let dis = options.dis_distributor.iter().fold(dis, Options::distributor);
    let member = Member::join(options.dis_interface.iter().fold(dis, Options::interface))
        .context("cannot join the DIS channel")?;
    let region = member
        .create_region(format!("exercise = {} and ({}\n)", options.exercise, options.filter))?;
    for kind in pdu::TRANSLATED {
        member.subscribe(Class(kind.into()), region)?;
    }
    if !options.dis_distributor.is_empty() {
        let outcome =
            member.in_force(PATIENCE).map_err(|it| member.distributor().err().unwrap_or(it));
        outcome.context("cannot subscribe at the DIS distributor")?;
    }
    Ok(member)
}

fn join(
    rti: &Rti,
    federation: &str,
    election: &Election,
    mut modules: Vec<Module>,
) -> Result<(FederateHandle, Option<Geography>)> {
    modules.push(geography::module()?);
    match rti.create_federation(federation, &modules, None) {
        Err(error) if error.exception == Exception::FederationExecutionAlreadyExists => {}
        outcome => outcome?,
    }
    let kind = election.kind(rti)?;
    match rti.join(federation, None, &kind, &modules) {
        Err(error) if error.exception == Exception::InconsistentFOM => {
            modules.pop();
            let federate = rti.join(federation, None, &kind, &modules)?;
            eprintln!("warning: nothing from DIS will have a region: {}", error.text);
            Ok((federate, None))
        }
        outcome => Ok((outcome?, Some(Geography::new(rti)?))),
    }
}
