//! The `[[follow]]` tables.

use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::router::{ChannelConfig, PortConfig};
use afsp_proto::{ChannelId, Port};
use interest::{Entities, Filter, Hyperbox, Space, SpaceExt, UNITS};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::file::File;
use super::{ConfigReader, Result};
use crate::follow::{Following, Rule};

/// DIS gives a parked entity 2.4 heartbeats of 60 s.
const TIMEOUT: Duration = Duration::from_secs(150);
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(24);
const LENGTHS: RangeInclusive<f64> = 1e-9..=1e18;
/// The default margin's share of the radius.
const MARGIN: f64 = 0.1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    pub channel: Spanned<String>,
    interface: Spanned<String>,
    radius: Spanned<Value>,
    #[serde(rename = "where")]
    filter: Option<Spanned<String>>,
    timeout: Option<Spanned<Value>>,
    margin: Option<Spanned<Value>>,
}

/// The entry for a channel and port, which is made if there is none.
fn following<'a>(
    follows: &'a mut Vec<Following>,
    (channel, port): (ChannelId, Port),
    space: &Space,
    entities: &Entities,
) -> &'a mut Following {
    let found = follows.iter().position(|other| (other.channel, other.port) == (channel, port));
    let index = found.unwrap_or_else(|| {
        let (space, entities) = (space.clone(), entities.clone());
        follows.push(Following { channel, port, space, entities, rules: Vec::new(), within: None });
        follows.len() - 1
    });
    &mut follows[index]
}

impl ConfigReader<'_> {
    pub(super) fn follows(
        &self,
        file: &File,
        ports: &[PortConfig],
        channels: &[ChannelConfig],
    ) -> Result<Vec<Following>> {
        let mut follows = Vec::new();
        let everything = || Filter::from_iter([Hyperbox::all()]);
        for table in &file.follow {
            let (channel, port) =
                self.channel_and_port(&table.channel, &table.interface, ports, channels)?;
            let space = &channels[channel.0].space;
            let entities = self.entities("`[[follow]]`", &table.channel, space)?;
            let length = |value| self.length(value, entities.is_geocentric);
            let radius = length(&table.radius)?;
            let rule = Rule {
                filter: match &table.filter {
                    Some(text) => self.filter(text, space)?,
                    None => everything(),
                },
                radius,
                margin: table.margin.as_ref().map_or(Ok(radius * MARGIN), length)?,
                timeout: table.timeout.as_ref().map_or(Ok(TIMEOUT), |value| self.timeout(value))?,
            };
            following(&mut follows, (channel, port), space, entities).rules.push(rule);
        }
        for table in &file.reliable {
            let Some(within) = &table.within else { continue };
            let channel = self.channel_of(table, channels)?;
            let space = &channels[channel.0].space;
            let entities = self.entities("`within`", &table.channel, space)?;
            let radius = self.length(within, entities.is_geocentric)?;
            let rule =
                Rule { filter: everything(), radius, margin: radius * MARGIN, timeout: TIMEOUT };
            for port in Port::all().take(if file.link.is_empty() { 0 } else { ports.len() }) {
                following(&mut follows, (channel, port), space, entities).within =
                    Some(rule.clone());
            }
        }
        Ok(follows)
    }

    pub(super) fn entities<'a>(
        &self,
        user: &str,
        channel: &Spanned<String>,
        space: &'a Space,
    ) -> Result<&'a Entities> {
        space.entities().ok_or_else(|| {
            let message = format!(
                "{user} needs to know what an entity is, and this channel's space `{}` has no \
                 [entity] table",
                space.name()
            );
            self.error(channel, message)
        })
    }

    fn length(&self, value: &Spanned<Value>, needs_unit: bool) -> Result<f64> {
        let length = match value.get_ref() {
            Value::String(text) => UNITS.iter().find_map(|(unit, metres)| {
                Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * metres)
            }),
            Value::Integer(number) if !needs_unit => Some(*number as f64),
            Value::Float(number) if !needs_unit => Some(*number),
            _ => None,
        };
        match length {
            Some(length) if LENGTHS.contains(&length) => Ok(length),
            Some(_) => Err(self.error(value, "a length is more than 0: from 1e-9 to 1e18")),
            None => {
                let or = if needs_unit { "" } else { ", or a number in the position's own units" };
                let message = format!("write a length in `m`, `km` or `nmi`, such as \"20km\"{or}");
                Err(self.error(value, message))
            }
        }
    }

    pub(super) fn timeout(&self, value: &Spanned<Value>) -> Result<Duration> {
        let time = value.get_ref().as_str().and_then(|text| humantime::parse_duration(text).ok());
        time.filter(|time| TIMEOUTS.contains(time)).ok_or_else(|| {
            self.error(value, "write a time from \"1s\" to \"24h\", such as \"150s\"")
        })
    }
}
