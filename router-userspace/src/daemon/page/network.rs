//! The network's routers, the hosts that speak no AFSP, and who is using an interface.

use std::time::{Duration, Instant};

use afsp_proto::router::Network;
use anyhow::{Context, Result};
use serde::Serialize;
use tokio::task::spawn_blocking;

use super::Subject;
use crate::breakdown::traffic::{Account, InterfaceTraffic};
use crate::daemon::Daemon;
use crate::daemon::events::DaemonHandle;
use crate::joins::Reason;
use crate::joins::report::Join;

/// The most joins that are listed, and the most entities of an interface that are looked at.
const LISTED: usize = 100;
/// The rows of each list of traffic.
const ROWS: usize = 6;

#[derive(Serialize)]
pub struct View {
    #[serde(flatten)]
    network: Network,
    joins: Vec<Join>,
    join_count: usize,
    followed: Vec<Followed>,
}

#[derive(Serialize)]
struct Followed {
    interface: String,
    entities: usize,
    /// The identities of the first of those, less their last part.
    applications: Vec<String>,
    overflow: Option<String>,
}

pub async fn view(handle: &DaemonHandle, subject: Subject) -> Result<View> {
    let copy = move |daemon: &mut Daemon| {
        let (channel, now) = (subject.channel(daemon)?, Instant::now());
        let name = daemon.counters().channels.swap_remove(channel.0).1;
        daemon.router.survey(now, channel);
        let joins = daemon.joins.report(&daemon.router, &daemon.dataplane).joins;
        Ok((name, daemon.router.network(now, channel), joins, daemon.follower.clone()))
    };
    let (channel, network, mut joins, follower) = handle.call(copy).await?;
    // The others are among the neighbours.
    let is_plain = |join: &Join| !matches!(join.reason, Reason::Subscribed | Reason::Router);
    joins.retain(|join| join.channel == channel && is_plain(join));
    let join_count = joins.len();
    joins.truncate(LISTED);
    let reports = spawn_blocking(move || follower.report(LISTED)).await??;
    let followed = reports.into_iter().filter(|it| it.channel == channel).map(|it| {
        let senders = it.entities.iter().filter_map(|entity| entity.id.rsplit_once(':'));
        let mut applications = Vec::from_iter(senders.map(|(sender, _)| sender.to_owned()));
        applications.sort_unstable();
        applications.dedup();
        Followed {
            interface: it.interface,
            entities: it.count,
            applications,
            overflow: it.overflow,
        }
    });
    Ok(View { network, joins, join_count, followed: followed.collect() })
}

/// What `top` would say of the last seconds. There is nothing until one has passed.
pub async fn traffic(handle: &DaemonHandle, subject: Subject) -> Result<Option<InterfaceTraffic>> {
    let interface = subject.interface.clone().context("name an interface")?;
    let copy = move |daemon: &mut Daemon| {
        let meter = &daemon.watch(subject.channel(daemon)?)?.meter;
        Ok((meter.space().clone(), meter.since(Duration::ZERO)))
    };
    let (space, periods) = handle.call(copy).await?;
    let sum = move || {
        let mut account = Account::default();
        periods.iter().for_each(|period| account.add(period, Some(&interface)));
        account.report("", &space, ROWS).pop()
    };
    Ok(spawn_blocking(sum).await?)
}
