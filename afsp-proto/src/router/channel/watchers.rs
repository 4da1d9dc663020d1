//! Telling the hosts that watch a channel's demand what others want.

use std::collections::BTreeMap;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use interest::Hyperbox;

use super::Parts;
use super::unwanted::decisive;
use crate::delta::BoxSet;
use crate::router::demand::{Answer, Question, Review};
use crate::router::job::{Job, Outcome};
use crate::router::output::Output;
use crate::session::{PeerId, Sessions};
use crate::wire::facts::Watch;
use crate::wire::transaction::{SetId, SetKind};
use crate::{ChannelId, limits};

/// The most boxes in one review that are wanted, that are watched, and that answers share.
const BOXES: usize = 65_536;

pub struct Watchers {
    id: ChannelId,
    address: SocketAddr,
    /// What each host that may be watching was last told.
    told: BTreeMap<PeerId, Arc<BoxSet>>,
    /// The dispatcher's version at the last review, unless something else calls for the next.
    reviewed: Option<u64>,
    /// Whether the router has known of all interest ever since that review began.
    is_certain: bool,
    is_running: bool,
    /// No review begins before then.
    paused_until: Option<Instant>,
}

impl Watchers {
    pub fn new(id: ChannelId, address: SocketAddr) -> Self {
        let (told, reviewed, paused_until) = Default::default();
        Self { id, address, told, reviewed, is_certain: false, is_running: false, paused_until }
    }

    pub fn is_empty(&self) -> bool {
        self.told.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.paused_until.filter(|_| !self.is_empty())
    }

    /// Notes that a host has begun, changed or ended its watch.
    pub fn note(&mut self, host: PeerId) {
        self.told.entry(host).or_default();
        self.reviewed = None;
    }

    /// Starts the review that is due. Unless the router `is_certain`, it takes its answers back.
    pub fn update(
        &mut self,
        now: Instant,
        is_certain: bool,
        parts: Parts,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        self.paused_until.take_if(|until| *until <= now);
        if !is_certain && mem::take(&mut self.is_certain) {
            for &host in self.told.keys() {
                sessions.with_outbox(host, |outbox| outbox.state::<Watch>(&self.address, None));
            }
            self.reviewed = None;
        }
        let version = Some(parts.dispatcher.version());
        if self.is_running || self.paused_until.is_some() || self.reviewed == version {
            return;
        }
        if !is_certain {
            return self.told.retain(|&host, _| sessions.get(host).is_some());
        }
        let questions = self.questions(parts, sessions);
        (self.reviewed, self.is_certain) = (version, true);
        self.paused_until = Some(now + limits::DEMAND_PAUSE);
        if !questions.is_empty() {
            let review = Review {
                decisive: decisive(&parts.config.space),
                wanted: wanted(parts, sessions),
                budget: limits::DEMAND.min(BOXES / questions.len()),
                questions,
            };
            self.is_running = true;
            output
                .jobs
                .push(Job::new(self.id, review.is_quick(), || Outcome::Demand(review.run())));
        }
    }

    /// The watches that can be answered, smallest first. The others lose their answers.
    fn questions(&mut self, parts: Parts, sessions: &mut Sessions) -> Vec<Question> {
        let set = SetId::new(self.address, SetKind::DEMAND);
        let size = |host| sessions.get(host).map_or(0, |it| it.inbox.boxes(set).len());
        let mut hosts = Vec::from_iter(self.told.keys().map(|&host| (size(host), host)));
        hosts.sort_unstable();
        let (mut questions, mut total) = (Vec::new(), 0);
        for (size, host) in hosts {
            let session = sessions.get(host);
            let watch = session.and_then(|it| it.inbox.get::<Watch>(&self.address));
            let question = session.zip(watch).and_then(|(session, watch)| {
                total += size;
                parts.subscriptions.accepted(host).filter(|it| {
                    parts.tree.active.contains(it.port) && size <= limits::WATCHED && total <= BOXES
                })?;
                // Others' regions tell where their entities are.
                let region = &parts.subscriptions.policies.get(&session.key)?.region;
                let may_know = |within: &Hyperbox| {
                    let parts = region.as_ref().map(|(region, _)| region.boxes());
                    parts.is_none_or(|parts| parts.iter().any(|part| part.contains(within)))
                };
                let within = session.inbox.boxes(set).iter().map(|it| (it.clone(), may_know(it)));
                let told = self.told[&host].clone();
                Some(Question { host, watch, within: within.collect(), told })
            });
            if question.is_none() {
                sessions.with_outbox(host, |outbox| {
                    outbox.state::<Watch>(&self.address, None);
                    outbox.clear(set);
                });
                self.told.remove(&host);
                self.told.extend(watch.map(|_| (host, Arc::default())));
            }
            questions.extend(question);
        }
        questions
    }

    /// Takes in the end of a review.
    pub fn finish_job(&mut self, answers: Vec<Answer>, sessions: &mut Sessions) {
        self.is_running = false;
        for Answer { host, watch, boxes, delta } in answers {
            self.told.insert(host, boxes.into());
            sessions.with_outbox(host, |outbox| {
                outbox.change(SetId::new(self.address, SetKind::DEMAND), delta);
                outbox.state(&self.address, self.is_certain.then_some(&watch));
            });
        }
    }
}

/// All that is wanted on the channel, and by whom.
fn wanted(parts: Parts, sessions: &Sessions) -> Vec<(Option<PeerId>, Hyperbox)> {
    let mut wanted = Vec::new();
    let mut add = |owner, len, boxes: &mut dyn Iterator<Item = &Hyperbox>| {
        if len <= BOXES.saturating_sub(wanted.len()) {
            wanted.extend(boxes.map(|member| (owner, member.clone())));
        } else {
            wanted.push((owner, Hyperbox::all()));
        }
    };
    for port in parts.tree.active.iter() {
        add(None, parts.interests.len(port), &mut parts.interests.boxes(port));
    }
    for (id, subscription) in parts.subscriptions.iter() {
        let session = sessions.get(id).filter(|it| parts.tree.active.contains(it.port));
        let Some(session) = session else { continue };
        if subscription.refusal.is_some() {
            // It still hears the senders on its own link, and its boxes may be of another space.
            add(Some(id), 1, &mut [Hyperbox::all()].iter());
        } else if subscription.is_pending() {
            let stated = [SetKind::REQUEST, SetKind::STANDING]
                .map(|kind| session.inbox.boxes(SetId::new(parts.config.address, kind)));
            let len = stated.iter().map(|set| set.len()).sum();
            add(Some(id), len, &mut stated.into_iter().flatten().chain(&subscription.cover));
        } else {
            add(Some(id), subscription.len(), &mut subscription.boxes(session));
        }
    }
    wanted
}
