//! `doctor`: looking for the usual reasons that packets do not arrive.

mod counters;
mod distributor;
mod drivers;
mod finding;
mod follow;
mod health;
mod inheritance;
mod joins;
mod links;
mod local_addresses;
mod members;
mod payloads;
mod remembered;
mod reverse_path;
mod router;
mod sample;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use interest::Space;

use self::finding::{Finding, Report};
use self::payloads::PayloadStats;
use super::show::DaemonOptions;
use super::{print, print_json};
use crate::control::{Counters, Health, Request, SOCKET, Setup, Status};
use crate::link_socket::Udp;
use crate::netlink::{self, Link};
use crate::{captures, dataplane};

/// How long packets are sampled for, unless `--watch` says otherwise.
const SAMPLE_TIME: Duration = Duration::from_millis(500);
const LONGEST_WATCH: Duration = Duration::from_secs(3600);
/// The usual port of DIS.
const DIS_PORT: u16 = 3000;

#[derive(Args)]
pub struct Doctor {
    /// Count only what happens in this time from now, such as 10s [default: all since the daemon
    /// started]
    #[arg(long, value_name = "TIME", value_parser = parse_watch)]
    watch: Option<Duration>,
    /// Check the payloads in this pcap or pcapng file, in place of a sample of those that arrive
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// The content space of the capture [default: those of the daemon's channels, or `dis`]
    #[arg(long, requires = "capture")]
    space: Option<String>,
    /// The UDP port to read in the capture [default: those of the daemon's channels, or 3000]
    #[arg(long, requires = "capture")]
    port: Option<u16>,
    #[command(flatten)]
    daemon: DaemonOptions,
}

fn parse_watch(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= LONGEST_WATCH);
    time.ok_or("write a time of at most 1h, such as 10s")
}

/// A daemon's status and counters at one moment.
struct Snapshot {
    status: Status,
    counters: Vec<Counters>,
    health: Health,
}

impl Doctor {
    pub fn run(self) -> Result<()> {
        let report = self.examine()?;
        if self.daemon.json { print_json(&report) } else { print(&report) }?;
        ensure!(report.faults == 0, "faults found: {}", report.faults);
        Ok(())
    }

    /// What `doctor --json` prints with no other option, for the live page.
    pub fn json(run_dir: PathBuf) -> Result<Vec<u8>> {
        let daemon = DaemonOptions { run_dir, json: true };
        let doctor = Self { watch: None, capture: None, space: None, port: None, daemon };
        Ok(serde_json::to_vec(&doctor.examine()?)?)
    }

    fn examine(&self) -> Result<Report> {
        let mut findings = Vec::new();
        let all_links = netlink::links().context("cannot list the interfaces")?;
        let setup = self.connect(&mut findings);
        if setup.as_ref().is_some_and(|setup| setup.is_distributor) {
            return self.examine_distributor();
        }
        let snapshot = || {
            let ask = |_| {
                let status = self.daemon.ask(&Request::Status)?;
                // An older daemon has no answer to this.
                let health = self.daemon.ask(&Request::Health).unwrap_or_default();
                anyhow::Ok(Snapshot {
                    status,
                    health,
                    counters: self.daemon.ask(&Request::Counters)?,
                })
            };
            setup.as_ref().map(ask).transpose()
        };
        let (before, dropped_before) = (snapshot()?, reverse_path::dropped());
        let mut stats = self.payload_stats(setup.as_ref().zip(before.as_ref()))?;
        if let Some(path) = &self.capture {
            captures::read(path, |it| {
                stats.add(it.source.ip(), it.destination, &it.payload);
                Ok(())
            })?;
        }

        let is_in_use = |link: &&Link| match &before {
            Some(before) => before.status.interfaces.iter().any(|it| link.is_named(&it.name)),
            None => link.name != "lo",
        };
        let links: Vec<_> =
            all_links.iter().filter(|link| link.running).filter(is_in_use).collect();
        if setup.is_some() && self.capture.is_none() {
            let each = |(source, to, payload): Udp| stats.add(source, to, payload);
            findings.extend(
                sample::take(&links, self.watch.unwrap_or(SAMPLE_TIME), each).err().map(|error| {
                    let text = format!("none could be sampled: {error}");
                    Finding::note(
                        "payloads",
                        "packets",
                        text,
                        "run this as root, or give it --capture",
                    )
                }),
            );
        } else {
            std::thread::sleep(self.watch.unwrap_or_default());
        }

        let (mut now, mut dropped) = (snapshot()?, reverse_path::dropped());
        if self.watch.is_some() {
            dropped = dropped.saturating_sub(dropped_before);
            now.iter_mut().zip(before).for_each(|(now, before)| now.subtract(&before));
        }
        findings.extend(drivers::check(&links, now.as_ref().map(|now| &now.status)));
        findings.extend(reverse_path::check(&links, dropped, now.is_some()));
        if let Some(now) = now {
            let neighbours: Vec<_> = self.daemon.ask(&Request::Neighbours)?;
            findings.extend(router::check(&now.status, &neighbours));
            findings
                .extend(joins::check(&self.daemon.ask(&Request::Joins)?, now.status.up_seconds));
            let followed: Vec<_> = self.daemon.ask(&Request::Entities { limit: 0 })?;
            findings.extend(followed.iter().filter_map(follow::check));
            findings.extend(local_addresses::check(&now.status));
            findings.extend(remembered::check(&now.status));
            findings.extend(inheritance::check(&now.status));
            findings.extend(counters::check(&now));
            findings.extend(health::check(&now));
            findings.extend(self.check_user_space(&now.status)?);
        }
        findings.extend(stats.findings(self.capture.is_some()));
        Ok(Report::new(findings))
    }

    fn examine_distributor(&self) -> Result<Report> {
        let snapshot = || {
            let status = self.daemon.ask(&Request::Status)?;
            anyhow::Ok(Snapshot { status, counters: Vec::new(), health: Health::default() })
        };
        let mut now = snapshot()?;
        if let Some(time) = self.watch {
            std::thread::sleep(time);
            let before = std::mem::replace(&mut now, snapshot()?);
            now.subtract(&before);
        }
        // It listens for links whether or not any is meant to come.
        now.status
            .links
            .retain(|it| it.listen.is_none() || it.site.is_some() || it.refused.is_some());
        self.check_user_space(&now.status).map(Report::new)
    }

    /// Checks the links, the members and the distributor.
    fn check_user_space(&self, status: &Status) -> Result<Vec<Finding>> {
        let mut findings = Vec::from_iter(status.links.iter().flat_map(links::check));
        findings.extend(status.router.members.iter().flat_map(members::check));
        if let Some(report) = &status.distributor {
            let members: Vec<_> = self.daemon.ask(&Request::Members)?;
            findings.extend(distributor::check(report, &members));
            // In afspd, the distributor's own end of their link can drop too.
            let own = report
                .links
                .iter()
                .filter(|it| status.links.iter().all(|other| other.name != it.name));
            let own = own.filter(|it| it.connect.is_none() && it.listen.is_none());
            findings.extend(own.flat_map(links::drops));
        }
        Ok(findings)
    }

    /// Asks the daemon how it is set up. Without one, checks whether one could run here.
    fn connect(&self, findings: &mut Vec<Finding>) -> Option<Setup> {
        let folder = &self.daemon.run_dir;
        if let Ok(false) = folder.join(SOCKET).try_exists() {
            let text =
                format!("none is running in {}, so this is checked as a host", folder.display());
            findings.push(Finding::ok("daemon", "afspd", text));
        } else {
            match self.daemon.ask(&Request::Setup) {
                Ok(setup) => {
                    let text = "it is running, so the kernel and its privileges suffice";
                    findings.push(Finding::ok("daemon", "afspd", text));
                    return Some(setup);
                }
                Err(error) => {
                    let remedy = "run this as afspd's user; if it has died or hangs, read its log and restart it";
                    findings.push(Finding::fault("daemon", "afspd", format!("{error:#}"), remedy));
                }
            }
        }
        findings.extend(dataplane::requirements().map(|(check, outcome)| match outcome {
            Ok(text) => Finding::ok(check, check, text),
            Err(error) => Finding::note(
                check,
                check,
                format!("{error:#}"),
                "none is needed on a host that only sends and receives",
            ),
        }));
        None
    }

    fn payload_stats(&self, daemon: Option<(&Setup, &Snapshot)>) -> Result<PayloadStats> {
        let mut stats = PayloadStats::default();
        match daemon.filter(|_| self.space.is_none() && self.port.is_none()) {
            Some((setup, Snapshot { status, .. })) => {
                for (channel, text) in status.router.channels.iter().zip(&setup.spaces) {
                    let (address, space) = (channel.address, Space::parse(text)?);
                    stats.include(&channel.name, Some(address.ip()), address.port(), &space);
                    let local =
                        status.local_addresses.iter().filter(|it| it.channel == channel.name);
                    local.for_each(|it| stats.add_address(it.address));
                }
            }
            None => {
                let space = Space::load(self.space.as_deref().unwrap_or("dis"))?;
                let port = self.port.unwrap_or(DIS_PORT);
                stats.include(&format!("port {port}"), None, port, &space);
            }
        }
        Ok(stats)
    }
}

impl Snapshot {
    /// Subtracts the counts of `before`.
    fn subtract(&mut self, before: &Self) {
        // A site that has connected meanwhile has added rows.
        for row in &mut self.counters {
            let is_same =
                |old: &&Counters| (&old.channel, &old.interface) == (&row.channel, &row.interface);
            before.counters.iter().find(is_same).inspect(|old| row.subtract(old));
        }
        for link in &mut self.status.links {
            before
                .status
                .links
                .iter()
                .find(|old| old.name == link.name)
                .inspect(|old| link.subtract(old));
        }
        if let Some((now, before)) =
            self.status.distributor.as_mut().zip(before.status.distributor.as_ref())
        {
            now.subtract(before);
        }
        for row in &mut self.status.router.members {
            let mut old = before.status.router.members.iter();
            let old = old.find(|it| (&it.channel, &it.interface) == (&row.channel, &row.interface));
            let old = old.map(|it| it.statistics).unwrap_or_default();
            row.statistics = row.statistics.combine(old, u64::saturating_sub);
        }
        for queue in &mut self.health.queues {
            let old = before.health.queues.iter().find(|old| old.interface == queue.interface);
            queue.dropped = queue.dropped.saturating_sub(old.map_or(0, |old| old.dropped));
        }
        self.status.rejected.retain_mut(|row| {
            let old = before.status.rejected.iter().find(|old| old.reason == row.reason);
            row.count = row.count.saturating_sub(old.map_or(0, |old| old.count));
            row.interfaces.retain_mut(|on| {
                let old = old
                    .and_then(|old| old.interfaces.iter().find(|it| it.interface == on.interface));
                on.count = on.count.saturating_sub(old.map_or(0, |old| old.count));
                on.count > 0
            });
            row.count > 0
        });
    }
}
