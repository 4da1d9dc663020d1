//! A distributor's settings.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use afsp_proto::host::Channel;
use afsp_proto::router::{self, ChannelConfig, Mode, PortConfig};
use afsp_proto::{Auth, Port, link_seeds};
use interest::{Cost, Space, SpaceExt};
use link::transport::Identity;
use router_links::Side;
use router_links::settings::{ChannelSettings, Endpoint, LinkSettings, Settings};

const COST: u16 = 10;
/// Below afspd's default, so that a tree has its root in a router that forwards in the kernel.
const PRIORITY: u8 = 50;
const MAX_BOXES: NonZeroUsize = NonZeroUsize::new(2_000_000).unwrap();

/// What a distributor is started with.
#[derive(Clone)]
pub struct Config {
    /// Its first port is [`members_port`], and the others are those of `links`.
    pub router: router::Config,
    /// Its links, and where it listens for members unless those are handed to it.
    pub links: Arc<Settings>,
    /// Where members connect.
    pub listen: SocketAddr,
    /// What others are told to connect to. The default is this machine's addresses.
    pub contact: Option<String>,
}

/// The port that all members are on.
pub fn members_port() -> PortConfig {
    port("members".into())
}

fn port(name: String) -> PortConfig {
    PortConfig { name, cost: COST, max_boxes: None }
}

fn invalid(error: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, error.to_string())
}

impl Config {
    /// One for a single channel. It connects to each of `links`, and if it has a router's key, takes
    /// links where it takes members.
    pub fn new(
        (name, qualifier): (String, String),
        auth: Auth,
        Channel { address, space }: Channel,
        listen: SocketAddr,
        links: &[String],
    ) -> io::Result<Self> {
        let seeds = if let Auth::Keys(keys) = &auth { link_seeds(keys) } else { Vec::new() };
        if seeds.is_empty() && !links.is_empty() {
            return Err(invalid("a link needs a router's key, the same at both ends"));
        }
        let mut ports = vec![members_port()];
        let mut add = |endpoint, names: &mut dyn Iterator<Item = String>| {
            let numbered = Port::all().take(router_common::MAX_PORTS).skip(ports.len()).zip(names);
            let own = Vec::from_iter(numbered.map(|(port, name)| (port, Arc::<str>::from(name))));
            ports.extend(own.iter().map(|(_, name)| port(name.to_string())));
            LinkSettings { endpoint, ports: own, rate: None, allow: None }
        };
        let mut all = Vec::<LinkSettings>::new();
        for (text, number) in links.iter().zip(1..) {
            let host = Endpoint::parse_host(text).map(Endpoint::Connect);
            let host = host.ok_or_else(|| invalid(format!("{text:?} is no host and port")))?;
            if all.iter().all(|other| other.endpoint != host) {
                all.push(add(host, &mut [format!("link{number}")].into_iter()));
            }
        }
        if !seeds.is_empty() {
            let name = |site| if site == 1 { "sites".into() } else { format!("sites.{site}") };
            all.push(add(Endpoint::Listen(listen), &mut (1..).map(name)));
        }
        if all.iter().any(|link| link.ports.is_empty()) {
            return Err(invalid("a distributor makes at most 62 links"));
        }
        let identity = Identity::new(&seeds).or_else(|_| Identity::random()).map_err(invalid)?;
        let channels = vec![ChannelSettings { address, space: space.clone(), classes: Vec::new() }];
        let links =
            Settings { name: name.clone(), identity, links: all, members: Some(listen), channels };
        let channels = vec![channel(address.to_string(), address, space)];
        let router = router(name, qualifier, auth, ports, channels);
        Ok(Self { router, links: links.into(), listen, contact: None })
    }

    /// One in the process of the router `host`, whose links hand it the members at `listen`. Its
    /// only link is to that router.
    pub fn within(
        host: &router::Config,
        links: &Settings,
        listen: SocketAddr,
        contact: Option<String>,
    ) -> io::Result<Self> {
        const SUFFIX: &str = "-distributor";
        let kept = host.name.floor_char_boundary(afsp_proto::limits::NAME - SUFFIX.len());
        let name = format!("{}{SUFFIX}", &host.name[..kept]);
        // A distributor keeps no providers, so it must not say that it inherits.
        let plain = |it: &ChannelConfig| {
            let space = Space::parse(it.space.text()).map_err(invalid)?;
            Ok(channel(it.name.clone(), it.address, space))
        };
        let channels = host.channels.iter().map(plain).collect::<io::Result<_>>()?;
        let link = LinkSettings {
            endpoint: Endpoint::InProcess(Side::Client),
            ports: vec![(Port(1), "router".into())],
            rate: None,
            allow: None,
        };
        let links = Settings {
            name: name.clone(),
            identity: links.identity.clone(),
            links: vec![link],
            members: None,
            channels: links.channels.clone(),
        };
        let ports = vec![members_port(), port("router".into())];
        let router = router(name, host.qualifier.clone(), host.auth.clone(), ports, channels);
        Ok(Self { router, links: links.into(), listen, contact })
    }

    /// Whether a distributor that runs with this can go over to `new` and keep its members.
    pub fn can_become(&self, new: &Self) -> bool {
        fn fixed(Config { router, listen, contact, .. }: &Config) -> impl PartialEq {
            let channels = router.channels.iter().map(|it| (&it.name, it.address, it.space.text()));
            let ports = router.ports.iter().map(|it| (&it.name, it.cost, it.max_boxes));
            let about = (&router.name, &router.qualifier, router.priority, router.max_boxes);
            (about, listen, contact, Vec::from_iter(channels), Vec::from_iter(ports))
        }
        fixed(self) == fixed(new)
    }
}

fn channel(name: String, address: SocketAddr, space: Space) -> ChannelConfig {
    let (interests, local_addresses) = Default::default();
    ChannelConfig {
        name,
        address,
        space,
        cost: Cost::Volume,
        interests,
        marking: false,
        local_addresses,
    }
}

fn router(
    name: String,
    qualifier: String,
    auth: Auth,
    ports: Vec<PortConfig>,
    channels: Vec<ChannelConfig>,
) -> router::Config {
    let (priority, max_boxes, mode) = (PRIORITY, MAX_BOXES, Mode::Router);
    router::Config { name, qualifier, priority, max_boxes, mode, auth, ports, channels }
}
