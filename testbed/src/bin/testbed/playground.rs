//! `up`, `exec` and `down`: a network that stays between commands.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use testbed::{CHANNEL, Config, Network, Site, Topology};

pub const DEFAULT_NAME: &str = "play";

pub fn up(site: Site, topology: &str) -> Result<()> {
    let topology = Topology::load(topology)?;
    ensure!(!site.exists(), "a network is up already; remove it with `{}`", hint("down", &site));
    let network = Network::build_at(topology, site)?;
    network.start_routers(&Config::default())?;
    describe(&network);
    if network.links().any(|link| link.has_relay()) {
        println!("\nThis command relays the impaired links, so it stays until Ctrl-C or `down`.");
        while network.site().exists() {
            sleep(Duration::from_millis(200));
        }
    }
    network.keep();
    Ok(())
}

/// Becomes the command, so that its signals and exit status are its own.
pub fn exec(site: &Site, node: &str, command: &[OsString]) -> Result<()> {
    ensure!(site.exists(), "no network is up; build one with `{}`", hint("up", site));
    let (program, arguments) = command.split_first().context("no command was given")?;
    Err(site.command(node, program)?.args(arguments).exec()).context("cannot run nsenter")
}

pub fn down(site: &Site) -> Result<()> {
    let existed = site.exists();
    site.clear()?;
    println!("{}", if existed { "The network is gone." } else { "No network was up." });
    Ok(())
}

fn describe(network: &Network) {
    let site = network.site();
    println!("The network is up. Configs and logs are in {}.\n", site.folder().display());
    for node in network.nodes() {
        let interfaces: Vec<_> =
            node.interfaces().map(|each| format!("{} {}", each.name(), each.address())).collect();
        println!("  {}: {}", node.name(), interfaces.join(", "));
    }

    println!("\nTry these, the first in a terminal of its own:\n");
    let exec = hint("exec", site);
    let hosts: Vec<_> = network.hosts().map(|host| host.name()).collect();
    if let [sender, .., subscriber] = hosts[..] {
        println!(
            "  {exec} {subscriber} -- afspctl subscribe --channel {CHANNEL} --space dis \
             --where 'force = 1' --no-auth"
        );
        println!("  {exec} {sender} -- testbed generate");
    }
    if let Some(router) = network.routers().next() {
        println!("  {exec} {} -- afspctl show filters", router.name());
        println!("  {exec} {} -- afspctl show counters", router.name());
    }
    println!("  {}", hint("down", site));
}

/// What a user types to apply `verb` to `site`.
fn hint(verb: &str, site: &Site) -> String {
    match site.name() {
        DEFAULT_NAME => format!("cargo xtask testbed {verb}"),
        name => format!("cargo xtask testbed {verb} --name {name}"),
    }
}
