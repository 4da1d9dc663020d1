//! Checks of the data plane's counters.

use afsp_proto::router::Mode;
use afsp_proto::router::report::ChannelSummary;
use router_common::counters::Counter;

use super::Snapshot;
use super::finding::{Finding, Level};
use super::router::ONE_WAY_REMEDY;
use crate::control::{Counters, Queue};

/// A counter that should stay at 0.
struct CounterCheck {
    counter: Counter,
    level: Level,
    /// Follows "3 packets".
    text: &'static str,
    remedy: &'static str,
}

const CHECKS: &[CounterCheck] = &[
    CounterCheck {
        counter: Counter::TtlExpired,
        level: Level::Fault,
        text: "arrived with a TTL of 1, and could not be forwarded",
        remedy: "raise the sender's multicast TTL, give the interface an entry in `addresses`, or set `forward-ttl-1 = true` on the channel",
    },
    CounterCheck {
        counter: Counter::TooBig,
        level: Level::Fault,
        text: "could not leave: the MTU has no room for a fragment after the IP headers",
        remedy: "raise the MTU, or have the sender use fewer IPv6 extension headers",
    },
    CounterCheck {
        counter: Counter::SendFailed,
        level: Level::Fault,
        text: "could not leave: the link was down, or its queue or the one for fragmenting was full",
        remedy: "see `tc -s qdisc`; narrow the filters, use a faster link, or raise the MTU if `fragmented` rises too",
    },
    CounterCheck {
        counter: Counter::TransmitRing,
        level: Level::Fault,
        text: "could not leave: the driver refused them from XDP, as it does when its transmit ring is full",
        remedy: "enlarge the ring with `ethtool -G`, or set `path = \"tc\"` where the bursts arrive, which queues them",
    },
    CounterCheck {
        counter: Counter::Backlog,
        level: Level::Fault,
        text: "could not pass between this machine's applications and the channel: the kernel's input queue was full",
        remedy: "raise `net.core.netdev_max_backlog`",
    },
    CounterCheck {
        counter: Counter::Malformed,
        level: Level::Fault,
        text: "arrived with a wrong IP checksum or length",
        remedy: "find the sender with a capture; if it is valid there, check the link",
    },
    CounterCheck {
        counter: Counter::LeaseExpired,
        level: Level::Fault,
        text: "arrived while afspd was stalled, and could not be forwarded",
        remedy: "see that afspd is not suspended, or starved of CPU or memory",
    },
    CounterCheck {
        counter: Counter::OneWay,
        level: Level::Fault,
        text: "came from a router with which signalling had failed, and were dropped to prevent a loop",
        remedy: ONE_WAY_REMEDY,
    },
    CounterCheck {
        counter: Counter::OfVlan,
        level: Level::Note,
        text: "arrived with a VLAN tag, and only that VLAN's own interface may forward those",
        remedy: "to carry that VLAN, name its interface in the config",
    },
    CounterCheck {
        counter: Counter::SourceReplaced,
        level: Level::Note,
        text: "left with another source address, since they came from elsewhere with one in this interface's subnet",
        remedy: "none is needed, unless receivers must tell senders by their addresses; then give each site its own subnet",
    },
    CounterCheck {
        counter: Counter::Fragmented,
        level: Level::Note,
        text: "left in fragments, which is slow, and which later routers cannot filter",
        remedy: "raise the MTU, or have the sender send less at a time",
    },
    CounterCheck {
        counter: Counter::Fragment,
        level: Level::Note,
        text: "went to every subscriber unread, being fragments",
        remedy: "have the sender keep its datagrams within the MTU",
    },
    CounterCheck {
        counter: Counter::TooManyRecords,
        level: Level::Note,
        text: "went to every subscriber unread, having more than 64 records",
        remedy: "have the sender bundle fewer",
    },
    CounterCheck {
        counter: Counter::WrongLength,
        level: Level::Note,
        text: "went to every subscriber unread, since a wrong length may hide a record",
        remedy: "have the sender write each record's length; `afspctl explain --capture` shows where reading ends",
    },
    CounterCheck {
        counter: Counter::Batch,
        level: Level::Note,
        text: "went to every subscriber unread, being datagrams merged by an offload",
        remedy: "turn off UDP GRO here, or UDP segmentation offload at a sender on a virtual link",
    },
    CounterCheck {
        counter: Counter::TooCostly,
        level: Level::Note,
        text: "went to every subscriber, since the search ran out of steps",
        remedy: "set `max-boxes` on the links that the requests come by, or bundle fewer records",
    },
    CounterCheck {
        counter: Counter::ReplayFailed,
        level: Level::Fault,
        text: "could not be replayed: the link was down, or its queue or the one for replays was full",
        remedy: "see `tc -s qdisc`; a shaper's queue must hold 40 packets",
    },
    CounterCheck {
        counter: Counter::RememberMissed,
        level: Level::Fault,
        text: "came faster than afspd could remember them, so it forgot the channel's entities",
        remedy: "give afspd more processor time, or have the senders send less",
    },
    CounterCheck {
        counter: Counter::RememberFull,
        level: Level::Fault,
        text: "had entities that there was no room to remember",
        remedy: "split the exercise over several channels, or give `remember` a shorter time-out",
    },
    CounterCheck {
        counter: Counter::ReplayOutdated,
        level: Level::Note,
        text: "were not replayed, since their entities had moved on, timed out or been deactivated",
        remedy: "none is needed: a moving entity soon sends another",
    },
];

fn packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}

pub fn check(Snapshot { status, counters, health }: &Snapshot) -> Vec<Finding> {
    let mut findings = Vec::new();
    for row in counters {
        let subject = format!("{} on {}", row.channel, row.interface);
        for &CounterCheck { counter, level, text, remedy } in CHECKS {
            let finding = |count| {
                Finding::note(
                    counter.name(),
                    &subject,
                    format!("{} {text}", packets(count)),
                    remedy,
                )
            };
            findings
                .extend(Some(row.get(counter)).filter(|n| *n > 0).map(|n| finding(n).at(level)));
        }
    }
    findings.extend(
        status
            .router
            .channels
            .iter()
            .map(|it| traffic(it, counters, &health.queues, status.router.mode)),
    );
    findings
}

/// Whether a channel has both senders and subscribers.
fn traffic(
    channel: &ChannelSummary,
    counters: &[Counters],
    queues: &[Queue],
    mode: Mode,
) -> Finding {
    let ChannelSummary { name, address, boxes, .. } = channel;
    let rows = counters.iter().filter(|row| row.channel == *name);
    let total = |counter| rows.clone().map(|row| row.get(counter)).sum::<u64>();
    let (seen, passed) = match mode {
        Mode::Router => (total(Counter::Received), total(Counter::Forwarded)),
        _ => (total(Counter::Sent) + total(Counter::Filtered), total(Counter::Sent)),
    };
    let mut tally = format!("{} seen, {passed} passed on", packets(seen));
    let is_used = |queue: &&Queue| {
        rows.clone().any(|it| it.interface == queue.interface && it.get(Counter::Sent) > 0)
    };
    for Queue { interface, dropped, .. } in
        queues.iter().filter(is_used).filter(|it| it.dropped > 0)
    {
        tally += &format!(", of which the queue of {interface} dropped up to {dropped}");
    }
    if *boxes == 0 {
        let remedy = "run `afspctl subscribe` on a receiver, or add an `[[interest]]`; a firewall must pass UDP port 3455";
        // A listener on the router needs no subscription here.
        let is_loss = total(Counter::NoSubscriber) > total(Counter::Local);
        let level = if is_loss { Level::Fault } else { Level::Note };
        Finding::note("no-subscriber", name, format!("nobody subscribes; {tally}"), remedy)
            .at(level)
    } else if seen == 0 {
        let remedy = "check the sender's interface, group and port, any snooping switch, and the routers before this one";
        Finding::note("no-traffic", name, format!("no packet to {address} has been seen"), remedy)
    } else if passed == 0 && total(Counter::Unwanted) + total(Counter::Filtered) > 0 {
        let remedy = "see why with `afspctl explain`";
        Finding::note("no-match", name, format!("no filter has matched; {tally}"), remedy)
    } else {
        Finding::ok("traffic", name, tally)
    }
}
