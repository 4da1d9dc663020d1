//! The `[[follow]]` tables.

use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::router::{ChannelConfig, Mode, PortConfig};
use afsp_proto::{ChannelId, Port};
use interest::{Entities, Space, SpaceExt};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::file::{self, File};
use super::{ConfigReader, Result};
use crate::follow::{ENGAGEMENT, Following, LENGTHS, Rule};

const TIMEOUTS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(24);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Table {
    pub channel: Spanned<String>,
    interface: Spanned<String>,
    radius: Spanned<Value>,
    #[serde(rename = "where")]
    filter: Option<Spanned<String>>,
    timeout: Option<Spanned<Value>>,
    margin: Option<Spanned<Value>>,
    only: Option<Spanned<String>>,
    around: Option<Spanned<String>>,
    engagement: Option<Spanned<Value>>,
    emission_radius: Option<Spanned<Value>>,
    #[serde(default)]
    radios: bool,
    #[serde(default)]
    departures: bool,
}

impl Table {
    /// A key of it that works only on a channel that inherits.
    fn needs_inheritance(&self) -> Option<&str> {
        let keys = [
            (self.radios, "radios"),
            (self.departures, "departures"),
            (self.emission_radius.is_some(), "emission-radius"),
        ];
        keys.into_iter().find_map(|(is_set, key)| is_set.then_some(key))
    }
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
        follows.push(Following::new(channel, port, space, entities));
        follows.len() - 1
    });
    &mut follows[index]
}

impl ConfigReader<'_> {
    /// A channel's space as the router is to read it.
    pub(super) fn opted_in(
        &self,
        file: &File,
        channel: &file::Channel,
        space: Space,
    ) -> Result<Space> {
        let tables = file.follow.iter().filter(|table| table.channel == channel.name);
        let need =
            tables.filter_map(|it| Some((it.channel.span(), it.needs_inheritance()?))).next();
        let (place, key) = match (&channel.inherit, need) {
            (Some(inherit), _) if *inherit.get_ref() => (inherit.span(), "inherit"),
            (Some(inherit), Some((_, key))) => {
                return Err(
                    self.error(inherit, format!("`{key}` in `[[follow]]` needs `inherit = true`"))
                );
            }
            (None, Some(need)) => need,
            _ => return Ok(space),
        };
        let refuse = |why: String| self.error(&Spanned::new(place, ()), format!("`{key}` {why}"));
        match space.inheriting() {
            _ if file.mode != Mode::Router => {
                Err(refuse(format!("does not work in {} mode", file.mode)))
            }
            None => {
                Err(refuse(format!("needs an [[inheritance]] in the space `{}`", space.name())))
            }
            Some(space) => Ok(space),
        }
    }

    /// `ports` are the `interfaces`, and then those of links.
    pub(super) fn follows(
        &self,
        file: &File,
        (ports, interfaces): (&[PortConfig], usize),
        channels: &[ChannelConfig],
    ) -> Result<Vec<Following>> {
        let (mut follows, all_ports, ports) = (Vec::new(), ports.len(), &ports[..interfaces]);
        for table in &file.follow {
            let (channel, port) =
                self.channel_and_port(&table.channel, &table.interface, ports, channels)?;
            let space = &channels[channel.0].space;
            let entities = self.entities("`[[follow]]`", &table.channel, space)?;
            if table.radios && entities.radios.is_none() {
                let message =
                    format!("`radios` needs `radios` in [entity] of the space `{}`", space.name());
                return Err(self.error(&table.channel, message));
            }
            let engagement = match &table.engagement {
                Some(value) if *value.get_ref() == Value::Boolean(false) => None,
                Some(value) if *value.get_ref() != Value::Boolean(true) => {
                    Some(self.timeout(value)?)
                }
                _ => Some(ENGAGEMENT),
            };
            let following = following(&mut follows, (channel, port), space, entities);
            following.rules.push(self.rule(table, space, entities)?);
            following.engagement = following.engagement.max(engagement);
            following.radios |= table.radios;
            following.departures |= table.departures;
        }
        // An engagement, and an entity that is observed, may begin behind any port.
        for site in follows.clone() {
            let has_targets = site.engagement.is_some() && !site.entities.target.is_empty();
            let observed = Vec::from_iter(site.rules.iter().filter(|rule| rule.is_around));
            for port in
                Port::all().take(if has_targets || !observed.is_empty() { all_ports } else { 0 })
            {
                let other =
                    following(&mut follows, (site.channel, port), &site.space, &site.entities);
                other.samples_targets |= has_targets;
                other.observed.extend(observed.iter().copied().cloned());
            }
        }
        for table in &file.reliable {
            let Some(within) = &table.within else { continue };
            let channel = self.channel_of(table, channels)?;
            let space = &channels[channel.0].space;
            let entities = self.entities("`within`", &table.channel, space)?;
            let radius = self.length(within, entities.is_geocentric)?;
            let rule = Rule::new(radius, entities);
            for port in Port::all().take(if file.link.is_empty() { 0 } else { ports.len() }) {
                following(&mut follows, (channel, port), space, entities).within =
                    Some(rule.clone());
            }
        }
        Ok(follows)
    }

    fn rule(&self, table: &Table, space: &Space, entities: &Entities) -> Result<Rule> {
        let length = |value| self.length(value, entities.is_geocentric);
        let usual = Rule::new(length(&table.radius)?, entities);
        let filter = |text| self.filter(text, space);
        if let (Some(_), Some(around)) = (&table.filter, &table.around) {
            return Err(self
                .error(around, "give `where` for the site's own entities or `around`, not both"));
        }
        Ok(Rule {
            filter: table
                .filter
                .as_ref()
                .or(table.around.as_ref())
                .map_or(Ok(usual.filter), filter)?,
            margin: table.margin.as_ref().map_or(Ok(usual.margin), length)?,
            timeout: table.timeout.as_ref().map_or(Ok(usual.timeout), |it| self.timeout(it))?,
            only: table.only.as_ref().map_or(Ok(usual.only), filter)?,
            emission_radius: table
                .emission_radius
                .as_ref()
                .map_or(Ok(usual.emission_radius), length)?,
            is_around: table.around.is_some(),
            radius: usual.radius,
        })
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
            Value::String(text) => interest::metres(text),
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
