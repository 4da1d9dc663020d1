//! The hosts that have just joined, for `remember`. A second join on a link adds no interest.

use std::time::{Duration, Instant};

use afsp_proto::router::Router;
use afsp_proto::{ChannelId, Port};
use interest::Hyperbox;

use super::evaluate::EvaluatedJoin;
use super::{Joins, Reason};

/// The kernel delays a report, so one this soon after a subscription is of a socket that was open
/// for the subscription's own replay.
const REPORT_DELAY: Duration = Duration::from_millis(200);

/// A trusted join.
pub struct NewJoin {
    pub channel: ChannelId,
    pub port: Port,
    pub mac: Option<[u8; 6]>,
    /// What its group stands for.
    pub boxes: Vec<Hyperbox>,
}

impl Joins {
    /// Those of the joins that were not there when last evaluated.
    pub(super) fn newcomers(
        &mut self,
        evaluated: &[EvaluatedJoin],
        router: &Router,
    ) -> Vec<NewJoin> {
        let (now, known) = (Instant::now(), std::mem::take(&mut self.subscribers));
        for &channel in &self.settings.remembered {
            let all = router.subscribers(channel).map(|(port, host)| (channel, port, host));
            self.subscribers.extend(all.map(|it| (it, known.get(&it).copied().unwrap_or(now))));
        }
        let has_new_subscriber = |channel, port| {
            let mut all = self.subscribers.iter();
            all.any(|(it, since)| (it.0, it.1) == (channel, port) && now < *since + REPORT_DELAY)
        };
        let (old, mut new) = (std::mem::take(&mut self.members), Vec::new());
        for &EvaluatedJoin { channel, port, member, reason } in evaluated {
            let join = (channel, port, member.group);
            if self.settings.remembered.contains(&channel)
                && self.members.insert((join, member.host))
                && !old.contains(&(join, member.host))
                && self.settings.port(port).trusted
                && match reason {
                    Reason::Router | Reason::Untrusted => false,
                    Reason::Subscribed | Reason::Suppression => !has_new_subscriber(channel, port),
                    Reason::Plain | Reason::Cell | Reason::CatchAll | Reason::Configured => true,
                }
            {
                new.push(NewJoin { channel, port, mac: member.host.mac, boxes: self.boxes(join) });
            }
        }
        new
    }
}
