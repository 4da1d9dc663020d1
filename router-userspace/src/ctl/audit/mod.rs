//! `audit`: sorting packets by whether they are wanted, and whether a filter would have dropped them.

mod listener;
mod report;
mod router;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use tokio::time::{self, Instant, MissedTickBehavior};

use self::listener::Listener;
use self::report::{Classes, Report};
use self::router::CounterReader;
use super::options::FilterOptions;
use super::show::DaemonOptions;
use super::{print, print_json, stop_signal};
use crate::config::parse_channel;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(
    after_help = "With --channel, --space and --where, it listens on this host and needs no \
                        privilege. Without, it reads the counters of this machine's afspd."
)]
pub struct Audit {
    /// The multicast group, or 255.255.255.255, and the UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_channel)]
    #[arg(requires_all = ["space", "filter"])]
    channel: Option<SocketAddr>,
    /// The content space: a built-in name, or a file
    #[arg(long, requires = "channel")]
    space: Option<String>,
    /// What this host wants, or @FILE
    #[arg(long = "where", value_name = "FILTER", requires = "channel")]
    filter: Option<String>,
    /// Join the group on this interface alone
    #[arg(long, value_name = "NAME", requires = "channel")]
    interface: Option<String>,
    /// Stop after this time, such as 30s [default: on Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    time: Option<Duration>,
    #[command(flatten)]
    daemon: DaemonOptions,
}

enum Source<'a> {
    Host(Box<Listener>),
    Router(CounterReader<'a>),
}

impl Source<'_> {
    async fn work(&mut self) -> Result<()> {
        match self {
            Self::Host(listener) => listener.receive().await,
            Self::Router(_) => std::future::pending().await,
        }
    }

    /// The counts since the start.
    fn report(&mut self) -> Result<Report> {
        match self {
            Self::Host(listener) => listener.report(),
            Self::Router(reader) => reader.report(),
        }
    }
}

impl Audit {
    pub async fn run(self) -> Result<()> {
        let mut source = match self.channel.zip(self.space).zip(self.filter) {
            Some(((channel, space), filter)) => {
                let (space, filter) = FilterOptions { space, filter }.load()?;
                let interface = self.interface.as_deref();
                Source::Host(Box::new(Listener::open(channel, interface, space, filter)?))
            }
            None => Source::Router(CounterReader::start(&self.daemon)?),
        };
        let (stopped, timer) = (stop_signal()?, time::sleep(self.time.unwrap_or(Duration::MAX)));
        tokio::pin!(stopped, timer);
        let mut ticks = time::interval_at(Instant::now() + PERIOD, PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

        // Standard output is for the JSON alone.
        let say = |line: String| match self.daemon.json {
            true => {
                eprintln!("{line}");
                Ok(())
            }
            false => print(line),
        };
        say(format!("{}  in each second", Classes::heading()))?;
        let mut last = Classes::default();
        loop {
            tokio::select! {
                result = source.work() => result?,
                _ = ticks.tick() => {
                    let total = source.report()?.total;
                    say(total.since(&last).to_string())?;
                    last = total;
                }
                () = &mut stopped => break,
                () = &mut timer => break,
            }
        }

        let report = source.report()?;
        if self.daemon.json { print_json(&report) } else { print(&report) }?;
        let lost = report.total.wnr;
        ensure!(lost == 0, "WNR is {lost}: the filters would have dropped wanted packets");
        Ok(())
    }
}
