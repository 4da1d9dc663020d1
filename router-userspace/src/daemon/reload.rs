//! Reading the config again. A new one is a restart within the process, with nothing left to fail
//! by the time that the old one is given up.

use std::mem;
use std::time::Duration;

use afsp_proto::router::Mode;
use anyhow::{Context, Result, ensure};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::Daemon;
use super::background::discard;
use super::events::Door;
use super::prepared::Draft;
use super::succession::Predecessor;
use crate::config::Config;
use crate::control::Reloaded;
use crate::dataplane::{self, Hooks, Programs, check_link};
use crate::netlink;
use crate::run_dir::Memory;

/// Ends once the new config is in force, or has been refused.
pub async fn reload(door: Door) -> Result<Reloaded> {
    let outcome = attempt(&door).await.context("the old config and keys stay in force");
    match &outcome {
        Ok(Reloaded { changed: true }) => info!(event = "reload", "the new config is in force"),
        Ok(_) => info!(event = "reload", "the config is the same; read the keys again"),
        Err(error) => warn!(event = "reload-refused", "{error:#}"),
    }
    outcome
}

async fn attempt(door: &Door) -> Result<Reloaded> {
    let home = door.visit(|daemon| Ok(daemon.home.clone())).await?;
    let _turn = home.reloading.lock().await;
    let reader = home.clone();
    let config = spawn_blocking(move || reader.arguments.read_config()).await??;
    ensure!(config.run_dir == home.run_dir.path, "`run-dir` can change only when afspd is stopped");

    if config.sources == door.visit(|daemon| Ok(daemon.sources.clone())).await? {
        door.visit(|daemon| Ok(daemon.router.set_auth(config.router.auth)?)).await?;
        return Ok(Reloaded { changed: false });
    }
    let loader = home.clone();
    let (draft, programs) = spawn_blocking(move || {
        let (draft, programs) = Draft::new(config, &loader.arguments)?;
        programs.verify(draft.needs_xdp).map(|programs| (draft, programs))
    })
    .await??;
    taken_over(door).await?;
    let setup = door.visit(|daemon| Ok(daemon.interfaces.setup.clone())).await?;
    let check = move || check_links(&draft.config, setup.lock().hooks()).map(|()| draft);
    let draft = spawn_blocking(check).await??;
    door.visit(|daemon| daemon.succeed(draft, programs)).await?;
    taken_over(door).await.map(|()| Reloaded { changed: true })
}

async fn taken_over(door: &Door) -> Result<()> {
    while door.visit(|daemon| Ok(daemon.router.is_recovering())).await? {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

fn check_links(config: &Config, hooks: &Hooks) -> Result<()> {
    let links = netlink::links()?;
    config.router.ports.iter().zip(&config.paths).try_for_each(|(port, &wish)| {
        let link = links.iter().find(|link| link.is_named(&port.name));
        let check = |link| check_link(config.plan.mode, wish, link, hooks);
        link.map_or(Ok(()), check).with_context(|| format!("interface {}", port.name))
    })
}

impl Daemon {
    fn succeed(&mut self, draft: Draft, programs: Programs) -> Result<()> {
        let servers = self.servers.bind(&draft.config)?;
        let predecessor =
            Predecessor::new(self.dataplane.estate.try_clone()?, self.follower.posts());
        let memory = Memory { run: self.memory.run + 1, ..self.memory.clone() };
        let (home, last) = (self.home.clone(), Some(&self.interfaces));
        let mut new = Self::new(home, draft, memory, Some(predecessor), last)?;
        new.joins.inherit(&self.joins);
        // One that only filters must first find out who listens to any new channel.
        if [self.plan.mode, new.plan.mode] == [Mode::Router; 2] {
            new.router.inherit(&self.router);
        }

        let old = mem::replace(self, new);
        (self.rejections, self.servers, self.steps) = (old.rejections, old.servers, old.steps);
        self.servers.serve(servers, &self.home.door);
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
