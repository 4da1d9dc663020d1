//! Checking the config against filter-only and host mode.

use afsp_proto::router::Mode;

use super::file::File;
use super::{ConfigReader, Result};

/// The name of the port that stands for an end host's own applications.
pub const LOCAL: &str = "local";

impl ConfigReader<'_> {
    pub(super) fn check_mode(&self, file: &File) -> Result<()> {
        let needs = |what: &str| format!("{what}, so `mode` cannot be \"{}\"", file.mode);
        if file.mode == Mode::Router {
            return Ok(());
        }
        let mut uplinks = file.interface.iter().filter_map(|table| table.uplink.as_ref());
        if let Some(key) = uplinks.find(|key| *key.get_ref()) {
            return Err(self.error(key, needs("an uplink must forward")));
        }
        if let Some(table) = file.gateway.first() {
            return Err(self.error(&table.channel, needs("a gateway must forward")));
        }
        match (file.mode, &file.interface[..], file.follow.first()) {
            (Mode::Host, [_, second, ..], _) => {
                let message = "a host has one interface; for another, run a second afspd";
                Err(self.error(&second.name, message))
            }
            (Mode::Host, [only], _) if only.name.get_ref() == LOCAL => {
                Err(self.error(&only.name, "on a host, this name stands for its own applications"))
            }
            (Mode::Host, _, Some(table)) => {
                Err(self.error(&table.channel, needs("only a router follows entities")))
            }
            _ => Ok(()),
        }
    }
}
