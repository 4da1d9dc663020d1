//! Carrying the kernel's reports to the trackers of `[[follow]]`, and their boxes to the router.

use std::time::Duration;

use afsp_proto::ChannelId;
use afsp_proto::router::Router;
use anyhow::{Result, ensure};
use interest::{Space, SpaceExt};
use router_common::follow::{Report, Subject};
use router_common::maps::mac_word;
use tracing::{info, warn};

use crate::dataplane::{self, Estate, Samples};
use crate::follow::report::Followed;
use crate::follow::{Amendment, Following, MAX_ENTITIES, Tracker};

/// Changes are gathered for so long, since each batch costs every router on the tree a round.
const BATCH: Duration = Duration::from_millis(50);
/// Entities spelt out in one answer.
const MAX_LISTED: usize = MAX_ENTITIES;

#[derive(Clone)]
pub struct Follower {
    /// By the number of their post in the kernel.
    posts: Vec<Post>,
    due: Duration,
}

#[derive(Clone)]
struct Post {
    tracker: Tracker,
    /// Of the channel and the interface.
    names: [String; 2],
    /// A line with the channel's address and the interface, and then the text of the space.
    identity: String,
    last_miss: Option<Duration>,
    is_open: bool,
}

impl Post {
    /// Whether it numbers entities as the post with that `identity` did. The texts of their spaces
    /// may differ, as that of a built-in one does between releases.
    fn succeeds(&self, identity: &str) -> bool {
        let numbering = |space: &Space| {
            let it = space.entities()?.clone();
            Some((space.fingerprint(), it.identity, it.position, it.velocity, it.series))
        };
        let own = numbering(&self.tracker.following().space);
        identity.split_once('\n').is_some_and(|(place, text)| {
            self.identity.lines().next() == Some(place)
                && Space::parse(text).is_ok_and(|space| numbering(&space) == own)
        })
    }
}

impl Follower {
    pub fn new(follows: &[Following], config: &afsp_proto::router::Config) -> Self {
        let post = |following: &Following| Post {
            tracker: Tracker::new(following.clone(), MAX_ENTITIES),
            names: [
                config.channels[following.channel.0].name.clone(),
                config.ports[usize::from(following.port.0)].name.clone(),
            ],
            identity: format!(
                "{} {}\n{}",
                config.channels[following.channel.0].address,
                config.ports[usize::from(following.port.0)].name,
                following.space.text()
            ),
            last_miss: None,
            is_open: false,
        };
        Self { posts: follows.iter().map(post).collect(), due: Duration::ZERO }
    }

    /// Names what each post follows.
    pub fn posts(&self) -> Vec<String> {
        self.posts.iter().map(|post| post.identity.clone()).collect()
    }

    /// Work for any thread: copying the entities that another data plane, which has `posts`, has
    /// seen after `since`.
    pub fn read_entities(
        &self,
        [from, mut own]: [Estate; 2],
        posts: &[String],
        since: Duration,
    ) -> impl FnOnce() -> Vec<Report> + use<> {
        let heir = |identity: &String| self.posts.iter().position(|post| post.succeeds(identity));
        let heirs: Vec<_> = posts.iter().map(heir).collect();
        let samplers: Vec<_> =
            self.posts.iter().map(|post| post.tracker.following().sampler()).collect();
        move || {
            let mut reports = Vec::new();
            for (subject, memo) in from.memos() {
                let Some(&Some(post)) = heirs.get(subject.post as usize) else { continue };
                let subject = Subject { post: post as u32, ..subject };
                let report = memo.recall(subject, &samplers[post]);
                if Duration::from_nanos(report.time) >= since {
                    reports.push(report);
                    own.remember(subject, memo);
                }
            }
            reports
        }
    }

    /// Takes in what that has read.
    pub fn inherit(&mut self, reports: &[Report]) {
        reports.iter().for_each(|it| self.posts[it.subject.post as usize].tracker.hear(it));
        self.due = Duration::ZERO;
    }

    /// How long the daemon may sleep before the next [`Self::run`].
    pub fn patience(&self) -> Duration {
        if self.posts.is_empty() {
            Duration::MAX
        } else {
            self.due.saturating_sub(dataplane::now())
        }
    }

    /// Does a batch, if one is due.
    pub fn run(&mut self, now: Duration, samples: &mut Samples, router: &mut Router) {
        if self.posts.is_empty() || now < self.due {
            return;
        }
        self.due = now + BATCH;
        for Post { tracker, .. } in &mut self.posts {
            let routers = router.routers_on(tracker.following().port);
            tracker.set_routers(routers.map(mac_word).collect());
        }
        for report in samples.take() {
            self.posts[report.subject.post as usize].tracker.hear(&report);
        }
        for (number, post) in self.posts.iter_mut().enumerate() {
            if let Some((time, cause)) = samples.last_miss(number)
                && post.last_miss.replace(time) != Some(time)
            {
                post.tracker.miss(time, cause);
            }
            let Amendment { added, removed } = post.tracker.advance(now);
            if !added.is_empty() || !removed.is_empty() {
                let Following { channel, port, .. } = *post.tracker.following();
                router.amend_interest(channel, port, &added, &removed);
            }
            post.log_overflow();
        }
    }

    /// The tracker of a channel on a port.
    pub fn tracker(&self, channel: ChannelId, port: afsp_proto::Port) -> Option<&Tracker> {
        let mut trackers = self.posts.iter().map(|post| &post.tracker);
        trackers.find(|it| (it.following().channel, it.following().port) == (channel, port))
    }

    pub fn report(&self, limit: usize) -> Result<Vec<Followed>> {
        let (now, mut listed) = (dataplane::now(), 0);
        let describe = |post: &Post| {
            let followed = post.tracker.report(now, post.names.clone(), limit);
            listed += followed.entities.len();
            ensure!(
                listed <= MAX_LISTED,
                "that would list over {MAX_LISTED} entities; lower --limit"
            );
            Ok(followed)
        };
        self.posts.iter().map(describe).collect()
    }
}

impl Post {
    fn log_overflow(&mut self) {
        let ([channel, interface], overflow) = (&self.names, self.tracker.overflow());
        match (overflow, self.is_open) {
            (Some(cause), false) => warn!(
                event = "follow",
                interface, channel, "{interface} gets all of {channel} for now: {cause}"
            ),
            (None, true) => {
                info!(
                    event = "follow",
                    interface,
                    channel,
                    "{interface} again gets only what is near its entities on {channel}"
                )
            }
            _ => {}
        }
        self.is_open = overflow.is_some();
    }
}
