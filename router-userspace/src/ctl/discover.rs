//! `discover`: the routers on this host's links, and the services in the network.

use std::time::Duration;

use afsp::{Client, RouterInfo, Service, Sighting};
use anyhow::{Result, ensure};
use clap::Args;
use interest::text::printable;
use serde_json::{Value, json};

use super::options::ClientOptions;
use super::{print, print_json, stop_signal, table};

#[derive(Args)]
pub struct Discover {
    /// List only the routers and services that have this qualifier
    #[arg(long, default_value = "", hide_default_value = true)]
    qualifier: String,
    /// How long to listen
    #[arg(long, default_value = "1s")]
    wait: humantime::Duration,
    /// Keep running, and print a line for each change
    #[arg(long, conflicts_with = "wait")]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: ClientOptions,
}

impl Discover {
    pub async fn run(self) -> Result<()> {
        let (stopped, client) = (stop_signal()?, self.access.connect()?);
        let result = tokio::select! {
            result = self.list(&client, *self.wait), if !self.watch => result,
            result = self.print_changes(&client), if self.watch => result,
            () = stopped => Ok(()),
        };
        client.close().await;
        result
    }

    async fn list(&self, client: &Client, wait: Duration) -> Result<()> {
        let services = client.discover(&self.qualifier, wait).await?;
        ensure!(!client.routers("", None).await.is_empty(), self.access.no_router_message());
        let routers = client.routers(&self.qualifier, None).await;
        if self.json {
            let routers: Value = routers.iter().map(router_json).collect();
            return print_json(
                &json!({ "routers": routers, "services": services.iter().map(service_json).collect::<Value>() }),
            );
        }
        let rows = routers.iter().map(|router| {
            [
                router.name.clone(),
                router.address.ip().to_string(),
                router.qualifier.clone(),
                channels(router).join("\n"),
            ]
        });
        print(table(["Router", "Address", "Qualifier", "Channels"], rows))?;
        if !services.is_empty() {
            let rows = services.iter().map(|service| {
                [&service.qualifier, &service.contact, &service.status].map(|text| printable(text))
            });
            print(format!("\n{}", table(["Service", "Contact", "Status"], rows)))?;
        }
        Ok(())
    }

    async fn print_changes(&self, client: &Client) -> Result<()> {
        let (mut monitor, mut known) = (client.monitor(&self.qualifier)?, Vec::<RouterInfo>::new());
        loop {
            tokio::select! {
                sighting = monitor.next() => {
                    let (event, service) = match sighting {
                        Sighting::Found(_, service) => ("found", service),
                        Sighting::Changed(_, service) => ("changed", service),
                        Sighting::Lost(_, service) => ("lost", service),
                    };
                    let text = printable(&format!("{} at {}: {}", service.qualifier, service.contact, service.status));
                    self.print_event(event, "service", &text, service_json(&service))?;
                }
                routers = client.routers(&self.qualifier, Some(&known)) => {
                    let is_in = |list: &[RouterInfo], router: &RouterInfo| list.iter().any(|other| other.address == router.address);
                    let lost = known.iter().filter(|router| !is_in(&routers, router)).map(|router| ("lost", router));
                    let new = routers.iter().filter(|router| !known.contains(router));
                    for (event, router) in lost.chain(new.map(|router| (if is_in(&known, router) { "changed" } else { "found" }, router))) {
                        let text = format!("{} at {}: {}", router.name, router.address.ip(), channels(router).join("; "));
                        self.print_event(event, "router", &text, router_json(router))?;
                    }
                    known = routers;
                }
            }
        }
    }

    fn print_event(&self, event: &str, kind: &str, text: &str, value: Value) -> Result<()> {
        if self.json {
            print(json!({ "event": event, kind: value }))
        } else {
            print(format!("{event} {kind} {text}"))
        }
    }
}

fn channels(router: &RouterInfo) -> Vec<String> {
    let lines = router.channels.iter().map(|channel| {
        let role = if channel.forwarding { "forwarding" } else { "standing by" };
        format!("{} {}, space {}, {role}", channel.name, channel.address, channel.space)
    });
    lines.collect()
}

fn router_json(router: &RouterInfo) -> Value {
    let channels = router.channels.iter().map(|channel| {
        json!({
            "name": channel.name,
            "address": channel.address,
            "space": channel.space,
            "fingerprint": channel.fingerprint.to_string(),
            "forwarding": channel.forwarding,
        })
    });
    json!({ "name": router.name, "address": router.address, "qualifier": router.qualifier, "channels": channels.collect::<Value>() })
}

fn service_json(Service { qualifier, contact, status }: &Service) -> Value {
    json!({ "qualifier": qualifier, "contact": contact, "status": status })
}
