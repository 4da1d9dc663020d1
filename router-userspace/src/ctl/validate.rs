//! `validate`: finding the faults of a config before a restart does.

use std::path::PathBuf;

use afsp_proto::NodeId;
use afsp_proto::router::Router;
use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::options::warn;
use super::{print, print_json, table};
use crate::config::Config;

#[derive(Args)]
pub struct Validate {
    /// The config file
    config: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Validate {
    pub fn run(self) -> Result<()> {
        let Config { router, links, warnings, .. } = Config::load(&self.config)?;
        // Only a router reads the regions of keys, since they depend on its channels' spaces.
        Router::new(NodeId::random()?, router.clone())?;
        warnings.iter().for_each(warn);

        let links = links.iter().flat_map(|settings| &settings.links);
        let spare =
            Vec::from_iter(links.flat_map(|link| &link.ports[1..]).map(|(_, name)| &**name));
        let names = router.ports.iter().map(|port| port.name.as_str());
        let interfaces = Vec::from_iter(names.filter(|name| !spare.contains(name)));
        if self.json {
            let channels = Vec::from_iter(router.channels.iter().map(
                |it| json!({ "name": it.name, "address": it.address, "space": it.space.name() }),
            ));
            let mut report = json!({ "interfaces": interfaces, "channels": channels });
            if !warnings.is_empty() {
                report["warnings"] = warnings.iter().map(ToString::to_string).collect();
            }
            return print_json(&report);
        }
        let channels = router.channels.iter().map(|channel| {
            [channel.name.clone(), channel.address.to_string(), channel.space.name().into()]
        });
        print(format!("The config is valid. Its interfaces are {}.\n", interfaces.join(", ")))?;
        print(table(["Channel", "Address", "Space"], channels))
    }
}
