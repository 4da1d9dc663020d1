//! Having the kernel sample the packets of the channels that someone watches, by `top` or the page.

mod dots;
mod meter;

use std::collections::BTreeMap;
use std::time::Duration;

use afsp_proto::ChannelId;
use anyhow::Result;
use interest::SpaceExt;
use router_common::maps::PacketSample;

pub use self::dots::Dot;
use self::dots::Dots;
use self::meter::{Meter, Reading};
use super::Daemon;
use crate::breakdown::traffic::Periods;
use crate::dataplane::{self, PacketSamples};

/// The packets a second to sample of a busy channel. Below this rate, all are.
const RATE: f64 = 2000.0;
/// How often the share that is sampled is adjusted, and the counters are read.
const PERIOD: Duration = Duration::from_secs(1);
/// Sampling stops when nobody has asked for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Sampling(BTreeMap<ChannelId, Watched>);

pub struct Watched {
    asked: Duration,
    /// The share of packets that is sampled.
    share: f64,
    /// When that was set, and how many packets have been sampled since.
    adjusted: (Duration, u32),
    pub meter: Meter,
    /// Only once a page has asked for them.
    dots: Option<Dots>,
}

impl Watched {
    pub fn dots(&mut self) -> &Dots {
        self.dots.get_or_insert_with(|| Dots::new(self.meter.space()))
    }

    /// The share of packets that become dots.
    pub fn share_drawn(&self) -> f64 {
        self.dots.as_ref().map_or(0.0, |dots| self.share * dots.share)
    }

    /// Aims at [`RATE`]. Returns whether the share has changed.
    fn adjust(&mut self, now: Duration, is_crowded: bool, rate: f64) -> bool {
        let (since, sampled) = self.adjusted;
        if now < since + PERIOD && !is_crowded {
            return false;
        }
        let (old, seen) = (self.share, f64::from(sampled) / (now - since).as_secs_f64().max(1e-3));
        self.share = (old * (rate / seen).min(8.0)).min(1.0);
        self.adjusted = (now, 0);
        self.dots.iter_mut().for_each(|dots| dots.expect(seen * self.share / old));
        if self.share < 1.0 {
            self.meter.note_loss();
        }
        self.share != old
    }
}

impl Daemon {
    /// Starts to sample a channel, or keeps on.
    pub(super) fn watch(&mut self, channel: ChannelId) -> Result<&mut Watched> {
        let now = dataplane::now();
        if !self.sampling.0.contains_key(&channel) {
            self.dataplane.packet_samples.open()?;
            // What an earlier watch has left must not count.
            self.take_samples();
            let meter = Meter::new(&self.plan, channel, Reading::take(self, channel)?);
            self.dataplane.set_sample_rate(channel, 1.0);
            let new = Watched { asked: now, share: 1.0, adjusted: (now, 0), meter, dots: None };
            self.sampling.0.insert(channel, new);
        }
        let watched = self.sampling.0.get_mut(&channel).expect("it was inserted above");
        watched.asked = now;
        Ok(watched)
    }

    /// For `top`: the traffic from `after` until now, and the time to ask from next.
    pub(super) fn traffic(
        &mut self,
        only: Option<ChannelId>,
        after: Option<Duration>,
    ) -> Result<(Vec<Periods>, Duration)> {
        let mut all = Vec::new();
        for (number, channel) in self.counters().channels {
            if only.is_none_or(|only| only == number) {
                self.watch(number)?;
                self.end_period(number)?;
                let meter = &self.watch(number)?.meter;
                let periods = after.map(|after| meter.since(after)).unwrap_or_default();
                all.push(Periods { channel, space: meter.space().text().into(), periods });
            }
        }
        Ok((all, dataplane::now()))
    }

    /// Reads the kernel's samples, and adjusts its sample rates.
    pub(super) fn collect_samples(&mut self, now: Duration) {
        if self.sampling.0.is_empty() {
            return self.dataplane.packet_samples.close();
        }
        let is_crowded = self.take_samples() > PacketSamples::CAPACITY / 2;
        // However many channels are watched, the ring must hold what comes between two ticks.
        let rate = RATE.min(2.0 * PacketSamples::CAPACITY as f64 / self.sampling.0.len() as f64);
        let mut due = Vec::new();
        self.sampling.0.retain(|&channel, watched| {
            let is_watched = now < watched.asked + IDLE_TIMEOUT;
            if !is_watched {
                self.dataplane.set_sample_rate(channel, 0.0);
                return false;
            }
            let rate = if is_crowded { rate } else { RATE };
            if watched.adjust(now, is_crowded, rate) {
                self.dataplane.set_sample_rate(channel, watched.share);
            }
            due.extend((now >= watched.meter.start() + PERIOD).then_some(channel));
            true
        });
        // Whoever watches gets the same error, and forwarding must go on.
        let _ = due.into_iter().try_for_each(|channel| self.end_period(channel));
    }

    fn end_period(&mut self, channel: ChannelId) -> Result<()> {
        // First, so that little can come between the last sample and the counters.
        self.take_samples();
        let reading = Reading::take(self, channel)?;
        if let Some(watched) = self.sampling.0.get_mut(&channel) {
            watched.meter.end_period(reading, watched.share);
        }
        Ok(())
    }

    /// Returns how many there were.
    fn take_samples(&mut self) -> usize {
        let mut count = 0;
        for _ in 0..PacketSamples::CAPACITY {
            let Some(sample) = self.dataplane.packet_samples.take() else { break };
            count += 1;
            let channel = ChannelId(sample.channel.into());
            if let Some(watched) = self.sampling.0.get_mut(&channel) {
                watched.adjusted.1 += 1;
                watched.meter.add(&sample, self.dataplane.channel(channel), watched.share);
                watched.dots.iter_mut().for_each(|dots| dots.add(&sample, &self.dataplane));
            }
        }
        if count == PacketSamples::CAPACITY {
            // The ring was full, and so may have turned some away.
            self.sampling.0.values_mut().for_each(|watched| watched.meter.note_loss());
        }
        count
    }
}

fn payload(sample: &PacketSample) -> &[u8] {
    &sample.payload[..PacketSample::SNAP_LENGTH.min(sample.size as usize)]
}
