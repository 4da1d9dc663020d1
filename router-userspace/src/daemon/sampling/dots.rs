//! The latest sampled records of a channel, which the page draws, explains and searches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use foldhash::HashMap;
use interest::{Space, SpaceExt};
use router_common::inherit::Role;
use router_common::maps::PacketSample;
use router_common::walk::WalkStep;

use super::payload;
use crate::dataplane::{self, Dataplane};
use crate::records::{Anomaly, DecodedRecord, Decoder, layout_with};

/// The packets a second to draw of a busy channel.
const RATE: f64 = 400.0;
/// The dots that are kept: more than a page shows, so that each of those can be explained.
const KEPT: usize = 3000;
/// The most that one answer has.
const LISTED: usize = 1000;
/// A page draws what it is given as new, so it is given nothing older.
const FRESH: Duration = Duration::from_secs(5);
/// The entities whose last record is kept.
const ENTITIES: usize = 1 << 14;
/// For so long, a record with fewer dimensions does not take the place of an entity's last.
const HEARTBEAT: Duration = Duration::from_secs(12);

/// A record, with the verdict on its datagram.
pub struct Dot {
    pub number: u64,
    pub time: Duration,
    /// One for each dimension.
    pub keys: Vec<Option<u64>>,
    /// Its place among the records of `payload`.
    pub record: usize,
    pub payload: Arc<[u8]>,
    /// As in [`PacketSample`].
    pub port: u16,
    pub passed: u64,
}

pub struct Dots {
    space: Space,
    decoder: Decoder,
    /// The share of samples that become dots.
    pub share: f64,
    /// Grows by `share` with each sample, and pays 1 for a dot.
    credit: f64,
    /// The number of the last dot.
    last: u64,
    dots: VecDeque<Arc<Dot>>,
    /// By identity.
    entities: HashMap<Vec<u64>, Arc<Dot>>,
}

impl Dot {
    /// The ingress port, if it was tested against the filters of all the others.
    pub fn from(&self) -> Option<u8> {
        (self.port & PacketSample::EGRESS == 0).then_some(self.port as u8)
    }

    pub fn identity(&self, space: &Space) -> Option<Vec<u64>> {
        space.entities()?.identity.iter().map(|&it| self.keys[usize::from(it)]).collect()
    }
}

impl Dots {
    pub fn new(space: &Space) -> Self {
        // Numbers must keep rising for a page that has been away.
        let last = dataplane::now().as_micros() as u64;
        let (decoder, (dots, entities)) = (Decoder::new(space), Default::default());
        Self { space: space.clone(), decoder, share: 1.0, credit: 0.0, last, dots, entities }
    }

    pub fn since(&self, after: u64) -> Vec<Arc<Dot>> {
        let newest = self.dots.iter().skip(self.dots.len().saturating_sub(LISTED));
        let oldest = dataplane::now().saturating_sub(FRESH);
        newest.filter(|dot| dot.number > after && dot.time >= oldest).cloned().collect()
    }

    pub fn get(&self, number: u64) -> Option<Arc<Dot>> {
        self.dots.iter().chain(self.entities.values()).find(|dot| dot.number == number).cloned()
    }

    /// The last record of each entity.
    pub fn entities(&self) -> Vec<Arc<Dot>> {
        self.entities.values().cloned().collect()
    }

    /// Prepares for so many samples a second.
    pub(super) fn expect(&mut self, rate: f64) {
        self.share = (RATE / rate).min(1.0);
    }

    pub(super) fn add(&mut self, sample: &PacketSample, dataplane: &Dataplane) {
        self.credit += self.share;
        let is_drawn = self.credit >= 1.0;
        self.credit = self.credit.fract();
        let (payload, time) = (Arc::<[u8]>::from(payload(sample)), dataplane::now());
        for (record, mut keys) in whole_records(&self.decoder, &payload) {
            self.inherit(sample, dataplane, &mut keys);
            self.last += 1;
            let (number, payload, PacketSample { port, passed, .. }) =
                (self.last, payload.clone(), *sample);
            let dot = Arc::new(Dot { number, time, keys, record, payload, port, passed });
            self.note_entity(&dot);
            self.dots.extend(is_drawn.then_some(dot));
        }
        self.dots.drain(..self.dots.len().saturating_sub(KEPT));
    }

    /// The table is read a moment after the kernel did, and may have a later provider by then.
    fn inherit(&self, sample: &PacketSample, dataplane: &Dataplane, keys: &mut [Option<u64>]) {
        let Some(layout) = layout_with(&self.space, keys, Role::INHERITS) else { return };
        let place = (ChannelId(sample.channel.into()), Port(sample.port as u8));
        for (dimension, key) in dataplane.inherited(place, layout, keys).unwrap_or_default() {
            keys[usize::from(dimension)] = Some(key);
        }
        self.space.derive(keys);
    }

    fn note_entity(&mut self, dot: &Arc<Dot>) {
        let Some(identity) = dot.identity(&self.space) else { return };
        if self.entities.len() >= ENTITIES {
            let mut numbers = Vec::from_iter(self.entities.values().map(|dot| dot.number));
            let median = *numbers.select_nth_unstable(ENTITIES / 2).1;
            self.entities.retain(|_, dot| dot.number > median);
        }
        let known = |dot: &Dot| dot.keys.iter().flatten().count();
        let last = self.entities.entry(identity).or_insert_with(|| dot.clone());
        if known(dot) >= known(last) || dot.time > last.time + HEARTBEAT {
            *last = dot.clone();
        }
    }
}

/// The places and keys of the records to draw. A sample may have been truncated in the middle of
/// a bundle.
fn whole_records(decoder: &Decoder, payload: &[u8]) -> Vec<(usize, Vec<Option<u64>>)> {
    let (records, end) = decoder.read(payload);
    let may_be_truncated = payload.len() == PacketSample::SNAP_LENGTH;
    let is_whole = |record: &DecodedRecord| {
        end == WalkStep::End
            || may_be_truncated && !record.anomalies.contains(&Anomaly::LengthPastEnd)
    };
    let drawn = records.into_iter().enumerate().filter(|(_, it)| is_whole(it) && !it.is_companion);
    drawn.map(|(place, record)| (place, record.keys)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_whole_records_of_a_truncated_bundle_are_drawn() {
        let mut entity_state = [0; 144];
        (entity_state[0], entity_state[2], entity_state[9]) = (7, 1, 144);
        let (dis, bundle) = (Space::load("dis").unwrap(), entity_state.repeat(12));
        let truncated = &bundle[..PacketSample::SNAP_LENGTH];
        assert_eq!(dis.records(truncated), None);
        assert_eq!(whole_records(&Decoder::new(&dis), truncated).len(), 10);
        assert_eq!(whole_records(&Decoder::new(&dis), &bundle[..3 * 144]).len(), 3);
    }
}
