//! The daemon's state and counters, for Prometheus.

use std::time::Instant;

use afsp::Role;
use afsp::router::report::{ChannelSummary, Neighbour};
use anyhow::Result;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use router_common::counters::Counter;

use super::Daemon;
use crate::control::{Counters, State, Status};

/// What one scrape is made from.
pub struct Reading {
    status: Status,
    counters: Vec<Counters>,
    neighbours: Vec<Neighbour>,
}

impl Daemon {
    pub(super) fn reading(&self) -> Result<Reading> {
        let neighbours = self.router.neighbours(Instant::now());
        Ok(Reading { status: self.status(), counters: self.counters()?, neighbours })
    }
}

struct Scrape(Registry);

impl Scrape {
    fn counter(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        let family = IntCounterVec::new(Opts::new(format!("afspd_{name}_total"), help), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    fn gauge<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([&'a str; N], usize)>,
    ) -> Result<()> {
        let family = IntGaugeVec::new(Opts::new(format!("afspd_{name}"), help), &labels)?;
        rows.into_iter()
            .for_each(|(values, count)| family.with_label_values(&values).add(count as i64));
        Ok(self.0.register(Box::new(family))?)
    }
}

impl Reading {
    pub fn encode(&self) -> Result<String> {
        let (Status { version, up_seconds, router, interfaces, rejected, .. }, scrape) =
            (&self.status, Scrape(Registry::new()));
        let about = [router.name.as_str(), &router.mode.to_string(), version].map(String::from);
        let about = [(about.each_ref().map(String::as_str), 1)];
        scrape.gauge("info", "Always 1", ["name", "mode", "version"], about)?;
        scrape.gauge(
            "uptime_seconds",
            "Since the process started",
            [],
            [([], *up_seconds as usize)],
        )?;
        scrape.gauge(
            "routers",
            "Routers that this one can reach, itself included",
            [],
            [([], router.routers)],
        )?;
        let up = interfaces.iter().map(|it| ([it.name.as_str()], (it.state == State::Up).into()));
        scrape.gauge("interface_up", "1 if the interface is in use", ["interface"], up)?;

        let role = |role| if role == Role::Router { "router" } else { "host" };
        let none = interfaces
            .iter()
            .flat_map(|it| ["host", "router"].map(|role| ([it.name.as_str(), role], 0)));
        let sessions = self.neighbours.iter().map(|it| ([it.interface.as_str(), role(it.role)], 1));
        scrape.gauge(
            "neighbours",
            "AFSP sessions that are up",
            ["interface", "role"],
            none.chain(sessions),
        )?;

        let of_channels = |name, help, value: fn(&ChannelSummary) -> usize| {
            let rows = router.channels.iter().map(|it| ([it.name.as_str()], value(it)));
            scrape.gauge(name, help, ["channel"], rows)
        };
        of_channels("channel_boxes", "Boxes in the kernel", |it| it.boxes)?;
        of_channels("channel_settled", "1 if the routers agree on its tree", |it| {
            it.settled.into()
        })?;
        of_channels("channel_marking", "1 if its filters mark instead of dropping", |it| {
            it.marking.into()
        })?;
        of_channels(
            "channel_simplified",
            "1 if its filters are simplified for want of room",
            |it| it.out_of_room.into(),
        )?;

        let family =
            scrape.counter("rejected_messages", "AFSP messages that were dropped", &["reason"])?;
        rejected.iter().for_each(|it| family.with_label_values(&[&it.reason]).inc_by(it.count));
        for &counter in Counter::ALL {
            let (name, help) = match counter.name().strip_suffix("_bytes") {
                Some(of) => {
                    (counter.name().into(), format!("The IP bytes of the packets in `{of}`"))
                }
                None => (format!("{}_packets", counter.name()), counter.meaning().into()),
            };
            let family = scrape.counter(&name, &help, &["channel", "interface"])?;
            for row in &self.counters {
                family.with_label_values(&[&row.channel, &row.interface]).inc_by(row.get(counter));
            }
        }
        Ok(TextEncoder::new().encode_to_string(&scrape.0.gather())?)
    }
}
