//! Answers to afspctl.

use std::time::Instant;

use anyhow::Result;
use router_common::counters::Counter;
use serde_json::{Value, to_value};

use super::Daemon;
use crate::control::{Counters, Request, Setup, Status};

/// Boxes spelt out in one answer. Signalling waits while they are.
const MAX_LISTED: usize = 200_000;

impl Daemon {
    pub(super) fn answer(&self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Explain(question) => to_value(self.explain(&question)?)?,
            Request::Setup => to_value(Setup {
                filter_only: self.plan.filter_only,
                spaces: self.plan.channels.iter().map(|it| it.space.text().into()).collect(),
            })?,
            Request::Status => to_value(self.status())?,
            Request::Neighbours => to_value(self.router.neighbours(Instant::now()))?,
            Request::Joins => to_value(self.joins.report(&self.router, &self.dataplane))?,
            Request::Filters { limit } => {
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

    fn status(&self) -> Status {
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            up_seconds: self.started.elapsed().as_secs(),
            auth: if self.key_file.is_some() { "keys" } else { "none" }.into(),
            router: self.router.summary(),
            interfaces: self.interfaces.report(&self.dataplane),
            rejected: self.rejections.report(),
        }
    }

    fn counters(&self) -> Result<Vec<Counters>> {
        let mut rows = Vec::new();
        for (number, channel) in self.router.summary().channels.into_iter().enumerate() {
            for (port, interface) in self.interfaces.names() {
                let counters = self.dataplane.counters(number, port)?;
                let counts = Counter::ALL
                    .iter()
                    .map(|&counter| (counter.name().into(), counters.get(counter)))
                    .collect();
                rows.push(Counters {
                    channel: channel.name.clone(),
                    interface: interface.into(),
                    counts,
                });
            }
        }
        Ok(rows)
    }
}
