//! `top`: who is using each interface.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indexmap::IndexMap;
use indicatif::HumanBytes;
use interest::text::printable;
use interest::{Space, SpaceExt, suggest};
use tokio::time::{self, Instant};

use super::show::DaemonOptions;
use super::{breakdown, print, print_json, stop_signal};
use crate::breakdown::traffic::{Account, InterfaceTraffic, Periods, Traffic};
use crate::control::{Request, Status};

/// The daemon samples only while it is asked.
const POLL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Top {
    /// How long to count for. Ctrl-C ends it sooner
    #[arg(long = "for", value_name = "TIME", default_value = "5s")]
    #[arg(value_parser = humantime::parse_duration)]
    time: Duration,
    /// Only this channel, by its name or address
    #[arg(long)]
    channel: Option<String>,
    /// Only this interface
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The most types, applications and entities to list
    #[arg(long, value_name = "N", default_value = "10")]
    limit: usize,
    #[command(flatten)]
    daemon: DaemonOptions,
}

impl Top {
    pub async fn run(self) -> Result<()> {
        self.check_interface()?;
        let stopped = stop_signal()?;
        let mut accounts = IndexMap::new();
        let mut after = self.poll(None, &mut accounts)?;
        eprintln!("Counting for {}", humantime::format_duration(self.time));
        let end = time::sleep(self.time);
        tokio::pin!(stopped, end);
        let mut is_over = false;
        while !is_over {
            is_over = tokio::select! {
                () = time::sleep_until(Instant::now() + POLL) => false,
                () = &mut end => true,
                () = &mut stopped => true,
            };
            after = self.poll(Some(after), &mut accounts)?;
        }
        let rows = accounts
            .iter()
            .flat_map(|(channel, (space, account))| account.report(channel, space, self.limit));
        let rows = Vec::from_iter(rows);
        if self.daemon.json { print_json(&rows) } else { print(render(&rows)) }
    }

    fn check_interface(&self) -> Result<()> {
        let Some(name) = &self.interface else { return Ok(()) };
        let Status { interfaces, .. } = self.daemon.ask(&Request::Status)?;
        let names = interfaces.iter().map(|it| it.name.as_str());
        ensure!(
            names.clone().any(|it| it == name),
            "afspd has no interface `{}`{}",
            printable(name),
            suggest(name, names)
        );
        Ok(())
    }

    /// Adds what has happened since `after`, and gives the time to ask from next.
    fn poll(
        &self,
        after: Option<Duration>,
        accounts: &mut IndexMap<String, (Space, Account)>,
    ) -> Result<Duration> {
        let request = Request::Traffic { channel: self.channel.clone(), after };
        let (channels, now): (Vec<Periods>, _) = self.daemon.ask(&request)?;
        for Periods { channel, space, periods } in channels {
            // A reload may add a channel, or give its keys another meaning.
            if accounts.get(&channel).is_none_or(|(known, _)| known.text() != space) {
                accounts.insert(channel.clone(), (Space::parse(&space)?, Account::default()));
            }
            let (_, account) = &mut accounts[&channel];
            periods.iter().for_each(|period| account.add(period, self.interface.as_deref()));
        }
        Ok(now)
    }
}

fn render(rows: &[InterfaceTraffic]) -> String {
    let mut parts = Vec::new();
    for row in rows {
        for (verb, traffic) in [("sent", &row.sent), ("received", &row.received)] {
            if traffic.total.packets > 0 {
                parts.push(heading(row, verb, traffic));
                parts.extend(breakdown::tables(&traffic.lists, traffic.total.bytes, false));
            }
        }
    }
    if parts.is_empty() {
        let seconds = rows.iter().map(|row| row.seconds).fold(0.0, f64::max);
        return format!("No packet was sent or received in {seconds:.1} s.");
    }
    parts.join("\n\n")
}

fn heading(row: &InterfaceTraffic, verb: &str, traffic: &Traffic) -> String {
    let InterfaceTraffic { channel, interface, seconds, .. } = row;
    let (packets, bytes) = (traffic.total.packets, traffic.total.bytes);
    let rate = match 8.0 * bytes as f64 / seconds.max(1e-3) {
        bits @ 1e6.. => format!("{:.1} Mbit/s", bits / 1e6),
        bits => format!("{:.1} kbit/s", bits / 1e3),
    };
    let method = if row.exact { "exact" } else { "estimated from a sample" };
    let mut text = format!(
        "{interface} {verb} {packets} packets of {channel} in {seconds:.1} s: {}, {rate} ({method})",
        HumanBytes(bytes)
    );
    if traffic.unread_bytes > 0 {
        let unread = HumanBytes(traffic.unread_bytes);
        text +=
            &format!("\n{unread} of that was not read, as fragments are not, and is in no list");
    }
    text
}
