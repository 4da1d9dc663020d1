//! The `status` command: who is on a channel.

use std::io::{self, Write};

use afsp_rti::{Exception, Rti};
use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::channel::ChannelOptions;

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    network: ChannelOptions,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let rti = Rti::connect(self.network.with(self.network.access.auth()?))?;
        let mut federations = Vec::new();
        for federation in rti.list_federations()? {
            match rti.list_federates(&federation.name) {
                // It has just been destroyed.
                Err(error) if error.exception == Exception::FederationExecutionDoesNotExist => {}
                federates => federations.push((federation.name, federates?)),
            }
        }
        let (channel, mut out) = (self.network.channel, io::stdout());
        if self.json {
            let all = federations.iter().map(|(name, federates)| {
                let federates =
                    federates.iter().map(|it| json!({"name": it.name, "type": it.kind}));
                json!({"name": name, "federates": Vec::from_iter(federates)})
            });
            let report = json!({"channel": channel, "federations": Vec::from_iter(all)});
            return Ok(writeln!(out, "{report:#}")?);
        }
        if federations.is_empty() {
            writeln!(
                out,
                "No federation answers on {channel}. If one should, `afspctl discover` shows whether \
                 a router here carries that channel, with the space `objects`."
            )?;
        }
        for (name, federates) in federations {
            writeln!(out, "Federation {name:?} on {channel}, with {} joined", federates.len())?;
            federates
                .iter()
                .try_for_each(|it| writeln!(out, "  {:?}, of type {:?}", it.name, it.kind))?;
        }
        Ok(())
    }
}
