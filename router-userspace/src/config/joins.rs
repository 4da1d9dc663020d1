//! The keys that are about IGMP and MLD.

use afsp::router::ChannelConfig;
use toml::Spanned;

use super::file::{self, File};
use super::{Reader, Result};
use crate::dataplane::Plan;
use crate::joins::{PortSettings, Settings};

impl Reader<'_> {
    pub(super) fn joins(
        &self,
        file: &File,
        channels: &[ChannelConfig],
        plan: &Plan,
    ) -> Result<Settings> {
        if file.filter_only {
            self.refuse_forwarding(file)?;
        }
        let port = |table: &file::Interface| {
            let or = |key: &Option<Spanned<bool>>, usual| {
                key.as_ref().map_or(usual, |key| *key.get_ref())
            };
            let uplink = or(&table.uplink, false);
            PortSettings {
                name: table.name.get_ref().clone(),
                trusted: or(&table.trust_joins, file.key_file.is_none()),
                queries: or(&table.querier, !uplink),
                uplink,
            }
        };
        let interests = channels.iter().zip(0..).flat_map(|(channel, number)| {
            channel.interests.iter().map(move |(port, _)| (number, *port))
        });
        Ok(Settings {
            ports: file.interface.iter().map(port).collect(),
            channels: channels.iter().map(|it| (it.name.clone(), it.address.ip())).collect(),
            gateways: plan.gateways.clone(),
            spoken_for: interests
                .chain(plan.follows.iter().map(|it| (it.channel, it.port)))
                .collect(),
            filter_only: file.filter_only,
        })
    }

    /// Refuses what only a router that forwards can do.
    fn refuse_forwarding(&self, file: &File) -> Result<()> {
        let mut keys = file.interface.iter().filter_map(|table| table.uplink.as_ref());
        if let Some(key) = keys.find(|key| *key.get_ref()) {
            let message = "an uplink must forward, so it cannot be `filter-only`";
            return Err(self.error(key, message));
        }
        file.gateway.first().map_or(Ok(()), |table| {
            Err(self.error(&table.channel, "a gateway must forward, so it cannot be `filter-only`"))
        })
    }
}
