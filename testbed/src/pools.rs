//! A site with a receiver pool, for tests, the demo and the benchmark.

use std::net::SocketAddr;
use std::ops::Deref;
use std::time::{Duration, Instant};

use afsp::Auth;
use afsp_pool::internals::Report;
use afsp_pool::{Coordinates, EntityId, Frame, Host, Options, POOL_CHANNEL, WorkerStatus, survey};
use anyhow::{Context, Result, ensure};

use crate::{CHANNEL, Config, Network, PATIENCE, Process, wait_for};

/// The router `r`, with a link to each of `exercise`, `host`, and `w1` to `w4`.
pub struct PoolSite(Network);

impl Deref for PoolSite {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.0
    }
}

impl PoolSite {
    /// The name of its pool.
    pub const POOL: &str = "cockpit";

    /// Starts the router, with the exercise's channel and the pool's.
    pub fn start() -> Result<Self> {
        let hosts = ["exercise", "host", "w1", "w2", "w3", "w4"];
        let links = hosts.map(|host| format!("{{ ends = ['r', '{host}'] }}")).join(", ");
        let topology = format!("routers = ['r']\nhosts = {hosts:?}\nlink = [{links}]");
        let network = Network::build(topology.parse()?)?;
        let pool =
            format!("[[channel]]\nname = 'pool'\naddress = '{POOL_CHANNEL}'\nspace = 'objects'");
        network.start_routers(&Config::default().append(pool))?;
        network.wait_until_settled()?;
        Ok(Self(network))
    }

    /// Starts `afsp-pool worker` on a node.
    pub fn worker(&self, node: &str, options: &[&str]) -> Result<Process> {
        let (node, channel) = (self.node(node), CHANNEL.to_string());
        let mut command = node.command(node.product("afsp-pool")?);
        command.args(["worker", "--channel", &channel, "--pool", Self::POOL, "--no-auth"]);
        node.spawn("afsp-pool", command.args(options))
    }

    /// The options of a host with an embedded worker, in geocentric coordinates.
    pub fn embedded() -> Options {
        Options::new(reach(CHANNEL.into())).coordinates(Coordinates::Geocentric)
    }

    /// The same for the pool's host.
    pub fn pooled() -> Options {
        Self::embedded().pool(Self::POOL, reach(POOL_CHANNEL))
    }

    /// Starts a host in this process, on the node `host`.
    pub fn host(&self, options: Options) -> Result<Host> {
        self.node("host").enter(|| Ok(Host::start(options)?))
    }

    /// The workers, as the node `host` hears them.
    pub fn workers(&self) -> Result<Vec<WorkerStatus>> {
        let time = Duration::from_millis(300);
        self.node("host").enter(|| Ok(survey(Self::POOL, reach(POOL_CHANNEL), time)?))
    }

    /// Waits until so many workers have equal shares, with a copy of each.
    pub fn wait_for_workers(&self, count: u32) -> Result<Vec<WorkerStatus>> {
        wait_for(&format!("{count} workers to share the shards"), PATIENCE, || {
            let workers = self.workers()?;
            let is_settled = |it: &WorkerStatus| {
                it.shards <= 128_u32.div_ceil(count) && (it.uncopied == 0 || count == 1)
            };
            let shards: u32 = workers.iter().map(|it| it.shards).sum();
            let is_whole = workers.len() == count as usize && shards == 128;
            Ok((is_whole && workers.iter().all(is_settled)).then_some(workers))
        })
    }

    /// Entity `number` of a row that runs east from latitude and longitude 0, a metre apart. Those
    /// with odd numbers drive north, at 10 m/s.
    pub fn entity(number: u16) -> Report {
        Report {
            id: EntityId { exercise: 1, site: 1, application: 1, entity: number },
            position: [6_378_137.0, number.into(), 0.0],
            velocity: [0.0, 0.0, f32::from(number % 2) * 10.0],
            algorithm: 2,
            ..Report::default()
        }
    }

    /// A Fire PDU from that entity.
    pub fn fire(number: u16) -> Vec<u8> {
        let mut pdu = Self::entity(number).write()[..96].to_vec();
        (pdu[2], pdu[9]) = (2, 96);
        pdu
    }

    /// Sends entities 1 to `count` until the host has them all.
    pub fn populate(&self, host: &Host, count: u16) -> Result<Frame> {
        let sender = self.node("exercise").sender(CHANNEL)?;
        wait_for("the host to have every entity", PATIENCE, || {
            let frame = Self::frame_where(host, |_| true)?;
            let mut missing = std::collections::BTreeSet::from_iter(1..=count);
            frame.entities.iter().for_each(|it| _ = missing.remove(&it.id.entity));
            sender.send_all(missing.iter().map(|number| Self::entity(*number).write()))?;
            Ok(missing.is_empty().then_some(frame))
        })
    }

    /// Shows each frame to `is_it`, until that gives true.
    pub fn frame_where(host: &Host, mut is_it: impl FnMut(&Frame) -> bool) -> Result<Frame> {
        let start = Instant::now();
        loop {
            let frame = host.frame(PATIENCE)?.context("the host makes no frames")?;
            if is_it(&frame) {
                return Ok(frame);
            }
            let (count, troubles) = (frame.entities.len(), host.troubles());
            ensure!(
                start.elapsed() < PATIENCE,
                "no such frame; the last has {count}: {troubles:?}"
            );
        }
    }
}

fn reach(channel: SocketAddr) -> afsp::Options {
    afsp::Options::new(channel, Auth::None)
}
