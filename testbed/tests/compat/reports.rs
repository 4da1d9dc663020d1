//! What programs read: JSON fields with their types, metrics with their labels, and HTTP routes.

use anyhow::{Context, Result};
use serde_json::Value;
use testbed::{CHANNEL, Config, Network, PATIENCE};

use crate::builds::{Build, on_each_build};
use crate::listing::Listing;
use crate::site::{self, afspctl, json};
use crate::support::http::{ADDRESS, http};
use crate::support::*;

on_each_build!(json_keeps_its_fields, metrics_and_routes_are_kept);

const HOST: &str = "--channel 239.1.2.3:3000 --space dis --where force=1";

fn list_fields(listing: &mut Listing, path: &str, value: &Value) {
    match value {
        Value::Array(rows) => {
            rows.iter().for_each(|row| list_fields(listing, &format!("{path}[]"), row))
        }
        Value::Object(fields) => {
            for (name, value) in fields {
                listing.add(path.trim_end(), format!("{name} {}", kind(value)));
                list_fields(listing, &format!("{path}.{name}"), value);
            }
        }
        _ => {}
    }
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// Gives `r1` a message to reject, so that it has a row for that.
fn send_bad_signalling(network: &Network) -> Result<()> {
    network.node("h1").sender(afsp_proto::ALL_ROUTERS)?.send("no AFSP")?;
    eventually("a rejection", || Ok(network.node("r1").status()?["rejected"][0].is_object()))
}

/// The network has something for every array, so that the fields of its rows show.
fn json_keeps_its_fields(build: Build) -> Result<()> {
    let (network, mut listing) = (site::start(build)?, Listing::default());
    let (router, host) = (network.node("r1"), network.node("h2"));
    send_bad_signalling(&network)?;
    let mut subscriber =
        afspctl(&network, "h2", &format!("subscribe {HOST} --key-file host.keys"))?;
    subscriber.wait_for_line("in force", PATIENCE)?;
    let _joined = network.node("h1").receiver(CHANNEL)?;
    eventually("a join", || Ok(router.query(&["show", "joins"])?["joins"][0].is_object()))?;

    let keys = afsp::Keys::load(&network.site().folder().join("host.keys"))?;
    let server = Application::with(host, afsp::Auth::Keys(keys))?;
    let service =
        afsp::Service { qualifier: "map".into(), contact: "c".into(), status: "up".into() };
    let _service = server.client.advertise(service)?;
    let mut watch = afspctl(&network, "h1", "discover --watch --json --key-file host.keys")?;
    for _ in ["the router", "the service"] {
        let line = watch.wait_for_line("{", PATIENCE)?;
        list_fields(&mut listing, "discover --watch ", &line.parse()?);
    }

    // Responses are withdrawn while filters change, as they do once entities are followed.
    eventually("a response", || {
        let rows = json(&network, "r1", "show filters")?;
        list_fields(&mut listing, "show filters ", &rows);
        Ok(rows.as_array().into_iter().flatten().any(|row| row["response_sent"].is_object()))
    })?;

    let _stream = Stream::paced(network.node("h3"), std::time::Duration::from_millis(10))?;
    for (name, node, line) in [
        ("status", "r1", "status"),
        ("show neighbours", "r1", "show neighbours"),
        ("show joins", "r1", "show joins"),
        ("show filters", "r1", "show filters"),
        ("show entities", "r1", "show entities"),
        ("show counters", "r1", "show counters"),
        ("explain", "r1", "explain force=2 pdu=1 --channel exercise --from lan0"),
        ("doctor", "r1", "doctor"),
        ("mark", "r1", "mark exercise on"),
        ("audit on a router", "r1", "audit --for 1s"),
        ("audit on a host", "h2", &format!("audit --for 1s {HOST}")),
        ("reload", "r1", "reload"),
        ("discover", "h1", "discover --wait 2s --key-file host.keys"),
        ("match", "h1", "match frames.pcap --space dis --where force=1"),
        ("validate", "h1", "validate host.toml"),
    ] {
        list_fields(&mut listing, &format!("{name} "), &json(&network, node, line)?);
    }

    let east = network.node("r2");
    east.kill()?;
    list_fields(&mut listing, "clear ", &json(&network, "r2", "clear")?);
    let mut command = east.command(east.product("afspd")?);
    command.args(["--log-format", "json", "--config"]).arg(east.write_config(&Config::default())?);
    let mut daemon = east.spawn("afspd", &mut command)?;
    daemon.wait_for_stderr("is running")?;
    daemon.stop()?;
    for line in daemon.stderr().lines() {
        let line: Value = line.parse()?;
        if let Some(event @ ("start" | "interface-up")) = line["event"].as_str() {
            list_fields(&mut listing, &format!("the log's {event} "), &line);
        }
    }
    listing.check("json.txt", build)
}

fn metrics_and_routes_are_kept(build: Build) -> Result<()> {
    let (network, mut listing) = (site::start(build)?, Listing::default());
    send_bad_signalling(&network)?;
    let get = |path: &str| -> Result<(String, String)> {
        let answer = http(network.node("r1"), &format!("GET {path}"), ADDRESS)?;
        let (head, body) = answer.split_once("\r\n\r\n").context("the answer has no body")?;
        Ok((head.into(), body.into()))
    };
    // The page's other routes are private to it.
    for path in ["/", "/metrics"] {
        let (head, _) = get(path)?;
        let kind = head.lines().find_map(|line| line.strip_prefix("content-type: "));
        listing.add(format!("GET {path}"), head.lines().next().unwrap_or_default());
        listing.add(format!("GET {path}"), kind.unwrap_or_default().replace(';', ","));
    }

    let mut kind = "";
    for line in get("/metrics")?.1.lines() {
        if let Some(rest) = line.strip_prefix("# TYPE ") {
            kind = rest.rsplit(' ').next().unwrap_or_default();
        } else if !line.starts_with('#') {
            let (series, _) = line.rsplit_once(' ').context("a sample has no value")?;
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            let labels = labels.split(',').filter_map(|label| Some(label.split_once('=')?.0));
            listing.add(format!("{kind} {{{}}}", Vec::from_iter(labels).join(", ")), name);
        }
    }
    listing.check("metrics.txt", build)
}
