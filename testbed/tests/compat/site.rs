//! Two routers that run on the stored config, space and key files.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;
use testbed::{CHANNEL, Config, Network, Node, Process};

use crate::builds::{Build, FIXTURES};
use crate::support::explaining::Frames;
use crate::support::*;

/// `r1` has `router.toml`, and follows one entity of `h1`. `r2` has `east.toml`.
pub fn start(build: Build) -> Result<Network> {
    let network = Network::build(topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         link = [
             { ends = ['r1', 'h1'], name = 'lan0' },
             { ends = ['r1', 'h2'], name = 'lan1' },
             { ends = ['r1', 'h3'], name = 'grid0' },
             { ends = ['r1', 'r2'], name = 'wan0' },
         ]",
    ))?;
    let (network, files) =
        (network.with_programs_in(build.programs()), Path::new(FIXTURES).join("files"));
    for file in fs::read_dir(&files)? {
        let file = file?;
        network.write_file(&file.file_name().to_string_lossy(), fs::read(file.path())?)?;
    }
    let mut capture = Frames::new(network.node("h1"));
    burst(1).iter().try_for_each(|packet| capture.add(packet).map(drop))?;
    capture.save(&network)?;

    for (router, file) in [("r1", "router.toml"), ("r2", "east.toml")] {
        network.node(router).launch(&Config::verbatim(fs::read_to_string(files.join(file))?))?;
    }
    network.wait_until_settled()?;
    network.node("h1").sender(CHANNEL)?.send(&burst(1)[0])?;
    eventually("an entity to be followed", || {
        Ok(network.node("r1").query(&["show", "entities"])?[0]["count"] == 1)
    })?;
    Ok(network)
}

/// Starts afspctl in the folder of the files. `line` has its arguments, parted by spaces.
pub fn afspctl(network: &Network, node: &str, line: &str) -> Result<Process> {
    let node: Node = network.node(node);
    let mut command = node.command(node.product("afspctl")?);
    command.args(line.split(' ')).current_dir(network.site().folder());
    node.spawn("afspctl", command.env("AFSPD_RUN_DIR", node.run_dir()))
}

/// What that prints with `--json`, whatever its exit status.
pub fn json(network: &Network, node: &str, line: &str) -> Result<Value> {
    let mut process = afspctl(network, node, &format!("{line} --json"))?;
    process.wait(testbed::PATIENCE)?;
    process.stdout().parse().with_context(|| format!("`{line}`: {}", process.stderr()))
}
