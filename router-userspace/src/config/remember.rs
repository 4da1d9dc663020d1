//! The channels' `remember` keys.

use std::time::Duration;

use afsp_proto::ChannelId;
use afsp_proto::router::{ChannelConfig, Mode};
use toml::Value;

use super::file::File;
use super::{ConfigReader, Result};

/// DIS gives a parked entity 2.4 heartbeats of 60 s.
const TIMEOUT: Duration = Duration::from_secs(144);

impl ConfigReader<'_> {
    /// The channels that have it, each with the time-out of its entities.
    pub(super) fn remembered(
        &self,
        file: &File,
        channels: &[ChannelConfig],
    ) -> Result<Vec<(ChannelId, Duration)>> {
        let mut remembered = Vec::new();
        for ((number, channel), table) in ChannelId::all().zip(channels).zip(&file.channel) {
            let Some(value) = &table.remember else { continue };
            let timeout = match value.get_ref() {
                Value::Boolean(false) => continue,
                Value::Boolean(true) => TIMEOUT,
                _ => self.timeout(value).map_err(|error| {
                    self.error(value, format!("{}, or `true`", error.message()))
                })?,
            };
            if file.mode != Mode::Router {
                let message =
                    format!("only a router remembers, so `mode` cannot be \"{}\"", file.mode);
                return Err(self.error(value, message));
            }
            self.entities("`remember`", &table.space, &channel.space)?;
            remembered.push((number, timeout));
        }
        Ok(remembered)
    }
}
