//! `afspctl distributor`: a distributor with afspd's log, control socket and metrics.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use distributor::{Config, Distributor};
use tracing::{info, warn};

use super::answers::{MAX_LISTED, encode};
use super::background::run_query;
use super::http::{Servers, Source};
use super::metrics::MetricsSnapshot;
use super::{log, server};
use crate::control::{Reloaded, Request, SOCKET, Setup, Status};
use crate::run_dir::RunDir;

pub struct Settings {
    /// Reads the config and the keys.
    pub load: Box<dyn Fn() -> Result<Config> + Send + Sync>,
    pub run_dir: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

pub struct Standalone {
    distributor: Distributor,
    load: Box<dyn Fn() -> Result<Config> + Send + Sync>,
    started: Instant,
}

/// Runs it until it is told to stop. `listening` is called once members can connect.
pub async fn run(
    Settings { load, run_dir, metrics }: Settings,
    listening: impl FnOnce(SocketAddr),
) -> Result<()> {
    let _log = log::start(log::Format::Text, false)?;
    let (config, stopped, mut hangups) = (load()?, cli::stop_signal()?, cli::Hangups::new()?);
    // Each member takes a descriptor. With too few, the others are turned away.
    let _ = crate::dataplane::raise_file_limit();
    let run_dir = run_dir.as_deref().map(RunDir::lock).transpose()?;
    let mut servers = Servers::default();
    let sockets = servers.bind(metrics, None)?;
    let distributor = Distributor::start(config)?;
    let (address, failed) = (distributor.address(), distributor.stopped());
    let this = Arc::new(Standalone { distributor, load, started: Instant::now() });
    servers.serve(sockets, &Source::Distributor(Arc::downgrade(&this)));
    if let Some(run_dir) = &run_dir {
        let this = Arc::downgrade(&this);
        server::listen(&run_dir.path, move |request| {
            let this = this.upgrade();
            async move { this.context("the distributor is stopping")?.answer(request).await }
        })?;
    }
    // Without a service manager this does nothing.
    let _ = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]);
    listening(address);
    let reload = async {
        loop {
            hangups.next().await;
            let _ = this.reload().await;
        }
    };
    let outcome = tokio::select! {
        () = stopped => Ok(()),
        error = failed => Err(error.into()),
        () = reload => Ok(()),
    };
    run_dir.inspect(|run_dir| _ = std::fs::remove_file(run_dir.path.join(SOCKET)));
    outcome
}

impl Standalone {
    async fn reload(&self) -> Result<Reloaded> {
        let attempt = async {
            let config = (self.load)()?;
            ensure!(
                self.distributor.config().can_become(&config),
                "its name, address, channels and list of links change only when it is started anew"
            );
            Ok(self.distributor.update(config).await?)
        };
        let outcome = attempt.await.context("the old config and keys stay in force");
        match &outcome {
            Ok(()) => info!(event = "reload", "read the config and the keys again"),
            Err(error) => warn!(event = "reload-refused", "{error:#}"),
        }
        outcome.map(|()| Reloaded { changed: true, missing: Vec::new() })
    }

    fn status(&self) -> Status {
        let report = self.distributor.report();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            up_seconds: self.started.elapsed().as_secs(),
            auth: if report.encrypted { "keys" } else { "none" }.into(),
            router: report.router.clone(),
            interfaces: Vec::new(),
            links: report.links.clone(),
            local_addresses: Vec::new(),
            remembered: Vec::new(),
            distributor: Some(report),
            rejected: Vec::new(),
            longest_step_ms: 0,
        }
    }

    pub fn metrics_snapshot(&self) -> MetricsSnapshot {
        MetricsSnapshot::of_distributor(self.status())
    }

    async fn answer(&self, request: Request) -> Result<Vec<u8>> {
        match request {
            Request::Setup => encode(Setup { spaces: Vec::new(), is_distributor: true }).await,
            Request::Status => encode(self.status()).await,
            Request::Links => encode(self.status().links).await,
            Request::Members => encode(self.distributor.members().await?).await,
            Request::Neighbours => encode(self.distributor.neighbours().await?).await,
            Request::Filters { limit } => {
                let query = self.distributor.filters(limit.min(MAX_LISTED));
                encode(run_query(query.await?).await?).await
            }
            Request::Reload | Request::ForceReload => encode(self.reload().await?).await,
            _ => bail!(
                "this is a distributor, which answers `status`, `doctor`, `reload`, and `show` of \
                 members, neighbours, links and filters"
            ),
        }
    }
}
