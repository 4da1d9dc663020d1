//! What a member tells its routers beside its subscriptions, and what it takes from them.

use std::time::{Duration, Instant};

use interest::{Bound, Hyperbox};

use super::message::{Class, MemberId};
use super::position::{CLASS, COORDINATES, OBJECT};
use super::{Context, Member, control};
use crate::host::{Host, Statistics, Status};
use crate::{OverLimit, Reason, limits};

/// How often the routers are told the counters.
const STATISTICS: Duration = Duration::from_secs(1);
/// The application may see that a subscription is in force so long before the member does.
const LAG: Duration = Duration::from_secs(1);

/// Whether the routers let a member subscribe to the control class.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
enum Access {
    #[default]
    Asked,
    /// They have refused its request, so it is trying one without.
    Withdrawn,
    /// They have refused that too. It asks again with its next change.
    Unknown,
    Denied,
}

#[derive(Default)]
pub struct Signalling {
    /// The control boxes in its request.
    boxes: Vec<Hyperbox>,
    access: Access,
    /// Whether it has sent anything that is repaired, or asked whether an object is wanted.
    pub is_sender: bool,
    pub is_watching: bool,
    /// Those two, as the routers know them.
    stated: [bool; 2],
    demand: Option<Vec<Hyperbox>>,
    /// Whether it has subscribed, and that has yet to be in force.
    is_starting: bool,
    statistics: (Statistics, Option<Instant>),
}

impl Signalling {
    pub fn is_denied(&self) -> bool {
        self.access == Access::Denied
    }

    pub fn is_stale(&self) -> bool {
        self.stated != [self.is_sender, self.is_watching]
    }

    /// Whether a refusal may be of the control boxes alone.
    pub fn may_explain(&self, status: &Status) -> bool {
        let is_policy = |reason| matches!(reason, Reason::Region | Reason::Boxes);
        !self.boxes.is_empty() && matches!(status, Status::Refused(it) if is_policy(it.reason))
    }
}

fn control_class() -> Bound {
    Bound::new(CLASS, Class::ANY.0.into(), Class::ANY.0.into())
}

/// Control datagrams have no coordinates. Empty bounds pass them, and lie within any key's region.
fn control_box(to: Option<MemberId>) -> Hyperbox {
    let address = Bound::new(OBJECT, control::address(to), control::address(to));
    Hyperbox::new([control_class(), address].into_iter().chain(COORDINATES.map(Bound::empty)))
}

impl Member {
    /// Advertises these classes, and follows who wants what of them.
    pub(super) fn advertise(
        &mut self,
        mut boxes: Vec<Hyperbox>,
        host: &mut Host,
    ) -> Result<(), OverLimit> {
        let Signalling { is_sender, is_watching, .. } = self.signalling;
        if is_sender && (1..limits::RESPONSE).contains(&boxes.len()) {
            boxes.push(Hyperbox::new([control_class()]));
        }
        host.supply(&self.channel, boxes.iter().cloned())?;
        host.watch_demand(self.channel.address, boxes.into_iter().filter(|_| is_watching));
        self.signalling.stated = [is_sender, is_watching];
        Ok(())
    }

    /// Follows a change of the subscriptions. `was_empty` is how they stood before.
    pub(super) fn follow_subscriptions(&mut self, was_empty: bool, context: &mut Context) {
        let (now, transport, access) =
            (context.now, context.transport, &mut self.signalling.access);
        if *access == Access::Unknown || was_empty {
            *access = Access::Asked;
        }
        if was_empty && !self.regions.is_empty() {
            self.signalling.is_starting = true;
            self.receiver.resume(now);
        } else if !was_empty && self.regions.is_empty() {
            self.run(now, transport, |_, receiver, sink, out| {
                receiver.say_goodbye(out);
                receiver.suspend(sink);
            });
        }
        self.subscribe_to_control(context);
    }

    /// A subscriber needs the summaries. It and a sender need their own address.
    pub(super) fn subscribe_to_control(&mut self, Context { host, transport, .. }: &mut Context) {
        let has_regions = !self.regions.is_empty();
        let needs_address = has_regions || self.signalling.is_sender && !self.is_idle();
        let is_allowed = self.content.has_header && self.signalling.access == Access::Asked;
        let needs = [(None, has_regions), (Some(self.outlet.id), needs_address)];
        let needed = needs.into_iter().filter(|(_, is_needed)| *is_needed && is_allowed);
        let (new, old) =
            (Vec::from_iter(needed.map(|(to, _)| control_box(to))), &self.signalling.boxes);
        if new != *old {
            match host.amend(&self.channel, new.iter().cloned(), old.iter().cloned()) {
                Ok(()) => self.signalling.boxes = new,
                Err(_) => self.signalling.access = Access::Denied,
            }
        }
        // To a router, a join with no subscription asks for everything.
        if has_regions || !self.signalling.boxes.is_empty() {
            self.counters.unsent += u64::from(transport.join().is_err());
        } else {
            transport.leave();
        }
        // A subscription to nothing would cancel the joins of other programs on this machine.
        if self.is_idle() {
            host.withdraw(self.channel.address);
        }
    }

    /// Takes in what routers have told the host, and tells them what has changed here. Call it
    /// whenever the first may have changed or [`Self::must_poll_host`], and again at the time that it
    /// gives.
    pub fn poll_host(&mut self, mut context: Context) -> Option<Instant> {
        let (now, address) = (context.now, self.channel.address);
        if self.signalling.is_stale() && !self.is_idle() {
            // They fitted before.
            let _ =
                self.advertise(self.publications.boxes().map(|it| it.1).collect(), context.host);
            self.subscribe_to_control(&mut context);
        }
        self.signalling.stated = [self.signalling.is_sender, self.signalling.is_watching];
        if self.signalling.may_explain(&context.host.status(address)) {
            self.signalling.access = Access::Withdrawn;
            self.subscribe_to_control(&mut context);
        }
        let status = context.host.status(address);
        match (&status, self.signalling.access) {
            (Status::InForce, Access::Withdrawn | Access::Unknown) => {
                self.signalling.access = Access::Denied
            }
            (Status::Refused(_), Access::Withdrawn) => self.signalling.access = Access::Unknown,
            _ => {}
        }
        if status == Status::InForce && std::mem::take(&mut self.signalling.is_starting) {
            self.receiver.since = self.receiver.since.max(now.checked_sub(LAG).unwrap_or(now));
        }
        if let Status::Refused(refusal) = &status
            && status != self.status
        {
            self.refusal = Some(refusal.clone());
        }
        self.status = status;

        let demand = self.signalling.is_watching.then(|| context.host.demand(address)).flatten();
        if demand != self.signalling.demand {
            self.sender.set_demand(demand.as_deref());
            (self.signalling.demand, self.due) = (demand, Some(now));
        }
        let held_down =
            self.publications.update(now, |offer| context.host.is_unwanted(address, offer));
        held_down.into_iter().chain(self.state_statistics(now, context.host)).min()
    }

    /// Whether [`Self::poll_host`] has something to tell the routers.
    pub fn must_poll_host(&self) -> bool {
        let (stated, due) = self.signalling.statistics;
        self.signalling.is_stale() || due.is_none() && stated != self.statistics()
    }

    fn statistics(&self) -> Statistics {
        let super::Counters {
            lost,
            requests,
            repairs,
            missed,
            cut_off,
            senders_lost,
            throttled,
            degraded,
            ..
        } = self.counters();
        Statistics { lost, requests, repairs, missed, cut_off, senders_lost, throttled, degraded }
    }

    /// Gives when they may be stated again.
    fn state_statistics(&mut self, now: Instant, host: &mut Host) -> Option<Instant> {
        let (new, (stated, due)) = (self.statistics(), &mut self.signalling.statistics);
        due.take_if(|due| now >= *due);
        if due.is_none() && new != *stated {
            host.set_statistics(self.channel.address, new);
            (*stated, *due) = (new, Some(now + STATISTICS));
        }
        *due
    }
}
