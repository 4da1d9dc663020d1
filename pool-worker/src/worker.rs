//! The `worker` command: its options, its log and its metrics.

use std::net::SocketAddr;
use std::time::Duration;

use afsp_pool::{Options, Worker, WorkerStatus};
use anyhow::{Result, ensure};
use clap::Args;
use cli::Hangups;
use cli::metrics::metric;
use humantime::parse_duration;

use crate::PoolOptions;

#[derive(Args)]
pub struct Work {
    /// The exercise's multicast group, or 255.255.255.255, and UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    channel: SocketAddr,
    /// The entities that count. Give each worker of a pool the same
    #[arg(long = "where", value_name = "FILTER", default_value = "all")]
    filter: String,
    #[command(flatten)]
    pool: PoolOptions,
    /// The time over which an entity is brought to its newly reported path [default: 500ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    smoothing: Option<Duration>,
    /// How long a moving entity stays unheard [default: 12s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// The same for one that is not moving [default: 144s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    parked_timeout: Option<Duration>,
    /// Show at most so many entities, and shed the furthest [default: as many as there is time for]
    #[arg(long, value_name = "N")]
    max_shown: Option<usize>,
    /// Serve Prometheus here
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
}

impl Work {
    pub async fn run(self) -> Result<()> {
        let PoolOptions { pool: name, pool_channel, .. } = &self.pool;
        ensure!(self.channel != *pool_channel, "--pool-channel cannot be the exercise's channel");
        let mut options = Options::new(self.pool.reach(self.channel)?)
            .pool(name, self.pool.reach(*pool_channel)?)
            .filter(self.filter);
        options = self.smoothing.into_iter().fold(options, Options::smoothing);
        options = self.timeout.into_iter().fold(options, Options::timeout);
        options = self.parked_timeout.into_iter().fold(options, Options::parked_timeout);
        options = self.max_shown.into_iter().fold(options, Options::max_shown);
        let (stopped, mut hangups) = (cli::stop_signal()?, Hangups::new()?);
        let worker = Worker::start(options)?;
        eprintln!("worker {:08x} of the pool {name:?}, on {pool_channel}", worker.status().id);
        tokio::select! {
            () = stopped => {}
            () = self.pool.access.reload_on(&mut hangups, |auth| worker.set_auth(auth)) => {}
            () = log(&worker) => {}
            outcome = serve(self.metrics, &worker) => outcome?,
        }
        eprintln!("handing over {} shards", worker.status().shards);
        Ok(())
    }
}

/// Prints each line that was not true at the last look.
async fn log(worker: &Worker) {
    let mut told = Vec::new();
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        let WorkerStatus { shards, has_host, troubles, .. } = worker.status();
        let host = if has_host { "a host" } else { "no host" };
        let mut lines = vec![format!("it owns {shards} shards, and hears {host}")];
        lines.extend(troubles.iter().map(|it| format!("warning: {it}")));
        lines.iter().filter(|it| !told.contains(*it)).for_each(|it| eprintln!("{it}"));
        told = lines;
    }
}

async fn serve(address: Option<SocketAddr>, worker: &Worker) -> Result<()> {
    let Some(address) = address else { return std::future::pending().await };
    let listener = cli::metrics::bind(address).await?;
    cli::metrics::serve(listener, || page(&worker.status())).await;
    Ok(())
}

fn page(status: &WorkerStatus) -> String {
    let gauges = [
        ("shards", status.shards),
        ("uncopied_shards", status.uncopied),
        ("entities", status.entities),
        ("shown_entities", status.shown),
        ("shed_entities", status.shed),
        ("weight", status.weight),
        ("has_host", status.has_host.into()),
        ("troubles", status.troubles.len() as u32),
    ];
    let gauges = gauges.map(|(name, value)| metric(&format!("afsp_pool_{name}"), value));
    let counters = status.counters.named();
    let counters = counters.map(|(name, count)| metric(&format!("afsp_pool_{name}_total"), count));
    gauges
        .into_iter()
        .chain([metric("afsp_pool_load_ratio", status.load)])
        .chain(counters)
        .collect()
}
