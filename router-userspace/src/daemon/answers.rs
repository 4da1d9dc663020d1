//! Answers to afspctl. The main loop only copies state; slow work is done on other threads.

use std::time::Instant;

use afsp_proto::ChannelId;
use afsp_proto::router::report::Filters;
use anyhow::{Context, Result, ensure};
use interest::SpaceExt;
use interest::text::printable;
use router_links::Published;
use router_links::report::Link;
use serde::Serialize;
use tokio::task::spawn_blocking;

use super::Daemon;
use super::background::run_query;
use super::events::DaemonHandle;
use super::reload::reload;
use crate::control::{Reply, Request, Setup, Status};

/// The most boxes that one answer lists.
pub const MAX_LISTED: usize = 200_000;

/// The reply to a request, in JSON.
pub async fn answer(handle: DaemonHandle, request: Request) -> Result<Vec<u8>> {
    let handle = &handle;
    match request {
        Request::Explain(question) => {
            encode(super::explain::explain(handle, question).await?).await
        }
        Request::Setup => encode(handle.call(|daemon| Ok(daemon.setup())).await?).await,
        Request::Mark { channel, on } => {
            let mark = move |daemon: &mut Daemon| {
                let number = daemon.channel_named(&channel)?;
                daemon.router.set_marking(number, on);
                Ok(daemon.router.summary().channels.swap_remove(number.0))
            };
            encode(handle.call(mark).await?).await
        }
        Request::Traffic { channel, after } => {
            let traffic = move |daemon: &mut Daemon| {
                let only = channel.map(|name| daemon.channel_named(&name)).transpose()?;
                daemon.traffic(only, after)
            };
            encode(handle.call(traffic).await?).await
        }
        Request::Health => encode(super::health::check(handle).await?).await,
        Request::Reload => encode(reload(handle.clone(), false).await?).await,
        Request::ForceReload => encode(reload(handle.clone(), true).await?).await,
        Request::Status => encode(handle.call(|daemon| Ok(daemon.status())).await?).await,
        Request::Neighbours => {
            encode(handle.call(|daemon| Ok(daemon.router.neighbours(Instant::now()))).await?).await
        }
        Request::Joins => {
            encode(handle.call(|it| Ok(it.joins.report(&it.router, &it.dataplane))).await?).await
        }
        Request::Links => encode(handle.call(|daemon| Ok(daemon.link_reports())).await?).await,
        Request::Members => {
            let members = |it: &mut Daemon| it.distributor.as_ref().map(|it| it.members());
            let members = handle.call(move |daemon| Ok(members(daemon))).await?;
            encode(members.context("the config has no `[distributor]`")?.await?).await
        }
        Request::Filters { limit } => encode(filters(handle, limit).await?).await,
        Request::Entities { limit } => {
            let follower = handle.call(|daemon| Ok(daemon.follower.clone())).await?;
            encode(spawn_blocking(move || follower.report(limit)).await??).await
        }
        Request::Counters => {
            let rows = handle.call(|daemon| Ok(daemon.counters())).await?;
            encode(spawn_blocking(move || rows.report()).await??).await
        }
    }
}

pub async fn encode(answer: impl Serialize + Send + 'static) -> Result<Vec<u8>> {
    Ok(spawn_blocking(move || serde_json::to_vec(&Reply::Ok(answer))).await??)
}

async fn filters(handle: &DaemonHandle, limit: usize) -> Result<Vec<Filters>> {
    let list =
        async |limit| run_query(handle.call(move |it| Ok(it.router.filters(limit))).await?).await;
    // Counting first keeps an answer that is too long from being made at all.
    let counted = list(0).await?;
    let lists = counted.iter().flat_map(|filters| {
        let optional = [&filters.request_sent, &filters.response, &filters.response_sent];
        optional.into_iter().flatten().chain([&filters.request, &filters.supplementary])
    });
    let listed: usize = lists.map(|list| list.count.min(limit)).sum();
    ensure!(
        listed <= MAX_LISTED,
        "that would list {listed} boxes, and the limit is {MAX_LISTED}; lower --limit"
    );
    list(limit).await
}

impl Daemon {
    fn setup(&self) -> Setup {
        let spaces = self.plan.channels.iter().map(|it| it.space.text().into()).collect();
        Setup { spaces, is_distributor: false }
    }

    /// The channel that has a name or an address.
    fn channel_named(&self, name: &str) -> Result<ChannelId> {
        let channels = self.router.summary().channels;
        let found =
            channels.iter().position(|it| it.name == name || name.parse() == Ok(it.address));
        found.map(ChannelId).with_context(|| {
            let names = Vec::from_iter(channels.iter().map(|it| it.name.as_str())).join(", ");
            format!("there is no channel `{}`, only {names}", printable(name))
        })
    }

    pub(super) fn link_reports(&self) -> Vec<Link> {
        let with_drops = |Published { mut report, .. }| {
            let dropped = self.interfaces.dropped(&report.name);
            report
                .counters
                .entry(link::Counter::Device.name().into())
                .and_modify(|it| *it += dropped);
            report
        };
        self.links.sites().into_iter().map(with_drops).collect()
    }

    pub(super) fn status(&self) -> Status {
        let rows = self.interfaces.report(&self.dataplane);
        let (mut router, distributor) =
            (self.router.summary(), self.distributor.as_ref().map(|it| it.report()));
        router.members.extend(distributor.iter().flat_map(|it| it.router.members.clone()));
        Status {
            distributor,
            version: env!("CARGO_PKG_VERSION").into(),
            up_seconds: self.process.started.elapsed().as_secs(),
            auth: if self.key_file.is_some() { "keys" } else { "none" }.into(),
            local_addresses: self.local_addresses(&router),
            remembered: self.remembered(&router),
            router,
            interfaces: self
                .interfaces
                .names()
                .map(|(port, _)| rows[port.index()].clone())
                .collect(),
            links: self.link_reports(),
            rejected: self.rejections.report(),
            longest_step_ms: self.steps.longest.as_millis() as u64,
        }
    }
}
