//! A neighbouring router on a channel's tree, and what it has been asked for.

use std::net::SocketAddr;
use std::time::Instant;

use interest::Hyperbox;

use crate::delta::Delta;
use crate::link::Outbox;
use crate::wire::facts::{Cover, Mark};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, limits};

/// How far another party has got with the changes that it was given.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub given: u64,
    pub done: u64,
}

impl Progress {
    pub fn has_reached(self, epoch: u64) -> bool {
        self.done >= self.given.min(epoch)
    }
}

pub struct Peer {
    pub port: Port,
    pub progress: Progress,
    /// Whether it needs a new mark even if its request stays the same.
    pub unmarked: bool,
    /// The number of the job that begins its request from nothing.
    pub serial: u64,
    /// Whether all of the request has been in its outbox since.
    pub has_request: bool,
    /// When its first request will be late.
    due: Option<Instant>,
    /// With the mark whose confirmation ends it, once that is known.
    cover: Option<(Hyperbox, Option<u64>)>,
}

impl Peer {
    pub fn new(port: Port, serial: u64) -> Self {
        let progress = Progress::default();
        Self { port, progress, unmarked: true, serial, has_request: false, due: None, cover: None }
    }

    /// Whether [`Self::send`] would state anything.
    pub fn has_news(&self, delta: &Delta, is_whole: bool) -> bool {
        !delta.is_empty() || self.unmarked && is_whole
    }

    /// States a change to its request and, once that `is_whole`, the mark `epoch`.
    pub fn send(
        &mut self,
        channel: SocketAddr,
        delta: Delta,
        is_whole: bool,
        epoch: u64,
        outbox: &mut Outbox,
    ) {
        outbox.change(SetId::new(channel, SetKind::REQUEST), delta);
        self.unmarked = !is_whole;
        if is_whole {
            (self.progress.given, self.has_request) = (epoch, true);
            outbox.state(&channel, Some(&Mark(epoch)));
        }
    }

    /// When its first request will be late, unless it has had that.
    pub fn due(&mut self, now: Instant) -> Option<Instant> {
        (self.progress.given == 0).then(|| *self.due.get_or_insert(now + limits::COVER_DELAY))
    }

    /// Covers `late` too, and gives the fact if that changes. Boxes may take long to cross the
    /// link, so a cover stays until the peer has confirmed what it stood for.
    pub fn cover(&mut self, late: Option<Hyperbox>) -> Option<Option<Cover>> {
        let old = self.cover.as_ref().map(|(hull, _)| hull.clone());
        match (late, &mut self.cover) {
            (Some(late), _) => {
                self.cover = Some((old.as_ref().map_or(late.clone(), |it| it.hull(&late)), None));
            }
            (None, Some((_, until))) => {
                if self.progress.done >= *until.get_or_insert(self.progress.given) {
                    self.cover = None;
                }
            }
            (None, None) => {}
        }
        let new = self.cover.as_ref().map(|(hull, _)| hull);
        (new != old.as_ref()).then(|| new.cloned().map(Cover))
    }
}
