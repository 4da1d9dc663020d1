//! The latest sampled records of each channel that a page is showing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use afsp_proto::{ChannelId, PortSet};
use interest::Space;
use router_common::maps::PacketSample;
use router_common::walk::WalkStep;
use serde::Serialize;

use crate::dataplane::{Dataplane, Plan};
use crate::records::{Anomaly, DecodedRecord, Decoder};

/// The packets a second to sample of a busy channel.
const RATE: f64 = 400.0;
/// The dots that are kept of a channel.
const KEPT: usize = 1000;
/// How often the sampled share is adjusted.
const PERIOD: Duration = Duration::from_millis(250);
/// Sampling stops when no page has polled for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Dots {
    channels: BTreeMap<ChannelId, ChannelDots>,
    /// The number of the last dot.
    last: u64,
}

struct ChannelDots {
    asked: Duration,
    share: f64,
    /// When `share` was set, and how many packets have been sampled since.
    period: (Duration, u32),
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
    /// The dots after number `after`, and the share of packets that is sampled.
    pub fn since(&mut self, now: Duration, channel: ChannelId, after: u64) -> (Vec<Dot>, f64) {
        let new =
            || ChannelDots { asked: now, share: 1.0, period: Default::default(), dots: [].into() };
        let viewed = self.channels.entry(channel).or_insert_with(new);
        viewed.asked = now;
        (viewed.dots.iter().filter(|dot| dot.number > after).cloned().collect(), viewed.share)
    }

    /// Reads the kernel's samples, and adjusts its sample rates.
    pub fn collect_samples(&mut self, now: Duration, plan: &Plan, dataplane: &mut Dataplane) {
        for sample in dataplane.packet_samples.take() {
            let channel = ChannelId(sample.channel.into());
            if let Some(viewed) = self.channels.get_mut(&channel) {
                viewed.add(&sample, &plan.channels[channel.0].space, &mut self.last);
            }
        }
        self.channels.retain(|&channel, viewed| {
            let ((since, sampled), is_watched) = (viewed.period, now < viewed.asked + IDLE_TIMEOUT);
            if !is_watched {
                dataplane.set_sample_rate(channel, 0.0);
            } else if now >= since + PERIOD {
                let rate = f64::from(sampled) / (now - since).as_secs_f64();
                viewed.share = (viewed.share * (RATE / rate).min(4.0)).min(1.0);
                viewed.period = (now, 0);
                dataplane.set_sample_rate(channel, viewed.share);
            }
            is_watched
        });
    }
}

impl ChannelDots {
    fn add(&mut self, sample: &PacketSample, space: &Space, last: &mut u64) {
        self.period.1 += 1;
        let payload = &sample.payload[..PacketSample::SNAP_LENGTH.min(sample.size as usize)];
        let (port, is_egress) = (sample.port as u8, sample.port & PacketSample::EGRESS != 0);
        for keys in whole_records(space, payload) {
            let values = space.dimensions().iter().zip(keys);
            *last += 1;
            self.dots.push_back(Dot {
                number: *last,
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
fn whole_records(space: &Space, payload: &[u8]) -> impl Iterator<Item = Vec<Option<u64>>> + use<> {
    let (records, end) = Decoder::new(space).read(payload);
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
        assert_eq!(whole_records(&dis, truncated).count(), 10);
        assert_eq!(whole_records(&dis, &bundle[..3 * 144]).count(), 3);
    }
}
