//! The keys that are about IGMP and MLD.

use afsp_proto::ChannelId;
use afsp_proto::router::ChannelConfig;
use toml::Spanned;

use super::ConfigReader;
use super::file::{self, File};
use crate::dataplane::Plan;
use crate::joins::{PortSettings, Settings};

impl ConfigReader<'_> {
    pub(super) fn joins(file: &File, channels: &[ChannelConfig], plan: &Plan) -> Settings {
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
        let interests = channels.iter().zip(ChannelId::all()).flat_map(|(channel, number)| {
            channel.interests.iter().map(move |(port, _)| (number, *port))
        });
        let follows = plan.follows.iter().filter(|following| !following.rules.is_empty());
        let observers = follows.clone().filter(|it| it.rules.iter().any(|rule| rule.is_around));
        let followed = follows.map(|it| (it.channel, it.port));
        Settings {
            ports: file.interface.iter().map(port).collect(),
            channels: channels.iter().map(|it| (it.name.clone(), it.address)).collect(),
            local_addresses: channels.iter().map(|it| it.local_addresses.clone()).collect(),
            gateways: plan.gateways.clone(),
            watching: interests.clone().chain(observers.map(|it| (it.channel, it.port))).collect(),
            configured: interests.chain(followed.clone()).collect(),
            followed: followed.collect(),
            remembered: plan.remembered.iter().map(|(channel, _)| *channel).collect(),
            mode: file.mode,
        }
    }
}
