//! Answers to afspctl.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use interest::text::printable;
use router_common::counters::Counter;
use serde_json::{Value, to_value};

use super::Daemon;
use crate::control::{Counters, Request, Setup, Status};

/// Boxes spelt out in one answer. Signalling waits while they are.
const MAX_LISTED: usize = 200_000;

impl Daemon {
    pub(super) fn answer(&mut self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Explain(question) => to_value(self.explain(&question)?)?,
            Request::Setup => to_value(Setup {
                spaces: self.plan.channels.iter().map(|it| it.space.text().into()).collect(),
            })?,
            Request::Mark { channel, on } => {
                let number = self.channel_named(&channel)?;
                self.router.mark(number, on);
                to_value(self.router.summary().channels.swap_remove(number))?
            }
            Request::Reload => bail!("a reload cannot be done at once"),
            Request::Status => to_value(self.status())?,
            Request::Neighbours => to_value(self.router.neighbours(Instant::now()))?,
            Request::Joins => to_value(self.joins.report(&self.router, &self.dataplane))?,
            Request::Filters { limit } => {
                // Counting first keeps an answer that is too long from being made at all.
                let filters = self.router.filters(0);
                let lists = filters.iter().flat_map(|filters| {
                    let optional =
                        [&filters.request_sent, &filters.response, &filters.response_sent];
                    optional.into_iter().flatten().chain([&filters.request, &filters.supplementary])
                });
                let listed: usize = lists.map(|list| list.count.min(limit)).sum();
                anyhow::ensure!(
                    listed <= MAX_LISTED,
                    "that would list {listed} boxes, and the limit is {MAX_LISTED}; lower --limit"
                );
                to_value(self.router.filters(limit))?
            }
            Request::Entities { limit } => to_value(self.follower.report(limit)?)?,
            Request::Counters => to_value(self.counters()?)?,
        })
    }

    /// The channel that has a name or an address.
    fn channel_named(&self, name: &str) -> Result<usize> {
        let channels = self.router.summary().channels;
        let found =
            channels.iter().position(|it| it.name == name || name.parse() == Ok(it.address));
        found.with_context(|| {
            let names = Vec::from_iter(channels.iter().map(|it| it.name.as_str())).join(", ");
            format!("there is no channel `{}`, only {names}", printable(name))
        })
    }

    pub(super) fn status(&self) -> Status {
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            up_seconds: self.home.started.elapsed().as_secs(),
            auth: if self.key_file.is_some() { "keys" } else { "none" }.into(),
            router: self.router.summary(),
            interfaces: self.interfaces.report(&self.dataplane),
            rejected: self.rejections.report(),
        }
    }

    pub(super) fn counters(&self) -> Result<Vec<Counters>> {
        let mut rows = Vec::new();
        for (number, channel) in self.router.summary().channels.iter().enumerate() {
            rows.extend(self.counters_of(number, &channel.name)?);
        }
        Ok(rows)
    }

    pub(super) fn counters_of(&self, number: usize, channel: &str) -> Result<Vec<Counters>> {
        let row = |(port, interface): (_, &str)| {
            let counters = self.dataplane.counters(number, port)?;
            let counts = Counter::ALL.iter().map(|&it| (it.name().into(), counters.get(it)));
            Ok(Counters {
                channel: channel.into(),
                interface: interface.into(),
                counts: counts.collect(),
            })
        };
        self.interfaces.names().map(row).collect()
    }
}
