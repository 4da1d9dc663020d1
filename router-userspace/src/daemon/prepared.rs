//! From a config to a [`Daemon`], at the start and at each reload.

use std::sync::Arc;
use std::time::Instant;

use afsp_proto::router::{Mode, Router};
use afsp_proto::{ChannelId, NodeId};
use anyhow::Result;
use router_links::Links;

use super::follower::Follower;
use super::http::Servers;
use super::indexer::Indexer;
use super::interfaces::Interfaces;
use super::page::Savings;
use super::takeover::Predecessor;
use super::{Arguments, Daemon, Process};
use crate::config::Config;
use crate::dataplane::{Dataplane, Filters, Path, Ports, Unverified, choose_path};
use crate::joins::Joins;
use crate::netlink::{self, Link};
use crate::run_dir::RestartState;

/// A config with its maps made, before any program is attached.
pub(super) struct PreparedConfig {
    pub config: Config,
    /// Whether any of the interfaces that are there would take an XDP path.
    pub needs_xdp: bool,
    dataplane: Dataplane,
    filters: Filters,
    ports: Ports,
}

impl PreparedConfig {
    pub fn new(config: Config, arguments: &Arguments) -> Result<(Self, Unverified)> {
        let (dataplane, filters, ports, programs) =
            Dataplane::prepare(&config.plan, arguments.debug)?;
        // The XDP program that is attached may be the predecessor's.
        let links =
            netlink::links()?.into_iter().map(|link| Link { has_xdp_program: false, ..link });
        let takes_xdp = |link: Link| {
            let mut requested_paths = config.router.ports.iter().zip(&config.paths);
            requested_paths.any(|(port, &requested_path)| {
                link.is_named(&port.name) && choose_path(requested_path, &link).0 != Path::Tc
            })
        };
        let needs_xdp = config.plan.mode == Mode::Router && links.into_iter().any(takes_xdp);
        Ok((Self { config, needs_xdp, dataplane, filters, ports }, programs))
    }
}

impl Daemon {
    pub(super) fn new(
        process: Arc<Process>,
        PreparedConfig { config, dataplane, filters, ports, .. }: PreparedConfig,
        restart_state: RestartState,
        predecessor: Option<Predecessor>,
        last: Option<&Interfaces>,
    ) -> Result<Self> {
        let Config { key_file, sources, paths, plan, joins, router, page, .. } = config;
        let interfaces = Interfaces::new(&router, paths, ports, last);
        let follower = Follower::new(&plan.follows, &router);
        let interests = router.channels.iter().map(|channel| channel.interests.clone()).collect();
        let mut router = Router::new(NodeId(restart_state.node), router)?;
        if predecessor.is_some() {
            router.succeed(Instant::now(), restart_state.run);
        }
        for (number, channel) in ChannelId::all().zip(&plan.channels) {
            restart_state
                .marking
                .get(&channel.address)
                .inspect(|&&is_on| router.set_marking(number, is_on));
        }
        // No session may be opened under a number that a successor could use again.
        process.run_dir.save(&restart_state)?;
        Ok(Self {
            router,
            background: Default::default(),
            scans: Default::default(),
            steps: Default::default(),
            dataplane,
            sampling: Default::default(),
            savings: page.map(|_| Savings::new()),
            readings: Default::default(),
            follower,
            indexer: Indexer::start(filters)?,
            interfaces,
            joins: Joins::new(joins),
            links: Links::new(Arc::new(crate::tap::device)),
            distributor: None,
            remember: Default::default(),
            rejections: Default::default(),
            servers: Servers::default(),
            looped: (plan.mode == Mode::FilterOnly).then_some(false),
            plan,
            interests,
            key_file,
            sources,
            process,
            restart_state,
            predecessor,
        })
    }
}
