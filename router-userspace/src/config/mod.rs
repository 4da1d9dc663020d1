//! The daemon's config: read, checked, and with every file that it names loaded.

mod address;
mod distributor;
mod file;
mod filters;
mod follow;
mod gateway;
mod joins;
mod links;
mod local_addresses;
mod mode;
mod remember;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use afsp_proto::router::{self, ChannelConfig, Mode, PortConfig};
use afsp_proto::{Auth, ChannelId, Keys, Port, limits};
use interest::{Cost, Diagnostic, DiagnosticExt, Space, SpaceExt, suggest, text};
use router_common::{MAX_CHANNELS, MAX_PORTS};
use toml::Spanned;

pub use self::address::{PAGE, parse_channel, parse_page};
use self::file::File;
use crate::{captures, dataplane};

/// Where the control socket is unless the config says otherwise.
pub const RUN_DIR: &str = "/run/afspd";
const MAX_BOXES: NonZeroUsize = NonZeroUsize::new(2_000_000).unwrap();
const PRIORITY: u8 = 100;
const COST: u16 = 10;

type Result<T> = std::result::Result<T, Diagnostic>;

pub struct Config {
    pub run_dir: PathBuf,
    pub key_file: Option<PathBuf>,
    /// Where the live page is served.
    pub page: Option<SocketAddr>,
    /// Where the metrics alone are.
    pub metrics: Option<SocketAddr>,
    /// The text of the config and of its spaces, and the boxes that come from shape files.
    pub sources: Vec<String>,
    /// Where a filter may not do what its author meant.
    pub warnings: Vec<Diagnostic>,
    /// One for each interface.
    pub paths: Vec<dataplane::Path>,
    pub plan: dataplane::Plan,
    pub joins: crate::joins::Settings,
    /// `None` if there is no link and no distributor.
    pub links: Option<Arc<router_links::settings::Settings>>,
    pub router: router::Config,
    pub distributor: Option<::distributor::Config>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_as(path, false)
    }

    /// Reads a config for `afspctl distributor`. It has a distributor, whose router is `router`.
    pub fn load_distributor(path: &Path) -> Result<Self> {
        Self::load_as(path, true)
    }

    fn load_as(path: &Path, is_distributor: bool) -> Result<Self> {
        let text = text::read(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let reader =
            ConfigReader { text: &text, folder, is_distributor, notes: RefCell::default() };
        let mut config = reader.config().map_err(|error| error.within(path.display()))?;
        let filters::Notes { warnings, shapes } = reader.notes.take();
        config.sources.extend(shapes);
        config.warnings.extend(warnings.into_iter().map(|it| it.within(path.display())));
        Ok(config)
    }
}

/// A router's name unless it is given one.
pub fn host_name() -> String {
    let name = nix::unistd::gethostname().unwrap_or_default();
    let name = name.to_string_lossy();
    name[..name.floor_char_boundary(limits::NAME)].to_owned()
}

struct ConfigReader<'a> {
    text: &'a str,
    /// Relative paths start here.
    folder: &'a Path,
    /// Whether the config is for `afspctl distributor`.
    is_distributor: bool,
    notes: RefCell<filters::Notes>,
}

impl ConfigReader<'_> {
    fn error<T>(&self, value: &Spanned<T>, message: impl Into<String>) -> Diagnostic {
        Diagnostic::at(self.text, value.span(), message)
    }

    fn config(&self) -> Result<Config> {
        let file: File =
            toml::from_str(self.text).map_err(|error| Diagnostic::from_toml(self.text, &error))?;
        let key_file = file.key_file.as_ref().map(|path| self.folder.join(path.get_ref()));
        let auth = match (&key_file, &file.auth) {
            (Some(path), None) => Auth::Keys(Keys::load(path)?),
            (None, Some(_)) => Auth::None,
            (Some(_), Some(auth)) => {
                return Err(self.error(auth, "remove either this or `key-file`"));
            }
            (None, None) => {
                return Err(Diagnostic::new(
                    "say how neighbours are authenticated. Make a key with `afspctl keygen > FILE` and set \
                     `key-file = \"FILE\"`, or on a network that you trust set `auth = \"none\"`",
                ));
            }
        };
        let has_other_ports = !file.link.is_empty() || file.distributor.is_some();
        let mut ports = if self.is_distributor || file.interface.is_empty() && has_other_ports {
            Vec::new()
        } else {
            self.ports(&file.interface)?
        };
        self.check_mode(&file)?;
        let is_host = file.mode == Mode::Host;
        let local = || PortConfig { name: mode::LOCAL.into(), cost: COST, max_boxes: None };
        ports.extend(is_host.then(local));
        self.distributor_port(&file, &mut ports)?;
        let link_ports = self.link_ports(&file, &mut ports)?;
        let mut channels = self.channels(&file)?;
        self.add_local_addresses(&file, &mut channels)?;
        for interest in &file.interest {
            let (number, port) =
                self.channel_and_port(&interest.channel, &interest.interface, &ports, &channels)?;
            let filter = self.filter(&interest.filter, &channels[number.0].space)?;
            let sites =
                link_ports.iter().find(|sites| sites[0] == port).map_or(vec![port], Vec::clone);
            channels[number.0].interests.extend(sites.into_iter().map(|it| (it, filter.clone())));
        }
        let plan = |(channel, table): (&ChannelConfig, &file::Channel)| dataplane::ChannelPlan {
            address: channel.address,
            space: channel.space.clone(),
            forward_ttl_1: table.forward_ttl_1,
            local_addresses: channel.local_addresses.clone(),
        };
        let [page, metrics] = [&file.page, &file.metrics]
            .map(|key| key.as_ref().map_or(Ok(None), |it| self.listener(it)));
        let (page, metrics) = (page?, metrics?);
        let interfaces = &ports[..file.interface.len()];
        let is_uplink = |(_, table): &(Port, &file::Interface)| {
            table.uplink.as_ref().is_some_and(|key| *key.get_ref())
        };
        let plan = dataplane::Plan {
            channels: channels.iter().zip(&file.channel).map(plan).collect(),
            follows: self.follows(&file, (&ports, interfaces.len()), &channels)?,
            remembered: self.remembered(&file, &channels)?,
            uplinks: Port::all().zip(&file.interface).filter(is_uplink).map(|it| it.0).collect(),
            mode: file.mode,
            gateways: self.gateways(&file.gateway, interfaces, &channels)?,
        };
        let joins = Self::joins(&file, &channels, &plan);

        let router = router::Config {
            name: file
                .name
                .as_ref()
                .map(|name| self.name(name, limits::NAME))
                .transpose()?
                .unwrap_or_else(host_name),
            qualifier: file
                .qualifier
                .as_ref()
                .map(|text| self.name(text, limits::NAME))
                .transpose()?
                .unwrap_or_default(),
            priority: file.priority.unwrap_or(if is_host { 0 } else { PRIORITY }),
            mode: file.mode,
            max_boxes: file.max_boxes.unwrap_or(MAX_BOXES),
            auth,
            ports,
            channels,
        };
        let links = self.links(&file, &link_ports, &router)?;
        let (links, distributor) = self.distributor(&file, &router, links)?;
        let spaces = plan.channels.iter().map(|channel| channel.space.text());
        let run_dir = file.run_dir.map_or(RUN_DIR.into(), |path| self.folder.join(path));
        Ok(Config {
            run_dir,
            key_file,
            page,
            metrics,
            sources: [self.text].into_iter().chain(spaces).map(String::from).collect(),
            warnings: Vec::new(),
            paths: file.interface.iter().map(|table| table.path).collect(),
            plan,
            joins,
            links,
            router,
            distributor,
        })
    }

    fn listener(&self, value: &Spanned<toml::Value>) -> Result<Option<SocketAddr>> {
        let address = match value.get_ref() {
            toml::Value::Boolean(false) => return Ok(None),
            toml::Value::Boolean(true) => PAGE,
            other => other.as_str().unwrap_or_default(),
        };
        let advise = |advice| self.error(value, format!("{advice}, or `true`"));
        parse_page(address).map(Some).map_err(advise)
    }

    fn ports(&self, tables: &[file::Interface]) -> Result<Vec<PortConfig>> {
        self.check_list("interface", tables.iter().map(|table| &table.name).collect(), MAX_PORTS)?;
        let port = |table: &file::Interface| {
            let name = self.name(&table.name, limits::NAME)?;
            if name.contains(|c: char| c.is_whitespace() || c == '/' || c == ':') {
                let message = "no interface has a space, `/` or `:` in its name; see `ip link`";
                return Err(self.error(&table.name, message));
            }
            Ok(PortConfig {
                name,
                cost: table.cost.map_or(COST, u16::from),
                max_boxes: table.max_boxes,
            })
        };
        tables.iter().map(port).collect()
    }

    fn channels(&self, file: &File) -> Result<Vec<ChannelConfig>> {
        let tables = &file.channel;
        self.check_list("channel", tables.iter().map(|table| &table.name).collect(), MAX_CHANNELS)?;
        let mut channels: Vec<ChannelConfig> = Vec::new();
        for table in tables {
            let address = parse_channel(table.address.get_ref())
                .map_err(|message| self.error(&table.address, message))?;
            if let Some(other) = channels.iter().find(|other| other.address == address) {
                return Err(self.error(
                    &table.address,
                    format!("the channel `{}` has this address too", other.name),
                ));
            }
            let space =
                Space::load_in(self.folder, table.space.get_ref()).map_err(|error| match error
                    .has_origin()
                {
                    true => error,
                    false => self.error(&table.space, error.message()),
                })?;
            let space = self.opted_in(file, table, space)?;
            let cost = table.traffic.as_ref().map_or(Ok(Cost::Volume), |path| {
                captures::traffic(&self.folder.join(path.get_ref()), &space)
                    .map_err(|error| self.error(path, format!("{error:#}")))
            })?;
            let name = self.name(&table.name, limits::NAME)?;
            channels.push(ChannelConfig {
                name,
                address,
                space,
                cost,
                interests: Vec::new(),
                marking: table.marking,
                local_addresses: Default::default(),
            });
        }
        Ok(channels)
    }

    fn check_list(&self, table: &str, names: Vec<&Spanned<String>>, limit: usize) -> Result<()> {
        if let Some(name) = names.get(limit) {
            return Err(self.error(name, format!("a router has at most {limit} {table}s")));
        }
        match names.iter().enumerate().find(|&(n, name)| names[..n].contains(name)) {
            Some((_, name)) => Err(self.error(name, format!("an earlier {table} has this name"))),
            None if names.is_empty() => {
                Err(Diagnostic::new(format!("there is no `[[{table}]]`, so nothing to forward")))
            }
            None => Ok(()),
        }
    }

    fn name(&self, name: &Spanned<String>, limit: usize) -> Result<String> {
        let text = name.get_ref();
        if text.is_empty()
            || text.len() > limit
            || text.trim() != text
            || text.contains(char::is_control)
        {
            return Err(self.error(name, format!("write 1 to {limit} bytes, with no control characters and no space at either end")));
        }
        Ok(text.clone())
    }

    /// The channel and port that a table is about.
    fn channel_and_port(
        &self,
        channel: &Spanned<String>,
        interface: &Spanned<String>,
        ports: &[PortConfig],
        channels: &[ChannelConfig],
    ) -> Result<(ChannelId, Port)> {
        let port = self.find("interface", interface, ports.iter().map(|port| &port.name))?;
        let number = self.find("channel", channel, channels.iter().map(|channel| &channel.name))?;
        Ok((ChannelId(number), Port(port as u8)))
    }

    fn find<'a>(
        &self,
        table: &str,
        name: &Spanned<String>,
        known: impl Iterator<Item = &'a String> + Clone,
    ) -> Result<usize> {
        known.clone().position(|known| known == name.get_ref()).ok_or_else(|| {
            self.error(
                name,
                format!(
                    "no `[[{table}]]` has this name{}",
                    suggest(name.get_ref(), known.map(String::as_str))
                ),
            )
        })
    }
}
