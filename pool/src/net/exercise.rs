//! The exercise's channel: subscribing to shards and to events, and reading PDUs.

use std::collections::BTreeMap;
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Class, Error, Event, Filter, Hyperbox, RegionId, Space, Status};
use xxhash_rust::xxh64::xxh64;

use super::BATCH;
use crate::frame::{Store, require};
use crate::protocol::{Reception, Shards};
use crate::{Counters, Options};

const REPORTS: &str = "(pdu = 1 or pdu = 67)";
/// Each box of the filter becomes 20 for each shard. With more, the routers are given their hull.
const BOXES: usize = 16;

pub struct Exercise {
    pub member: Member,
    space: Space,
    filter: Filter,
    events: Filter,
    /// What the routers are asked for: the filter, or more.
    cover: String,
    regions: BTreeMap<usize, RegionId>,
    subscribed: Shards,
    in_force: Shards,
    failure: Option<Error>,
    /// Whether a datagram has come since a router last carried the channel.
    has_heard: bool,
    /// How many had been unwanted then.
    unwanted: u64,
}

impl Exercise {
    pub fn join(options: &Options) -> Result<Self, Error> {
        let space = Space::load("dis")?;
        let filter = Filter::parse(&options.filter, &space)?;
        require(!filter.boxes().is_empty(), || "the filter passes nothing".into())?;
        let cover = match filter.boxes() {
            few if few.len() <= BOXES => text(few, &space),
            many => text(&[Hyperbox::hull_of(many.iter())], &space),
        };
        Ok(Self {
            events: Filter::parse(&options.events, &space)?,
            member: Member::join(options.exercise.clone().space("dis"))?,
            space,
            filter,
            cover,
            regions: BTreeMap::new(),
            subscribed: Shards::NONE,
            in_force: Shards::NONE,
            failure: None,
            has_heard: false,
            unwanted: 0,
        })
    }

    pub fn filter_hash(&self) -> u64 {
        xxh64(text(self.filter.boxes(), &self.space).as_bytes(), 0)
    }

    /// For a host: the events, and if it has an embedded worker, every report.
    pub fn subscribe_host(&mut self, is_embedded: bool) -> Result<(), Error> {
        if is_embedded {
            self.add(REPORTS)?;
            self.subscribed = Shards::ALL;
        }
        if !self.events.boxes().is_empty() {
            let events = text(self.events.boxes(), &self.space);
            self.add(&format!("({events}) and not {REPORTS}"))?;
        }
        Ok(())
    }

    fn add(&self, narrower: &str) -> Result<RegionId, Error> {
        let region = self.member.create_region(format!("({}) and {narrower}", self.cover))?;
        self.member.subscribe(Class::ANY, region).map(|()| region)
    }

    /// For a worker. Gives the shards that are in force.
    pub fn subscribe_shards(&mut self, shards: Shards) -> (Shards, Reception) {
        if shards != self.subscribed {
            self.failure = self.change(shards).err();
            (self.subscribed, self.in_force) = (shards, self.in_force & shards);
        }
        let status = self.member.status();
        if self.failure.is_some() || matches!(status, Status::Refused(_)) {
            return (self.in_force, Reception::Refused);
        }
        // With no router, the LAN delivers everything.
        if status != Status::Pending {
            self.in_force = shards;
        }
        let unwanted = self.member.counters().unwanted;
        if matches!(status, Status::Pending | Status::InForce) {
            (self.has_heard, self.unwanted) = (false, unwanted);
        } else if !self.has_heard && unwanted == self.unwanted {
            return (self.in_force, Reception::CutOff);
        }
        (self.in_force, Reception::Good)
    }

    fn change(&mut self, shards: Shards) -> Result<(), Error> {
        for shard in shards.iter() {
            if !self.regions.contains_key(&shard) {
                let ranges = Shards::ranges(shard);
                let ranges = ranges.map(|it| format!("entity in {}..{}", it.start(), it.end()));
                let narrower = format!("{REPORTS} and ({})", Vec::from_iter(ranges).join(" or "));
                self.regions.insert(shard, self.add(&narrower)?);
            }
        }
        let mut unwanted = self.regions.extract_if(.., |shard, _| !shards.contains(*shard));
        unwanted.try_for_each(|(_, region)| self.member.delete_region(region))
    }

    /// Puts the reports that have come into `store`, and gives each event to `event`.
    pub fn read(&mut self, now: Duration, store: &mut Store, mut event: impl FnMut(&[u8])) {
        let is_exact = self.filter.boxes().len() <= BOXES;
        let events = std::iter::from_fn(|| self.member.recv_timeout(Duration::ZERO).ok().flatten());
        for received in events.take(BATCH) {
            let Event::Datagram(afsp::Datagram { payload, .. }) = received else { continue };
            self.has_heard = true;
            // A bundle comes whole if any of its PDUs is wanted.
            let wants = |pdu: &[u8]| {
                (is_exact && pdu.len() == payload.len()) || self.filter.matches(&self.space, pdu)
            };
            store.receive(now, &payload, self.subscribed, wants, |pdu| {
                if wants(pdu) && self.events.matches(&self.space, pdu) {
                    event(pdu);
                }
            });
        }
    }

    pub fn count(&self, counters: &mut Counters) {
        let afsp::Counters { unwanted, overrun, .. } = self.member.counters();
        (counters.unwanted, counters.overrun) = (unwanted, overrun);
    }

    pub fn trouble(&self) -> Option<String> {
        let failure =
            self.failure.as_ref().map(|it| format!("cannot subscribe to the exercise: {it}"));
        let is_silent = !self.has_heard && self.member.status() == Status::NoRouter;
        let silence =
            "no PDU has come, and no router answers. If there is one, are its keys the same?";
        failure
            .or_else(|| super::trouble(&self.member, "the exercise's channel"))
            .or_else(|| is_silent.then(|| silence.into()))
    }
}

fn text(boxes: &[Hyperbox], space: &Space) -> String {
    Vec::from_iter(boxes.iter().map(|it| it.display(space).to_string())).join(" or ")
}
