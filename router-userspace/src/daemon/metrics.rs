//! The daemon's state and counters, in Prometheus's text format.
//!
//! It is written directly. A registry takes over a kilobyte for each of up to half a million lines.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::fmt::{Display, Write};
use std::time::Instant;

use afsp::Role;
use afsp_proto::host::Statistics;
use afsp_proto::router::report::{ChannelSummary, Neighbour};
use anyhow::Result;
use router_common::counters::Counter;
use router_links::report::Link;

use super::Daemon;
use super::counter_rows::CounterRows;
use super::steps::{BUCKETS, Steps};
use crate::control::{Health, Offload, Remembered, State, Status};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

/// What one scrape is made from.
pub struct MetricsSnapshot {
    status: Status,
    /// A distributor on its own has neither.
    counters: Option<CounterRows>,
    steps: Option<Steps>,
    neighbours: Vec<Neighbour>,
    health: Health,
}

impl Daemon {
    pub(super) fn metrics_snapshot(&self) -> MetricsSnapshot {
        let (neighbours, counters) = (self.router.neighbours(Instant::now()), self.counters());
        MetricsSnapshot {
            status: self.status(),
            counters: Some(counters),
            neighbours,
            steps: Some(self.steps),
            health: self.process.history.latest(),
        }
    }
}

/// A set of labels, in the order of their names, with its braces.
fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs = pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value)));
    format!("{{{}}}", Vec::from_iter(pairs).join(","))
}

pub struct Scrape(String);

impl Scrape {
    /// Each row has what follows the family's name, and a value.
    pub fn family(
        &mut self,
        (name, kind): (&str, &str),
        help: &str,
        rows: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) -> Result<()> {
        let mut rows = rows.into_iter().peekable();
        if rows.peek().is_some() {
            writeln!(self.0, "# HELP afspd_{name} {help}\n# TYPE afspd_{name} {kind}")?;
        }
        for (labels, value) in rows {
            self.0.extend(["afspd_", name, labels.as_ref()]);
            writeln!(self.0, " {value}")?;
        }
        Ok(())
    }

    pub fn gauge(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) -> Result<()> {
        self.family((name, "gauge"), help, rows)
    }
}

impl MetricsSnapshot {
    pub fn of_distributor(status: Status) -> Self {
        let (counters, steps, neighbours, health) = Default::default();
        Self { status, counters, steps, neighbours, health }
    }

    /// This is slow, so it must not run on the main loop.
    pub fn encode(&self) -> Result<String> {
        let mut scrape = Scrape(String::new());
        self.encode_router(&mut scrape)?;
        self.encode_health(&mut scrape)?;
        self.encode_steps(&mut scrape)?;
        self.encode_channels(&mut scrape)?;
        self.encode_remembered(&mut scrape)?;
        self.encode_inheritance(&mut scrape)?;
        self.encode_links(&mut scrape)?;
        self.encode_members(&mut scrape)?;
        self.encode_counters(&mut scrape)?;
        if let Some(report) = &self.status.distributor {
            super::distributor::encode_metrics(report, &mut scrape)?;
        }
        Ok(scrape.0)
    }

    fn encode_router(&self, scrape: &mut Scrape) -> Result<()> {
        let Status { version, up_seconds, router, interfaces, rejected, .. } = &self.status;
        let about =
            [("mode", &*router.mode.to_string()), ("name", &router.name), ("version", version)];
        scrape.gauge("info", "Always 1", [(labels(&about), 1)])?;
        scrape.gauge("uptime_seconds", "Since the process started", [("", up_seconds)])?;
        let help = "Routers that this one can reach, itself included";
        scrape.gauge("routers", help, [("", router.routers)])?;
        let on = |name| labels(&[("interface", name)]);
        let up = interfaces.iter().map(|it| (on(&it.name), u8::from(it.state == State::Up)));
        scrape.gauge("interface_up", "1 if the interface is in use", up)?;
        let offloads = interfaces.iter().flat_map(|it| {
            it.offloads_off.iter().map(|Offload { device, name }| {
                (labels(&[("device", device), ("interface", &it.name), ("offload", name)]), 1)
            })
        });
        scrape.gauge("offload_off", "1 for each offload that is turned off for XDP", offloads)?;
        let addresses = self.status.local_addresses.iter().map(|it| {
            let address = it.address.to_string();
            let pairs =
                [("address", &*address), ("channel", &it.channel), ("interface", &it.interface)];
            (labels(&pairs), 1 + u8::from(it.also_own))
        });
        let help =
            "For each entry of `addresses`: 1, or 2 if the channel's own address gets copies too";
        scrape.gauge("local_address_copies", help, addresses)?;
        let one_way = interfaces.iter().map(|it| {
            (on(&it.name), router.one_way.iter().filter(|other| other.interface == it.name).count())
        });
        let help = "Routers that are alive on the link, but with which signalling has failed";
        scrape.gauge("one_way_routers", help, one_way)?;

        let both = interfaces.iter().flat_map(|it| ["host", "router"].map(|role| (&it.name, role)));
        let mut sessions: BTreeMap<_, u32> = both.map(|key| (key, 0)).collect();
        for Neighbour { interface, role, .. } in &self.neighbours {
            let role = if *role == Role::Router { "router" } else { "host" };
            *sessions.entry((interface, role)).or_default() += 1;
        }
        let sessions = sessions.into_iter();
        let rows =
            sessions.map(|((on, role), n)| (labels(&[("interface", on), ("role", role)]), n));
        scrape.gauge("neighbours", "AFSP sessions that are up", rows)?;
        let rows = rejected.iter().map(|it| (labels(&[("reason", &it.reason)]), it.count));
        scrape.family(
            ("rejected_messages_total", "counter"),
            "AFSP messages that were dropped",
            rows,
        )
    }

    fn encode_health(&self, scrape: &mut Scrape) -> Result<()> {
        let mut alerts = BTreeMap::<_, u32>::new();
        for it in &self.health.alerts {
            let level = if it.is_fault { "fault" } else { "note" };
            let pairs = [("check", &*it.check), ("interface", &it.interface), ("level", level)];
            *alerts.entry(labels(&pairs)).or_default() += 1;
        }
        scrape.gauge("troubles", "Findings of `afspctl doctor` that no counter shows", alerts)?;
        let queues = self.health.queues.iter();
        let rows = queues.map(|it| (labels(&[("interface", &it.interface)]), it.dropped));
        let help = "Packets of any traffic that the queueing discipline dropped";
        scrape.family(("queue_dropped_packets_total", "counter"), help, rows)?;
        let rows = self.status.rejected.iter().flat_map(|all| {
            let on = all.interfaces.iter();
            on.map(|it| {
                (labels(&[("interface", &it.interface), ("reason", &all.reason)]), it.count)
            })
        });
        let help = "AFSP messages that were dropped, by where they arrived";
        scrape.family(("interface_rejected_messages_total", "counter"), help, rows)
    }

    fn encode_steps(&self, scrape: &mut Scrape) -> Result<()> {
        let Some(Steps { within, count, total, longest }) = self.steps else { return Ok(()) };
        let bounds = BUCKETS.map(|millis| (millis as f64 / 1000.0).to_string());
        let buckets = bounds.iter().map(String::as_str).zip(within).chain([("+Inf", count)]);
        let rows = buckets.map(|(le, n)| (format!("_bucket{}", labels(&[("le", le)])), n as f64));
        let sums = [("_sum".into(), total.as_secs_f64()), ("_count".into(), count as f64)];
        let help = "Steps of the main loop, for which sessions and the lease wait";
        scrape.family(("loop_step_seconds", "histogram"), help, rows.chain(sums))?;
        let help = "The longest step of the main loop since the process started";
        scrape.gauge("loop_step_max_seconds", help, [("", longest.as_secs_f64())])
    }

    fn encode_channels(&self, scrape: &mut Scrape) -> Result<()> {
        let mut gauge = |name, help, value: fn(&ChannelSummary) -> usize| {
            let channels = self.status.router.channels.iter();
            scrape.gauge(
                name,
                help,
                channels.map(|it| (labels(&[("channel", &it.name)]), value(it))),
            )
        };
        gauge("channel_boxes", "Boxes in the kernel", |it| it.boxes)?;
        gauge("channel_settled", "1 if the routers agree on its tree", |it| it.settled.into())?;
        gauge("channel_marking", "1 if its filters mark instead of dropping", |it| {
            it.marking.into()
        })?;
        gauge("channel_simplified", "1 if its filters are simplified for want of room", |it| {
            it.out_of_room.into()
        })?;
        gauge(
            "channel_widened",
            "Interfaces whose filters are wider until a change is merged",
            |it| it.widened.len(),
        )
    }

    fn encode_inheritance(&self, scrape: &mut Scrape) -> Result<()> {
        let rows = self.status.router.channels.iter().filter_map(|channel| {
            Some((
                labels(&[("channel", &channel.name)]),
                channel.inheritance.as_ref()?.uncertain.len(),
            ))
        });
        let help = "Interfaces whose records inherit nothing, since a router behind them does not";
        scrape.gauge("inheritance_uncertain_interfaces", help, rows)
    }

    fn encode_remembered(&self, scrape: &mut Scrape) -> Result<()> {
        let rows = |value: fn(&Remembered) -> usize| {
            let all = self.status.remembered.iter();
            all.map(move |it| (labels(&[("channel", &it.channel)]), value(it)))
        };
        let help = "Entities whose last record is kept";
        scrape.gauge("remembered_entities", help, rows(|it| it.entities))?;
        scrape.gauge("replays_waiting", "Replays that wait for their turn", rows(|it| it.waiting))
    }

    fn encode_links(&self, scrape: &mut Scrape) -> Result<()> {
        let rows = |value: &dyn Fn(&Link) -> Option<f64>| {
            let row = |it: &Link| Some((labels(&[("interface", &it.name)]), value(it)?));
            Vec::from_iter(self.status.links.iter().filter_map(row))
        };
        let about = self.status.links.iter().filter_map(|it| {
            let (site, transport) = it.site.as_deref().zip(it.transport.as_deref())?;
            Some((labels(&[("interface", &it.name), ("site", site), ("transport", transport)]), 1))
        });
        scrape.gauge("link_info", "1 for each link that has a connection", about)?;
        scrape.gauge(
            "link_rtt_seconds",
            "The round-trip time",
            rows(&|it| Some(it.rtt_ms? / 1e3)),
        )?;
        let limits = rows(&|it| Some(it.limit_bits_per_second? as f64));
        scrape.gauge(
            "link_limit_bits_per_second",
            "What `rate` and congestion control allow",
            limits,
        )?;
        scrape.gauge(
            "link_queued",
            "Best-effort datagrams that wait",
            rows(&|it| Some(it.queued as f64)),
        )?;
        let refused =
            rows(&|it| it.listen.map(|_| it.refused.as_ref().map_or(0, |it| it.count) as f64));
        scrape.family(
            ("link_refused_total", "counter"),
            "Connections that were refused",
            refused,
        )?;
        link::Counter::ALL.iter().try_for_each(|&counter| {
            let (name, counts) = (
                format!("link_{}_total", counter.name()),
                rows(&|it| Some(it.count(counter) as f64)),
            );
            scrape.family((&name, "counter"), counter.meaning(), counts)
        })
    }

    fn encode_members(&self, scrape: &mut Scrape) -> Result<()> {
        for (n, (name, help, _)) in Statistics::default().counts().into_iter().enumerate() {
            let rows = self.status.router.members.iter().map(|it| {
                let pairs = [("channel", &*it.channel), ("interface", &it.interface)];
                (labels(&pairs), it.statistics.counts()[n].2)
            });
            scrape.family((&format!("member_{name}_total"), "counter"), help, rows)?;
        }
        Ok(())
    }

    fn encode_counters(&self, scrape: &mut Scrape) -> Result<()> {
        let Some(counters) = &self.counters else { return Ok(()) };
        let inheriting = self.status.router.channels.iter().filter(|it| it.inheritance.is_some());
        let inheriting = BTreeSet::from_iter(inheriting.map(|channel| channel.name.as_str()));
        let remembering = BTreeSet::from_iter(self.status.remembered.iter().map(|it| &*it.channel));
        let rows = counters.read(|channel, interface, counters| {
            let labels = labels(&[("channel", channel), ("interface", interface)]);
            (labels, counters, inheriting.contains(channel), remembering.contains(channel))
        })?;
        for &counter in Counter::ALL {
            let (name, help) = match counter.name().strip_suffix("_bytes") {
                Some(of) => {
                    (counter.name().into(), format!("The IP bytes of the packets in `{of}`"))
                }
                None => (format!("{}_packets", counter.name()), counter.meaning().into()),
            };
            let rows = rows.iter().filter(|(.., inherits, remembers)| match counter {
                Counter::Inherited | Counter::NoProvider | Counter::ExtraProvider => *inherits,
                Counter::Replayed | Counter::ReplayOutdated | Counter::ReplayFailed => *remembers,
                Counter::RememberMissed | Counter::RememberFull => *remembers,
                _ => true,
            });
            let rows = rows.map(|(labels, counters, ..)| (labels, counters.get(counter)));
            scrape.family((&(name + "_total"), "counter"), &help, rows)?;
        }
        Ok(())
    }
}
