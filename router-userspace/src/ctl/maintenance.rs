//! `reload` and `clear`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::show::DaemonOptions;
use super::{print, print_json};
use crate::control::{Reloaded, Request};
use crate::dataplane::Pins;
use crate::run_dir::RunDir;

#[derive(Args)]
pub struct Reload {
    /// Go on even if the config drops an interface that is up, and names a new one that is missing
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    daemon: DaemonOptions,
}

impl Reload {
    pub fn run(self) -> Result<()> {
        let request = if self.force { Request::ForceReload } else { Request::Reload };
        self.daemon.show(request, |Reloaded { changed, missing }| match changed {
            true if missing.is_empty() => "The new config is in force.".into(),
            true => format!(
                "The new config is in force, but these interfaces do not exist yet: {}.",
                missing.join(", ")
            ),
            false => "The config is the same. Any keys were read again.".into(),
        })
    }
}

impl DaemonOptions {
    pub fn clear(self) -> Result<()> {
        let mut was_attached = false;
        if self.run_dir.try_exists()? {
            let run_dir = RunDir::lock(&self.run_dir)?;
            let mut hooks = run_dir.hooks(Pins::find(&self.run_dir));
            was_attached = !hooks.is_empty();
            run_dir.clear(&mut hooks);
        }
        match (self.json, was_attached) {
            (true, _) => print_json(&json!({ "detached": was_attached })),
            (false, true) => print("The programs that afspd left are detached."),
            (false, false) => print("Nothing was left attached."),
        }
    }
}
