//! The figures of every router's links, flooded only while some router's live page is open.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::view::End;
use super::{Router, flood};
use crate::session::Session;
use crate::wire::facts::Survey;
use crate::wire::{Wire, wire_struct};
use crate::{ChannelId, NodeId, Port, limits};

/// The least time between two Surveys of one router.
const PERIOD: Duration = Duration::from_secs(2);
/// The period grows by this for each byte of all Surveys, which holds them to 8 kbit/s.
const PACE: Duration = Duration::from_millis(1);
/// How long a router asks after its page was last seen.
const ASKING: Duration = Duration::from_secs(5);
const MAX_ASKED: usize = 8;
const MAX_ANSWERS: usize = 128;

/// What one router has lately counted of a channel at its end of a link.
#[derive(Clone, Debug, Default, Eq, PartialEq, Serialize)]
pub struct LinkFigures {
    /// Its name for that end.
    pub interface: String,
    /// The time that the counts cover.
    pub milliseconds: u32,
    /// What has left.
    pub sent_bytes: u64,
    /// What has arrived.
    pub received_bytes: u64,
    /// What would have left with no filter.
    pub offered_bytes: u64,
    /// What was filtered out of that, or marked.
    pub saved_bytes: u64,
    /// Those that someone may have wanted.
    pub lost_packets: u64,
    /// 0 if it is unknown.
    pub round_trip_us: u32,
    /// Whether it is a `[[link]]`, which measures its path. Else the round trip is signalling's.
    pub is_link: bool,
    /// The share of a link's own packets that its path lost.
    pub path_loss_ppm: u32,
}
wire_struct!(LinkFigures {
    interface,
    milliseconds,
    sent_bytes,
    received_bytes,
    offered_bytes,
    saved_bytes,
    lost_packets,
    round_trip_us,
    is_link,
    path_loss_ppm
});

#[derive(Default)]
pub struct Surveys {
    /// Whether what neighbours state, or are to be told, may have changed.
    pub is_stale: bool,
    own: Survey,
    /// The channels that this router asks about, and until when.
    asking: BTreeMap<SocketAddr, Instant>,
    /// Those of the other routers, each with when it last changed.
    others: BTreeMap<NodeId, (Survey, Instant)>,
    /// The size of them all.
    bytes: u32,
    renewed: Option<Instant>,
    flooded: Option<Instant>,
}

impl Surveys {
    fn period(&self) -> Duration {
        PERIOD.max(PACE * self.bytes)
    }

    /// When changes may next be passed on, if there are any.
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.flooded.filter(|_| self.is_stale)? + self.period() / 8)
    }

    /// A router can stay in the view while only routers that pass no Survey on lead to it.
    fn is_current(&self, changed: Instant, now: Instant) -> bool {
        now < changed + 4 * self.period()
    }

    pub fn answer(&self, now: Instant, channel: SocketAddr, end: End) -> Option<&LinkFigures> {
        let (survey, _) = self.others.get(&end.0).filter(|it| self.is_current(it.1, now))?;
        survey.answers.iter().find(|it| it.0 == (channel, end.1)).map(|it| &it.1)
    }
}

impl Router {
    /// Asks the other routers for their figures of a channel, for the next few seconds.
    pub fn survey(&mut self, now: Instant, channel: ChannelId) {
        self.surveys.asking.insert(self.channels[channel.0].config.address, now + ASKING);
    }

    /// The channels that other routers ask about, if it is time for [`Self::renew_survey`]. Call it
    /// several times a second.
    pub fn survey_due(&self, now: Instant) -> Option<Vec<ChannelId>> {
        let surveys @ Surveys { own, asking, others, renewed, .. } = &self.surveys;
        renewed.is_none_or(|last| now >= last + surveys.period()).then_some(())?;
        let current = others.values().filter(|it| surveys.is_current(it.1, now));
        let asked = current.flat_map(|(survey, _)| &survey.asked);
        let asked = BTreeSet::from_iter(asked.filter_map(|address| self.numbers.get(address)));
        let is_idle = asking.is_empty() && own.asked.is_empty() && own.answers.is_empty();
        (!is_idle || !asked.is_empty())
            .then(|| asked.into_iter().copied().take(MAX_ASKED).collect())
    }

    /// Takes the figures of those channels. Ports that lead to no router are left out.
    pub fn renew_survey(&mut self, now: Instant, figures: Vec<(ChannelId, Port, LinkFigures)>) {
        let answer = |(channel, port, mut figures): (ChannelId, Port, LinkFigures)| {
            self.endpoint.sessions.routers().find(|it| it.port == port && it.is_up())?;
            if !figures.is_link {
                figures.round_trip_us = self.round_trip(port).map_or(0, |it| it.as_micros() as u32);
            }
            Some(((self.channels[channel.0].config.address, port), figures))
        };
        let answers = figures.into_iter().filter_map(answer).take(MAX_ANSWERS).collect();
        let Surveys { own, asking, renewed, is_stale, .. } = &mut self.surveys;
        asking.retain(|_, until| now < *until);
        let asked = asking.keys().copied().take(MAX_ASKED).collect();
        *own = Survey { sequence: own.sequence.saturating_add(1), asked, answers };
        (*renewed, *is_stale) = (Some(now), true);
    }

    pub(super) fn flood_surveys(&mut self, now: Instant) {
        if !self.surveys.is_stale || self.surveys.deadline().is_some_and(|due| now < due) {
            return;
        }
        // The figures would tell it of traffic that its key is kept from.
        let is_trusted = |session: &&Session| {
            let mut all =
                self.channels.iter().map(|it| it.subscriptions.policies.get(&session.key));
            all.all(|policy| policy.is_some_and(|it| it.allowed && it.region.is_none()))
        };
        let (node, sessions) = (self.endpoint.node, &mut self.endpoint.sessions);
        let mut all =
            flood::gather(sessions.routers().filter(is_trusted), node, &mut self.surveys.own);
        all.retain(|origin, Survey { sequence, asked, answers }| {
            *sequence > 0
                && self.topology.view.link_states.contains_key(origin)
                && asked.len() <= MAX_ASKED
                && answers.len() <= MAX_ANSWERS
                && answers.iter().all(|(_, it)| it.interface.len() <= 2 * limits::NAME)
        });
        let Surveys { others, bytes, flooded, is_stale, .. } = &mut self.surveys;
        *is_stale = false;
        if all.is_empty() && flooded.is_none() {
            return;
        }
        let up = sessions.routers().filter(|it| it.is_up());
        for (id, is_told) in Vec::from_iter(up.map(|it| (it.id, is_trusted(&it)))) {
            sessions.with_outbox(id, |outbox| outbox.state_all(all.iter().filter(|_| is_told)));
        }
        *bytes = all.values().map(|it| it.to_bytes().len() as u32).sum();
        all.remove(&node);
        let dated = all.into_iter().map(|(origin, survey)| {
            let changed = others.get(&origin).filter(|old| old.0 == survey).map_or(now, |it| it.1);
            (origin, (survey, changed))
        });
        (*others, *flooded) = (dated.collect(), Some(now));
    }
}
