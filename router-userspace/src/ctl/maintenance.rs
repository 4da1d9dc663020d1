//! `reload` and `clear`.

use anyhow::Result;
use serde_json::json;

use super::show::DaemonOptions;
use super::{print, print_json};
use crate::control::{Reloaded, Request};
use crate::dataplane::Pins;
use crate::run_dir::RunDir;

impl DaemonOptions {
    pub fn reload(self) -> Result<()> {
        self.show(Request::Reload, |Reloaded { changed }| match changed {
            true => "The new config is in force.".into(),
            false => "The config is the same. Any keys were read again.".into(),
        })
    }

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
