//! Reading the config again. A new one is a restart within the process, with nothing left to fail
//! by the time that the old one is given up.

use std::mem;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::Daemon;
use super::events::Door;
use super::start::Draft;
use super::succession::Predecessor;
use crate::control::Reloaded;
use crate::dataplane::{Programs, check_link};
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
    door.visit(|daemon| daemon.succeed(draft, programs)).await?;
    taken_over(door).await.map(|()| Reloaded { changed: true })
}

async fn taken_over(door: &Door) -> Result<()> {
    while door.visit(|daemon| Ok(daemon.router.is_recovering())).await? {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

impl Daemon {
    fn succeed(&mut self, draft: Draft, programs: Programs) -> Result<()> {
        let (config, links) = (&draft.config, netlink::links()?);
        for (port, &wish) in config.router.ports.iter().zip(&config.paths) {
            let link = links.iter().find(|link| link.is_named(&port.name));
            let check = |link| check_link(config.plan.mode, wish, link, self.dataplane.hooks());
            link.map_or(Ok(()), check).with_context(|| format!("interface {}", port.name))?;
        }
        let servers = self.servers.bind(config)?;
        let predecessor =
            Predecessor::new(self.dataplane.estate.try_clone()?, self.follower.posts());
        let memory = Memory { run: self.memory.run + 1, ..self.memory.clone() };
        let new = Self::new(self.home.clone(), draft, memory, Some(predecessor))?;

        let Self { mut dataplane, interfaces, joins, rejections, servers: running, .. } =
            mem::replace(self, new);
        // The new sockets need the same ports.
        drop(interfaces);
        (self.rejections, self.servers) = (rejections, running);
        self.servers.serve(servers, &self.home.door);
        mem::swap(self.dataplane.hooks(), dataplane.hooks());
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.helpers = Some((dataplane, joins));
        }
        self.verified(programs);
        self.rescan();
        Ok(())
    }
}
