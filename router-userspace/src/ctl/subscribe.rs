//! `subscribe` and `advertise`: holding a subscription or advertisement until the command stops.

use std::net::SocketAddr;
use std::time::Duration;

use afsp::{Channel, Client, Status};
use anyhow::{Result, bail};
use clap::Args;
use cli::Hangups;
use interest::{Filter, FilterExt};
use tokio::time::{Instant, sleep_until};

use super::options::{self, ClientOptions, FilterOptions};
use super::{print, stop_signal};
use crate::config::parse_channel;

/// How long a bad status must last before it is reported. Routers need a moment to answer.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Registration {
    /// The multicast group, or 255.255.255.255, and the UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_channel)]
    pub channel: SocketAddr,
    #[command(flatten)]
    pub selection: FilterOptions,
    #[command(flatten)]
    pub access: ClientOptions,
}

#[derive(Args)]
pub struct Subscribe {
    #[command(flatten)]
    registration: Registration,
    /// Leave out the records that match this filter, or @FILE. The key must allow it
    #[arg(long, value_name = "FILTER")]
    except: Option<String>,
}

impl Subscribe {
    pub async fn run(self) -> Result<()> {
        let (space, filter) = self.registration.selection.load()?;
        let except = self.except.map(|value| {
            options::parse("--except", &value, |folder, text| {
                Filter::parse_exclusion_in(folder, text, &space)
            })
        });
        let (except, boxes) = (except.transpose()?.unwrap_or_default(), filter.boxes().len());
        let client = self.registration.access.connect()?;
        client.subscribe(&Channel { address: self.registration.channel, space }, filter, except)?;
        self.registration.hold_until_stopped(client, "subscription", boxes).await
    }
}

impl Registration {
    pub async fn advertise(self) -> Result<()> {
        let (space, filter) = self.selection.load()?;
        let (client, boxes) = (self.access.connect()?, filter.boxes().len());
        client.supply(&Channel { address: self.channel, space }, filter)?;
        self.hold_until_stopped(client, "advertisement", boxes).await
    }

    async fn hold_until_stopped(&self, client: Client, what: &str, boxes: usize) -> Result<()> {
        let stopped = stop_signal()?;
        // A closed standard output must not end the subscription.
        let announce = |line| drop(print(line));
        let result = tokio::select! {
            result = self.watch(&client, what, boxes, announce) => result,
            () = stopped => Ok(()),
        };
        client.close().await;
        result
    }

    /// Reports the status as it changes, and ends on a refusal.
    pub async fn watch(
        &self,
        client: &Client,
        what: &str,
        boxes: usize,
        announce: fn(String),
    ) -> Result<()> {
        let mut hangups = Hangups::new()?;
        let (mut status, mut warn_at, mut has_worked) = (None, None, false);
        loop {
            tokio::select! {
                new = client.status(self.channel, status.as_ref()) => {
                    warn_at = (new != Status::InForce).then(|| Instant::now() + GRACE_PERIOD);
                    match status.insert(new) {
                        Status::Refused(refusal) => bail!("the {what} was refused: {refusal}"),
                        Status::InForce => {
                            has_worked = true;
                            let plural = if boxes == 1 { "" } else { "es" };
                            announce(format!("in force: {what} of {boxes} box{plural} on {}", self.channel));
                        }
                        _ => {}
                    }
                }
                () = sleep_until(warn_at.unwrap_or_else(Instant::now)), if warn_at.is_some() => {
                    warn_at = None;
                    match status {
                        Some(Status::NotCarried) if !has_worked => bail!(self.not_carried(client).await),
                        Some(Status::NotCarried) => eprintln!("waiting: {}", self.not_carried(client).await),
                        Some(Status::NoRouter) => eprintln!("waiting: {}", self.access.no_router_message()),
                        _ => eprintln!("waiting: a router has the {what}, but not all routers have confirmed it"),
                    }
                }
                () = hangups.next() => if !self.access.reload(|auth| client.set_auth(auth)) {
                    return Ok(());
                },
            }
        }
    }

    async fn not_carried(&self, client: &Client) -> String {
        let channels =
            client.routers("", None).await.into_iter().flat_map(|router| router.channels);
        let carried: std::collections::BTreeSet<_> =
            channels.map(|channel| format!("{} ({})", channel.address, channel.name)).collect();
        format!(
            "no router here carries {}; they carry {}",
            self.channel,
            Vec::from_iter(carried).join(", ")
        )
    }
}
