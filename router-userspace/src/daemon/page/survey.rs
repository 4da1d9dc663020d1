//! This router's figures, for the pages of the others.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use afsp_proto::router::LinkFigures;
use afsp_proto::{ChannelId, Port};
use anyhow::Result;
use router_common::counters::Counter;

use crate::daemon::Daemon;

/// The figures cover at least this long, once they have been asked for as long.
const WINDOW: Duration = Duration::from_secs(10);
/// The losses that `history.js` lists.
const LOST: [Counter; 6] = [
    Counter::TtlExpired,
    Counter::Malformed,
    Counter::Backlog,
    Counter::TooBig,
    Counter::SendFailed,
    Counter::TransmitRing,
];
const LOST_ON_LINK: [link::Counter; 4] = {
    use link::Counter::*;
    [Congested, ReliableFull, Path, Deadline]
};

/// The last ones of each channel that is asked about, on each port.
#[derive(Default)]
pub struct Readings(BTreeMap<(ChannelId, Port), VecDeque<Reading>>);

/// Totals at one time.
struct Reading {
    time: Instant,
    sent: f64,
    received: f64,
    offered: f64,
    saved: f64,
    lost: f64,
    /// The packets that were given to the interface's queue, and those that it dropped.
    queue: [f64; 2],
    /// A link's own packets, and those that its path lost.
    path: [f64; 2],
}

impl Reading {
    fn since(&self, old: &Self) -> LinkFigures {
        let rise = |total: fn(&Self) -> f64| (total(self) - total(old)).max(0.0);
        let queue_loss = (rise(|it| it.queue[1]) / rise(|it| it.queue[0]).max(1.0)).min(1.0);
        let (offered, saved) = (rise(|it| it.offered), rise(|it| it.saved));
        LinkFigures {
            milliseconds: (self.time - old.time).as_millis() as u32,
            sent_bytes: (rise(|it| it.sent) * (1.0 - queue_loss)) as u64,
            received_bytes: rise(|it| it.received) as u64,
            offered_bytes: offered.round() as u64,
            saved_bytes: saved.min(offered).round() as u64,
            lost_packets: rise(|it| it.lost + it.queue[1]) as u64,
            path_loss_ppm: (1e6 * rise(|it| it.path[1]) / rise(|it| it.path[0]).max(1.0)) as u32,
            ..LinkFigures::default()
        }
    }
}

impl Daemon {
    pub(in crate::daemon) fn answer_surveys(&mut self) {
        let now = Instant::now();
        let Some(channels) = self.router.survey_due(now) else { return };
        self.readings.0.retain(|(channel, _), _| channels.contains(channel));
        // If the counters cannot be read, the pages say that there are no figures.
        let figures = channels.into_iter().flat_map(|it| self.measure(now, it)).flatten().collect();
        self.router.renew_survey(now, figures);
    }

    fn measure(
        &mut self,
        time: Instant,
        channel: ChannelId,
    ) -> Result<Vec<(ChannelId, Port, LinkFigures)>> {
        let (savings, sites) = (self.saved(channel)?.interfaces, self.link_reports());
        let (channel_name, mut all) = (self.counters().channels.swap_remove(channel.0).1, vec![]);
        for (port, name) in self.interfaces.names() {
            let counters = self.dataplane.counters.get(channel, port)?;
            let (count, sums) = (|it| counters.get(it) as f64, savings[name]);
            let site = sites.iter().find(|site| site.name == name);
            let on_link = |it| site.map_or(0, |site| site.count(it)) as f64;
            let queue = self.process.history.queue_loss(&channel_name, name);
            let new = Reading {
                time,
                sent: count(Counter::SentBytes),
                received: count(Counter::ReceivedBytes),
                offered: sums.offered,
                saved: sums.saved + sums.marked,
                lost: LOST.map(count).into_iter().chain(LOST_ON_LINK.map(on_link)).sum(),
                queue: [queue.given as f64, queue.dropped],
                path: [link::Counter::Packets, link::Counter::PacketsLost].map(on_link),
            };
            let readings = self.readings.0.entry((channel, port)).or_default();
            while readings.get(1).is_some_and(|next| next.time + WINDOW <= time) {
                readings.pop_front();
            }
            let figures = readings.front().map(|old| LinkFigures {
                interface: name.into(),
                round_trip_us: site.and_then(|it| it.rtt_ms).map_or(0, |ms| (ms * 1e3) as u32),
                is_link: site.is_some(),
                ..new.since(old)
            });
            all.extend(figures.map(|figures| (channel, port, figures)));
            readings.push_back(new);
        }
        Ok(all)
    }
}
