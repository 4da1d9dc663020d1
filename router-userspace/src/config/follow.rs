//! The `[[follow]]` tables.

use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::router::{ChannelConfig, PortConfig};
use interest::{Filter, Hyperbox, SpaceExt, UNITS};
use serde::Deserialize;
use toml::{Spanned, Value};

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

impl ConfigReader<'_> {
    pub(super) fn follows(
        &self,
        tables: &[Table],
        ports: &[PortConfig],
        channels: &[ChannelConfig],
    ) -> Result<Vec<Following>> {
        let mut follows: Vec<Following> = Vec::new();
        for table in tables {
            let (channel, port) =
                self.channel_and_port(&table.channel, &table.interface, ports, channels)?;
            let space = &channels[channel.0].space;
            let Some(entities) = space.entities() else {
                let message = format!(
                    "`[[follow]]` needs to know what an entity is, and this channel's space `{}` \
                     has no [entity] table",
                    space.name()
                );
                return Err(self.error(&table.channel, message));
            };
            let length = |value| self.length(value, entities.is_geocentric);
            let radius = length(&table.radius)?;
            let rule = Rule {
                filter: match &table.filter {
                    Some(text) => self.filter(text, space)?,
                    None => Filter::from_iter([Hyperbox::all()]),
                },
                radius,
                margin: table.margin.as_ref().map_or(Ok(radius * MARGIN), length)?,
                timeout: table.timeout.as_ref().map_or(Ok(TIMEOUT), |value| self.timeout(value))?,
            };
            match follows.iter_mut().find(|other| (other.channel, other.port) == (channel, port)) {
                Some(following) => following.rules.push(rule),
                None => follows.push(Following {
                    channel,
                    port,
                    space: space.clone(),
                    entities: entities.clone(),
                    rules: vec![rule],
                }),
            }
        }
        Ok(follows)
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

    fn timeout(&self, value: &Spanned<Value>) -> Result<Duration> {
        let time = value.get_ref().as_str().and_then(|text| humantime::parse_duration(text).ok());
        time.filter(|time| TIMEOUTS.contains(time)).ok_or_else(|| {
            self.error(value, "write a time from \"1s\" to \"24h\", such as \"150s\"")
        })
    }
}
