//! Config, space and key files mean what they meant to the release.

use anyhow::{Context, Result};
use serde_json::Value;
use testbed::PATIENCE;

use crate::builds::{Build, on_each_build};
use crate::listing::Listing;
use crate::site::{self, afspctl, json};
use crate::support::*;

on_each_build!(configs_and_spaces_open_whole, keys_keep_their_policies);

/// Lists some values of each row of an array, under the row's own name.
fn list(
    listing: &mut Listing,
    title: &str,
    rows: &Value,
    names: &[&str],
    values: &[&str],
) -> Result<()> {
    for row in rows.as_array().with_context(|| format!("{title} is not an array"))? {
        let name = Vec::from_iter(names.iter().filter_map(|name| row[name].as_str())).join(" ");
        for pointer in values {
            let value = row.pointer(&format!("/{pointer}")).unwrap_or(&Value::Null);
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            for value in values.iter().filter(|value| !value.is_null()) {
                listing.add(format!("{title} {name}"), format!("{pointer} {value}"));
            }
        }
    }
    Ok(())
}

fn configs_and_spaces_open_whole(build: Build) -> Result<()> {
    let (network, mut listing) = (site::start(build)?, Listing::default());
    for file in ["host.toml", "filter-only.toml"] {
        let valid = json(&network, "h1", &format!("validate {file}"))?;
        listing.add(file, format!("interfaces {}", valid["interfaces"]));
        list(&mut listing, file, &valid["channels"], &["name"], &["address", "space"])?;
    }
    let found = json(&network, "h1", "discover --key-file host.keys --wait 2s")?;
    list(&mut listing, "router", &found["routers"], &["name"], &["qualifier"])?;

    let router = network.node("r1");
    let status = router.status()?;
    let values = ["address", "space", "fingerprint", "marking", "root"];
    list(&mut listing, "channel", &status["channels"], &["name"], &values)?;
    list(&mut listing, "interface", &status["interfaces"], &["name"], &["path", "state"])?;
    let (joins, names) = (router.query(&["show", "joins"])?, ["interface", "protocol"]);
    list(&mut listing, "joins on", &joins["interfaces"], &names, &["trust_joins", "uplink"])?;

    let (entities, names) = (router.query(&["show", "entities"])?, ["channel", "interface"]);
    list(&mut listing, "follow", &entities, &names, &["count", "entities/0/radius"])?;
    let mut filters = router.query(&["show", "filters"])?;
    filters.as_array_mut().context("no filters")?.retain(|row| row["interface"] == "lan1");
    list(&mut listing, "interest", &filters, &names, &["request/count", "request/boxes"])?;

    // A join of a cell shows how the gateway has read its grid.
    let _joined =
        network.node("h3").receiver("239.2.0.18:3000".parse::<std::net::SocketAddr>()?)?;
    eventually("the cell to be asked for", || {
        Ok(router.filters("grid0")?["request"]["count"] == 1)
    })?;
    let cell = Value::from_iter([router.filters("grid0")?]);
    list(&mut listing, "cell 18 of", &cell, &names, &["request/boxes"])?;
    listing.check("files.txt", build)
}

fn keys_keep_their_policies(build: Build) -> Result<()> {
    let network = site::start(build)?;
    let subscribe = |options: &str| {
        afspctl(&network, "h2", &format!("subscribe --key-file host.keys --space dis {options}"))
    };
    let allowed = "--channel 239.1.2.3:3000 --where";
    let mut granted = subscribe(&format!("{allowed} force=1 --except pdu=2"))?;
    granted.wait_for_line("in force", PATIENCE)?;
    granted.stop()?;

    let many = ["1", "3", "5", "7"].map(|site| format!("force = 1 and site = {site}"));
    network.write_file("many", many.join(" or "))?;
    for options in [
        format!("{allowed} force=2"),
        format!("{allowed} @many"),
        "--channel 255.255.255.255:3001 --where force=1".into(),
    ] {
        assert_has(&subscribe(&options)?.complaint()?, "refused");
    }
    Ok(())
}
