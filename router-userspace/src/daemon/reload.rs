//! Reloading the config. A changed one is a restart within the process, and all that can fail is
//! done before the old one is dropped.

use std::mem;
use std::time::Duration;

use afsp_proto::router::Mode;
use anyhow::{Context, Result, bail, ensure};
use interest::suggest;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::background::discard;
use super::events::DaemonHandle;
use super::http::Source;
use super::prepared::PreparedConfig;
use super::takeover::Predecessor;
use super::{Daemon, distributor};
use crate::config::Config;
use crate::control::{Reloaded, State, Status};
use crate::dataplane::{self, Hooks, Programs, check_link};
use crate::netlink::{self, Link};
use crate::run_dir::RestartState;

/// Ends once the new config is in force, or has been refused.
pub async fn reload(handle: DaemonHandle, is_forced: bool) -> Result<Reloaded> {
    let outcome =
        attempt(&handle, is_forced).await.context("the old config and keys stay in force");
    match &outcome {
        Ok(Reloaded { changed: true, .. }) => info!(event = "reload", "the new config is in force"),
        Ok(_) => info!(event = "reload", "the config is the same; read the keys again"),
        Err(error) => warn!(event = "reload-refused", "{error:#}"),
    }
    outcome
}

async fn attempt(handle: &DaemonHandle, is_forced: bool) -> Result<Reloaded> {
    let process = handle.call(|daemon| Ok(daemon.process.clone())).await?;
    let _turn = process.reloading.lock().await;
    let reader = process.clone();
    let config = spawn_blocking(move || reader.arguments.read_config()).await??;
    ensure!(
        config.run_dir == process.run_dir.path,
        "`run-dir` can change only when afspd is stopped"
    );

    if config.sources == handle.call(|daemon| Ok(daemon.sources.clone())).await? {
        handle.call(|daemon| daemon.replace_keys(config)).await?;
        process.history.departures().forget();
        return Ok(Reloaded { changed: false, missing: Vec::new() });
    }
    let old = handle.call(|daemon| Ok(daemon.status())).await?;
    let links = spawn_blocking(netlink::links).await??;
    let missing = missing_interfaces(&config, &links);
    if !is_forced {
        check_for_slips(&old, &config, &missing, &links)?;
    }
    let loader = process.clone();
    let (prepared, programs) = spawn_blocking(move || {
        let (prepared, programs) = PreparedConfig::new(config, &loader.arguments)?;
        programs.verify(prepared.needs_xdp).map(|programs| (prepared, programs))
    })
    .await??;
    taken_over(handle).await?;
    let setup = handle.call(|daemon| Ok(daemon.interfaces.setup.clone())).await?;
    let check = move || check_interfaces(&prepared.config, setup.lock().hooks()).map(|()| prepared);
    let prepared = spawn_blocking(check).await??;
    handle.call(|daemon| daemon.replace_config(prepared, programs)).await?;
    process.history.departures().forget();
    taken_over(handle).await.map(|()| Reloaded { changed: true, missing })
}

fn missing_interfaces(config: &Config, links: &[Link]) -> Vec<String> {
    let names = config.router.ports[..config.paths.len()].iter().map(|port| &port.name);
    names.filter(|name| !links.iter().any(|link| link.is_named(name))).cloned().collect()
}

/// A mistyped name would cut a site off, and perhaps the operator with it.
fn check_for_slips(
    old: &Status,
    config: &Config,
    missing: &[String],
    links: &[Link],
) -> Result<()> {
    let is_kept = |link: &Link| config.router.ports.iter().any(|port| link.is_named(&port.name));
    let live = old.interfaces.iter().filter(|it| it.state == State::Up).map(|it| it.name.as_str());
    let is_dropped = |name: &&str| {
        old.links.iter().all(|site| site.name != *name)
            && links.iter().any(|link| link.is_named(name) && !is_kept(link))
    };
    let dropped = Vec::from_iter(live.filter(is_dropped));
    let new = missing.iter().find(|name| old.interfaces.iter().all(|it| it.name != **name));
    let Some(new) = new.filter(|_| !dropped.is_empty()) else { return Ok(()) };
    let hint = suggest(new, dropped.iter().copied());
    bail!(
        "this would stop forwarding on {}, and there is no interface `{new}`{} \
         Correct the config, or use `afspctl reload --force`",
        dropped.join(", "),
        if hint.is_empty() { "." } else { &hint }
    )
}

async fn taken_over(handle: &DaemonHandle) -> Result<()> {
    while handle.call(|daemon| Ok(daemon.router.is_recovering())).await? {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

fn check_interfaces(config: &Config, hooks: &Hooks) -> Result<()> {
    let links = netlink::links()?;
    config.router.ports.iter().zip(&config.paths).try_for_each(|(port, &requested_path)| {
        let link = links.iter().find(|link| link.is_named(&port.name));
        let check = |link| check_link(config.plan.mode, requested_path, link, hooks);
        link.map_or(Ok(()), check).with_context(|| format!("interface {}", port.name))
    })
}

impl Daemon {
    fn replace_keys(&mut self, config: Config) -> Result<()> {
        let links = distributor::prepare(&config, &mut self.links, self.distributor.as_ref())?;
        self.router.set_auth(config.router.auth)?;
        links.apply(&mut self.links, &mut self.distributor, false);
        Ok(())
    }

    fn replace_config(&mut self, prepared: PreparedConfig, programs: Programs) -> Result<()> {
        let servers = self.servers.bind(prepared.config.metrics, prepared.config.page)?;
        let links =
            distributor::prepare(&prepared.config, &mut self.links, self.distributor.as_ref())?;
        self.remember.prepare(&prepared.config.plan)?;
        let predecessor = Predecessor::new(
            self.dataplane.pinned_maps.try_clone()?,
            self.follower.slot_identities(),
        );
        let restart_state =
            RestartState { run: self.restart_state.run + 1, ..self.restart_state.clone() };
        let (process, last) = (self.process.clone(), Some(&self.interfaces));
        let mut new = Self::new(process, prepared, restart_state, Some(predecessor), last)?;
        new.joins.inherit(&self.joins);
        new.router.take_statistics(&mut self.router);
        // In the other modes, the router must first learn who listens to any new channel.
        if [self.plan.mode, new.plan.mode] == [Mode::Router; 2] {
            new.router.inherit(&self.router);
        }

        let old = mem::replace(self, new);
        (self.rejections, self.servers, self.steps) = (old.rejections, old.servers, old.steps);
        (self.links, self.distributor) = (old.links, old.distributor);
        links.apply(&mut self.links, &mut self.distributor, true);
        self.start_remembering(old.remember);
        self.servers.serve(servers, &Source::Daemon(self.process.handle.clone()));
        old.dataplane.end_shortcuts();
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.dataplane = Some(old.dataplane);
        }
        // The set-up has the sockets too, and closes those that are no longer needed.
        drop(old.interfaces);
        discard((old.router, old.joins, old.follower, old.indexer, old.background));
        // The new programs may take over before the lease is next renewed.
        self.renew_lease(dataplane::now());
        self.verified(programs);
        self.scans.is_due = true;
        Ok(())
    }
}
