//! The latest sampled records of a channel, which the page draws.

use std::collections::VecDeque;

use afsp_proto::PortSet;
use interest::Space;
use router_common::maps::PacketSample;
use router_common::walk::WalkStep;
use serde::Serialize;

use super::payload;
use crate::dataplane;
use crate::records::{Anomaly, DecodedRecord, Decoder};

/// The packets a second to draw of a busy channel.
const RATE: f64 = 400.0;
/// The dots that are kept.
const KEPT: usize = 1000;

pub struct Dots {
    space: Space,
    decoder: Decoder,
    /// The share of samples that become dots.
    pub share: f64,
    /// Grows by `share` with each sample, and pays 1 for a dot.
    credit: f64,
    /// The number of the last dot.
    last: u64,
    dots: VecDeque<Dot>,
}

/// A record, with the verdict on its datagram.
#[derive(Clone, Serialize)]
pub struct Dot {
    number: u64,
    /// One for each dimension.
    values: Vec<Option<f64>>,
    /// The ingress port, if the packet was tested against the filters of all the others.
    from: Option<u8>,
    /// Or else the one egress port whose filter it was tested against.
    toward: Option<u8>,
    /// The ports that want it.
    passed: Vec<u8>,
}

impl Dots {
    pub fn new(space: &Space) -> Self {
        // Numbers must keep rising for a page that has been away.
        let last = dataplane::now().as_micros() as u64;
        let decoder = Decoder::new(space);
        Self { space: space.clone(), decoder, share: 1.0, credit: 0.0, last, dots: [].into() }
    }

    pub fn since(&self, after: u64) -> Vec<Dot> {
        self.dots.iter().filter(|dot| dot.number > after).cloned().collect()
    }

    /// Prepares for so many samples a second.
    pub fn expect(&mut self, rate: f64) {
        self.share = (RATE / rate).min(1.0);
    }

    pub fn add(&mut self, sample: &PacketSample) {
        self.credit += self.share;
        if self.credit < 1.0 {
            return;
        }
        self.credit -= 1.0;
        let (port, is_egress) = (sample.port as u8, sample.port & PacketSample::EGRESS != 0);
        for keys in whole_records(&self.decoder, payload(sample)) {
            let values = self.space.dimensions().iter().zip(keys);
            self.last += 1;
            self.dots.push_back(Dot {
                number: self.last,
                values: values.map(|(it, key)| Some(it.scalar.value(key?))).collect(),
                from: (!is_egress).then_some(port),
                toward: is_egress.then_some(port),
                passed: PortSet(sample.passed).iter().map(|port| port.0).collect(),
            });
        }
        self.dots.drain(..self.dots.len().saturating_sub(KEPT));
    }
}

/// The keys of the records to draw. A sample may have been truncated in the middle of a bundle.
fn whole_records(
    decoder: &Decoder,
    payload: &[u8],
) -> impl Iterator<Item = Vec<Option<u64>>> + use<> {
    let (records, end) = decoder.read(payload);
    let may_be_truncated = payload.len() == PacketSample::SNAP_LENGTH;
    let is_whole = move |record: &DecodedRecord| {
        end == WalkStep::End
            || may_be_truncated && !record.anomalies.contains(&Anomaly::LengthPastEnd)
    };
    records.into_iter().filter(is_whole).filter(|it| !it.is_companion).map(|it| it.keys)
}

#[cfg(test)]
mod tests {
    use interest::SpaceExt;

    use super::*;

    #[test]
    fn the_whole_records_of_a_truncated_bundle_are_drawn() {
        let mut entity_state = [0; 144];
        (entity_state[0], entity_state[2], entity_state[9]) = (7, 1, 144);
        let (dis, bundle) = (Space::load("dis").unwrap(), entity_state.repeat(12));
        let truncated = &bundle[..PacketSample::SNAP_LENGTH];
        assert_eq!(dis.records(truncated), None);
        assert_eq!(whole_records(&Decoder::new(&dis), truncated).count(), 10);
        assert_eq!(whole_records(&Decoder::new(&dis), &bundle[..3 * 144]).count(), 3);
    }
}
