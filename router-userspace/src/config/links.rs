//! The `[[link]]` and `[[reliable]]` tables.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroUsize};
use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::router::{ChannelConfig, Mode, PortConfig};
use afsp_proto::{Auth, ChannelId, Port, limits};
use interest::{Diagnostic, DiagnosticExt, Filter, Hyperbox};
use link::transport::Identity;
use router_common::MAX_PORTS;
use router_links::settings::{
    ChannelSettings, Endpoint, LinkSettings, PORT, ReliableClass, Settings,
};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::file::File;
use super::{COST, ConfigReader, Result};

/// Bits a second. Less would not carry the signalling.
const RATES: RangeInclusive<f64> = 32e3..=1e12;
const DEADLINES: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_hours(1);
/// The most boxes of `allow` or of a class, each of which every datagram is tested against.
const MAX_BOXES: usize = 1024;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Link {
    name: Spanned<String>,
    listen: Option<Spanned<String>>,
    connect: Option<Spanned<String>>,
    rate: Option<Spanned<Value>>,
    allow: Option<Spanned<Value>>,
    cost: Option<NonZeroU16>,
    max_boxes: Option<NonZeroUsize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reliable {
    pub channel: Spanned<String>,
    #[serde(rename = "where")]
    filter: Option<Spanned<String>>,
    pub within: Option<Spanned<Value>>,
    deadline: Option<Spanned<Value>>,
}

/// The ports of each link.
pub type LinkPorts = Vec<Vec<Port>>;

impl ConfigReader<'_> {
    /// Adds a port for each link. Those that listen share the ports that are left, for more sites.
    pub(super) fn link_ports(&self, file: &File, ports: &mut Vec<PortConfig>) -> Result<LinkPorts> {
        let listeners = file.link.iter().filter(|table| table.listen.is_some()).count();
        let spare = MAX_PORTS.saturating_sub(ports.len() + file.link.len());
        let mut all = LinkPorts::new();
        for table in &file.link {
            // Room is left for the number of a site.
            let name = self.name(&table.name, limits::NAME - 3)?;
            let sites = 1 + if table.listen.is_some() { spare / listeners } else { 0 };
            let first = ports.len();
            for site in 1..=sites {
                let name = if site == 1 { name.clone() } else { format!("{name}.{site}") };
                if ports.iter().any(|other| other.name == name) {
                    let message = format!("an interface or an earlier link has the name `{name}`");
                    return Err(self.error(&table.name, message));
                } else if ports.len() == MAX_PORTS {
                    let message = format!("a router has at most {MAX_PORTS} interfaces and links");
                    return Err(self.error(&table.name, message));
                }
                let cost = table.cost.map_or(COST, u16::from);
                ports.push(PortConfig { name, cost, max_boxes: table.max_boxes });
            }
            all.push(Port::all().skip(first).take(sites).collect());
        }
        Ok(all)
    }

    pub(super) fn links(
        &self,
        file: &File,
        link_ports: &LinkPorts,
        router: &afsp_proto::router::Config,
    ) -> Result<Option<Settings>> {
        let channels = self.classes(&file.reliable, &router.channels)?;
        let first = file.link.first();
        if first.is_none() && file.distributor.is_none() && !self.is_distributor {
            return Ok(None);
        } else if let Some(first) = first.filter(|_| file.mode != Mode::Router) {
            let message = format!("a link must forward, so `mode` cannot be \"{}\"", file.mode);
            return Err(self.error(&first.name, message));
        }
        let seeds = match &router.auth {
            Auth::Keys(keys) => afsp_proto::link_seeds(keys),
            _ => Vec::new(),
        };
        let identity = match (Identity::new(&seeds), first) {
            (Ok(identity), _) => identity,
            (_, None) => Identity::random().map_err(|error| Diagnostic::new(error.to_string()))?,
            (_, Some(first)) => {
                let message = "a link needs a `key-file` that has a router's key, the same at both \
                               ends; make one with `afspctl keygen > FILE`";
                return Err(self.error(&first.name, message));
            }
        };
        let mut links = Vec::<LinkSettings>::new();
        for (table, ports) in file.link.iter().zip(link_ports) {
            let endpoint = self.endpoint(table)?;
            if links.iter().any(|other| other.endpoint == endpoint) {
                return Err(self.error(&table.name, "an earlier link has the same address"));
            }
            let named = |&port: &Port| (port, router.ports[port.index()].name.as_str().into());
            links.push(LinkSettings {
                endpoint,
                ports: ports.iter().map(named).collect(),
                rate: table.rate.as_ref().map(|rate| self.rate(rate)).transpose()?,
                allow: table
                    .allow
                    .as_ref()
                    .map(|it| self.allow(it, &router.channels))
                    .transpose()?,
            });
        }
        Ok(Some(Settings { name: router.name.clone(), identity, links, members: None, channels }))
    }

    fn endpoint(&self, table: &Link) -> Result<Endpoint> {
        match (&table.listen, &table.connect) {
            (Some(text), None) => self.listen_address(text).map(Endpoint::Listen),
            (None, Some(text)) => self.host_and_port(text).map(Endpoint::Connect),
            _ => Err(self.error(&table.name, "a link has either `listen` or `connect`")),
        }
    }

    pub(super) fn listen_address(&self, text: &Spanned<String>) -> Result<SocketAddr> {
        let advice = || format!("write an IP address and a port, as in \"0.0.0.0:{PORT}\"");
        let address = Endpoint::parse_address(text.get_ref()).filter(|it| it.port() != 0);
        address.ok_or_else(|| self.error(text, advice()))
    }

    pub(super) fn host_and_port(&self, text: &Spanned<String>) -> Result<String> {
        let advice = || format!("write a host and a port, as in \"hub.example.org:{PORT}\"");
        Endpoint::parse_host(text.get_ref()).ok_or_else(|| self.error(text, advice()))
    }

    /// In bytes a second.
    fn rate(&self, value: &Spanned<Value>) -> Result<f64> {
        let text = value.get_ref().as_str().unwrap_or_default().to_ascii_lowercase();
        let text = text.strip_suffix("/s").unwrap_or(&text);
        let units = [("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9)];
        let bits = units.iter().find_map(|(unit, bits)| {
            Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * bits)
        });
        bits.filter(|bits| RATES.contains(bits)).map(|bits| bits / 8.0).ok_or_else(|| {
            self.error(value, "write a rate from \"32kbit\" to \"1000Gbit\", such as \"2Mbit\"")
        })
    }

    /// One filter for every channel, or a table of those that may leave at all.
    fn allow(
        &self,
        value: &Spanned<Value>,
        channels: &[ChannelConfig],
    ) -> Result<Vec<Vec<Hyperbox>>> {
        let spanned = |text: &str| Spanned::new(value.span(), text.to_owned());
        let parse = |text: &Value, channel: &ChannelConfig| {
            let advice = "write a filter, or a table of filters by channel name";
            let text = spanned(text.as_str().ok_or_else(|| self.error(value, advice))?);
            let boxes = self.exclusion(&text, &channel.space)?;
            self.check_boxes(value, &boxes).map(|()| boxes)
        };
        let Value::Table(table) = value.get_ref() else {
            return channels.iter().map(|channel| parse(value.get_ref(), channel)).collect();
        };
        let mut boxes = BTreeMap::new();
        for (name, text) in table {
            let number =
                self.find("channel", &spanned(name), channels.iter().map(|it| &it.name))?;
            boxes.insert(number, parse(text, &channels[number])?);
        }
        Ok((0..channels.len()).map(|number| boxes.remove(&number).unwrap_or_default()).collect())
    }

    fn check_boxes<T>(&self, value: &Spanned<T>, boxes: &[Hyperbox]) -> Result<()> {
        let message = || format!("this makes {} boxes, and may make {MAX_BOXES}", boxes.len());
        (boxes.len() <= MAX_BOXES).then_some(()).ok_or_else(|| self.error(value, message()))
    }

    pub(super) fn channel_of(
        &self,
        table: &Reliable,
        channels: &[ChannelConfig],
    ) -> Result<ChannelId> {
        self.find("channel", &table.channel, channels.iter().map(|it| &it.name)).map(ChannelId)
    }

    fn classes(
        &self,
        tables: &[Reliable],
        channels: &[ChannelConfig],
    ) -> Result<Vec<ChannelSettings>> {
        if let Some(table) = tables.get(link::MAX_CLASSES) {
            let message =
                format!("a router has at most {} `[[reliable]]` tables", link::MAX_CLASSES);
            return Err(self.error(&table.channel, message));
        }
        let unclassed = |it: &ChannelConfig| ChannelSettings {
            address: it.address,
            space: it.space.clone(),
            classes: Vec::new(),
        };
        let mut all = Vec::from_iter(channels.iter().map(unclassed));
        for (table, number) in tables.iter().zip(0..) {
            let ChannelSettings { space, classes, .. } =
                &mut all[self.channel_of(table, channels)?.0];
            let filter = match (&table.filter, &table.within) {
                (_, Some(within)) if classes.iter().any(|class| class.has_nearby) => {
                    return Err(self.error(within, "an earlier table of this channel has `within`"));
                }
                (Some(text), _) => {
                    let filter = self.filter(text, space)?;
                    self.check_boxes(text, filter.boxes()).map(|()| filter)?
                }
                (None, Some(_)) => Filter::default(),
                (None, None) => {
                    return Err(self
                        .error(&table.channel, "say what is reliable, with `where` or `within`"));
                }
            };
            let deadline = |value: &Spanned<Value>| {
                let time =
                    value.get_ref().as_str().and_then(|it| humantime::parse_duration(it).ok());
                time.filter(|time| DEADLINES.contains(time)).ok_or_else(|| {
                    self.error(value, "write a time from \"1ms\" to \"1h\", such as \"300ms\"")
                })
            };
            let deadline = table.deadline.as_ref().map(deadline).transpose()?;
            classes.push(ReliableClass {
                number,
                filter,
                has_nearby: table.within.is_some(),
                deadline,
            });
        }
        Ok(all)
    }
}
