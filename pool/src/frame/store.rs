//! A worker's entities, by shard: taking reports in, and timing entities out.

use std::time::Duration;

use super::pdu::{self, Report};
use super::table::Table;
use crate::protocol::{SHARDS, Shards, shard_of};
use crate::{Counters, EntityId};

/// Each shard is searched for silent entities once in this time.
const SWEEP: Duration = Duration::from_millis(512);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub smoothing: Duration,
    pub timeout: Duration,
    pub parked_timeout: Duration,
}

impl Default for Timing {
    /// The time-outs are 2.4 times the standard's heartbeats.
    fn default() -> Self {
        let [smoothing, timeout, parked_timeout] =
            [500, 12_000, 144_000].map(Duration::from_millis);
        Self { smoothing, timeout, parked_timeout }
    }
}

pub struct Store {
    pub(super) tables: Vec<Table>,
    timing: Timing,
    /// The inverse of the smoothing time.
    pub(super) fading: f64,
    /// It counts the reports that have been taken.
    version: u64,
    /// How many searches for silent entities have been due.
    swept: u128,
    /// The time of the last frame step.
    pub(super) stepped: Option<f64>,
    pub counters: Counters,
}

impl Store {
    pub fn new(timing: Timing) -> Self {
        let tables = Vec::from_iter((0..SHARDS).map(|_| Table::default()));
        let fading = timing.smoothing.as_secs_f64().recip().min(f64::MAX);
        let (version, swept, stepped, counters) = Default::default();
        Self { tables, timing, fading, version, swept, stepped, counters }
    }

    /// Takes the reports in a datagram that are of `shards` and pass `wants`, and gives any other
    /// PDU to `other`.
    pub fn receive(
        &mut self,
        now: Duration,
        datagram: &[u8],
        shards: Shards,
        wants: impl Fn(&[u8]) -> bool,
        mut other: impl FnMut(&[u8]),
    ) {
        self.counters.datagrams += 1;
        for pdu in pdu::split(datagram) {
            match pdu.map(|pdu| (pdu, pdu::subject(pdu))) {
                Some((pdu, _)) if !pdu::is_report(pdu) => other(pdu),
                Some((pdu, Some(id))) if shards.contains(shard_of(id)) && wants(pdu) => {
                    match self.take(Report::read(pdu, id, now.as_secs_f64())) {
                        Some(true) => self.counters.reports += 1,
                        Some(false) => self.counters.overtaken += 1,
                        None => {}
                    }
                }
                Some((_, Some(_))) => {}
                _ => self.counters.truncated += 1,
            }
        }
    }

    /// Takes a report from another worker.
    pub fn merge(&mut self, report: Report) {
        self.take(report);
    }

    /// Gives whether the report was news, unless it has been counted as unusable.
    fn take(&mut self, report: Report) -> Option<bool> {
        let table = &mut self.tables[shard_of(report.id)];
        let slot = table.find(report.id);
        let former = slot.map(|slot| &table.records[slot].report);
        let mut report = former.and_then(|former| report.described_by(former)).unwrap_or(report);
        report.check(&mut self.counters).then_some(())?;
        if let Some(former) = former.filter(|former| report.is_overtaken_by(former)) {
            // In a handover, an update may come before the copy that describes its entity.
            let Some(described) = former.described_by(&report) else { return Some(false) };
            report = described;
        }
        if slot.is_none() && table.records.len() == Table::CAPACITY {
            self.counters.refused += 1;
            return None;
        }
        self.version += 1;
        table.put(slot, report, self.version, self.fading);
        Some(true)
    }

    /// Removes silent entities, a few shards at a time. A deactivated one stays, unseen, for as long
    /// as a worker that was cut off could bring it back.
    pub fn expire(&mut self, now: Duration) {
        let due = now.as_micros() * SHARDS as u128 / SWEEP.as_micros();
        let turns = std::mem::replace(&mut self.swept, due)..due;
        let [moving, parked] = [self.timing.timeout, self.timing.parked_timeout]
            .map(|timeout| now.as_secs_f64() - timeout.as_secs_f64());
        for turn in turns.take(SHARDS) {
            let table = &mut self.tables[turn as usize % SHARDS];
            for slot in (0..table.records.len()).rev() {
                let report = &table.records[slot].report;
                let limit = match (report.is_deactivated(), report.is_moving()) {
                    (true, _) => moving.min(parked),
                    (false, true) => moving,
                    (false, false) => parked,
                };
                if report.heard < limit {
                    self.counters.timed_out += u64::from(!report.is_deactivated());
                    table.remove(slot);
                }
            }
        }
    }

    pub fn forget(&mut self, shards: Shards) {
        shards.iter().for_each(|shard| self.tables[shard] = Table::default());
    }

    pub fn count(&self, shards: Shards) -> usize {
        shards.iter().map(|shard| self.tables[shard].active).sum()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The entities of a shard whose report was taken after `version`.
    pub fn changed(&self, shard: usize, version: u64) -> impl Iterator<Item = EntityId> {
        let records = self.tables[shard].records.iter();
        records.filter(move |it| it.version > version).map(|it| it.report.id)
    }

    pub fn report(&self, id: EntityId) -> Option<Report> {
        let table = &self.tables[shard_of(id)];
        Some(table.records[table.find(id)?].report)
    }
}
