//! Neighbouring routers that have gone, or keep going.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use afsp_proto::Role;
use afsp_proto::router::Departure;

use super::{Facts, routers};
use crate::control::{Alert, State};

/// So many losses in so long are flapping.
const FLAPS: usize = 3;
const FLAP_TIME: Duration = Duration::from_secs(600);
/// After this long, a router is taken to have gone for good.
const MEMORY: Duration = Duration::from_secs(24 * 3600);
const MAX_ROUTERS: usize = 256;
const MAX_LOSSES: usize = 1000;

/// By interface and router.
#[derive(Default)]
pub struct Departures(BTreeMap<(String, String), Record>);

struct Record {
    last: Instant,
    reason: String,
    /// When it went without saying goodbye.
    losses: VecDeque<Instant>,
}

impl Departures {
    pub fn note(
        &mut self,
        now: Instant,
        Departure { interface, name, reason, is_planned }: Departure,
    ) {
        let key = (interface, name);
        if self.0.len() == MAX_ROUTERS && !self.0.contains_key(&key) {
            let oldest = self.0.iter().min_by_key(|(_, it)| it.last).map(|(key, _)| key.clone());
            self.0.retain(|key, _| Some(key) != oldest.as_ref());
        }
        let mut losses = self.0.remove(&key).map(|it| it.losses).unwrap_or_default();
        losses.extend((!is_planned).then_some(now));
        losses.drain(..losses.len().saturating_sub(MAX_LOSSES));
        self.0.insert(key, Record { last: now, reason, losses });
    }

    pub fn forget(&mut self) {
        self.0.clear();
    }

    pub(super) fn check(&mut self, facts: &Facts, now: Instant) -> Vec<Alert> {
        self.0.retain(|_, it| now - it.last < MEMORY);
        let mut alerts = Vec::new();
        for ((interface, name), Record { last, reason, losses }) in &self.0 {
            let present = Vec::from_iter(
                facts
                    .neighbours
                    .iter()
                    .filter(|it| it.role == Role::Router && it.interface == *interface),
            );
            let ago = humantime::format_duration(Duration::from_secs((now - *last).as_secs()));
            let flaps = losses.iter().filter(|at| now - **at < FLAP_TIME).count();
            // These have findings of their own, which say more.
            let status = &facts.status;
            let is_explained = status.links.iter().any(|it| it.name == *interface)
                || status.router.one_way.iter().any(|it| it.interface == *interface)
                || !status
                    .interfaces
                    .iter()
                    .any(|it| it.name == *interface && it.state == State::Up);
            let alert = if flaps >= FLAPS {
                let text = format!(
                    "this router has been lost {flaps} times in {} minutes, last {ago} ago: {reason}",
                    FLAP_TIME.as_secs() / 60
                );
                let remedy = "look for loss or congestion on the link, and in that router's log for restarts or a `slow-step`";
                Alert::new("neighbour-flapping", interface, true, text, remedy)
            } else if !is_explained && present.iter().all(|it| routers::name(it) != *name) {
                let text = format!("this router went {ago} ago, and has not come back: {reason}");
                let remedy = "check the link, and that afspd runs there; if it has gone for good, `afspctl reload` forgets it";
                Alert::new("neighbour-gone", interface, present.is_empty(), text, remedy)
            } else {
                continue;
            };
            alerts.push(alert.about(name));
        }
        alerts
    }
}
