//! How many boxes each filter and each request may have.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use super::aggregator::Sizes;
use super::config::Config;
use super::output::Notice;
use crate::{Port, limits};

/// How long a router that ran out of room waits before it tries finer filters again.
const PAUSE: Duration = Duration::from_secs(1);

pub struct Budgets {
    /// Shared by the filters of all channels and ports.
    data_plane: Capacity,
    /// Shared by the requests of all channels to one neighbour, which would end the session if
    /// they outgrew its inbox.
    inbox: Capacity,
    links: Vec<Option<NonZeroUsize>>,
}

struct Capacity {
    boxes: usize,
    /// The most that each user has, while they do not all fit.
    share: Option<NonZeroUsize>,
    /// The boxes that the users leave.
    spare: usize,
    /// When the share may next grow.
    review: Option<Instant>,
}

impl Budgets {
    pub fn new(config: &Config) -> Self {
        let room = |boxes| Capacity { boxes, share: None, spare: boxes, review: None };
        Self {
            data_plane: room(config.max_boxes.get()),
            inbox: room(limits::BOXES / 2),
            links: config.ports.iter().map(|port| port.max_boxes).collect(),
        }
    }

    /// The budget of one port's filter for one channel.
    pub fn filter(&self) -> Option<NonZeroUsize> {
        self.data_plane.share
    }

    /// The boxes by which the filters may grow before that budget falls.
    pub fn spare(&self) -> usize {
        self.data_plane.spare
    }

    /// The budget of one request that is sent on `port`.
    pub fn request(&self, port: Port) -> Option<NonZeroUsize> {
        self.links[usize::from(port.0)].into_iter().chain(self.inbox.share).min()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.data_plane.review.into_iter().chain(self.inbox.review).min()
    }

    /// Shares the room out anew, and says whether any budget has changed.
    pub fn review(&mut self, now: Instant, channels: &[&Sizes], notices: &mut Vec<Notice>) -> bool {
        let before = notices.len();
        if self.data_plane.share_out(
            now,
            channels.iter().flat_map(|it| it.filters.values().map(|size| size.asked)),
        ) {
            notices.push(self.data_plane.notice("`max-boxes`", "filter"));
        }
        if self.inbox.share_out(now, channels.iter().map(|it| it.largest_request)) {
            notices.push(self.inbox.notice("a neighbour takes", "request"));
        }
        notices.len() > before
    }
}

impl Capacity {
    /// Says whether the share has changed.
    fn share_out(&mut self, now: Instant, sizes: impl Iterator<Item = usize>) -> bool {
        let sizes = Vec::from_iter(sizes);
        let share = fair_share(&sizes, self.boxes);
        let grows = share.unwrap_or(NonZeroUsize::MAX) > self.share.unwrap_or(NonZeroUsize::MAX);
        self.review.take_if(|at| *at <= now);
        let changes = share != self.share && !(grows && self.review.is_some());
        if changes {
            (self.share, self.review) = (share, Some(now + PAUSE));
        }
        let used = total(&sizes, self.share.map_or(usize::MAX, NonZeroUsize::get));
        self.spare = self.boxes.saturating_sub(used);
        changes
    }

    fn notice(&self, limit: &str, user: &str) -> Notice {
        match self.share {
            Some(share) => Notice::Warning(
                "budget",
                format!(
                    "more boxes than {limit} ({}) are asked for, so each {user} is simplified to at most {share}",
                    self.boxes
                ),
            ),
            None => {
                Notice::Info("budget", format!("there is room for every box of every {user} again"))
            }
        }
    }
}

/// The most boxes that each of some unions may have, so that all fit in `room`. It is a power of
/// two, and so seldom changes. Every union keeps at least one.
fn fair_share(sizes: &[usize], room: usize) -> Option<NonZeroUsize> {
    if total(sizes, usize::MAX) <= room {
        return None;
    }
    let mut shares = (0..=room.ilog2()).rev().map(|power| 1 << power);
    NonZeroUsize::new(shares.find(|&share| total(sizes, share) <= room).unwrap_or(1))
}

fn total(sizes: &[usize], share: usize) -> usize {
    sizes.iter().map(|&size| size.min(share)).sum()
}
