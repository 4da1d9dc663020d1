//! A network of links, routers and hosts.

mod actions;
mod clock;
mod content;
mod members;
mod plane;
mod reports;
mod traffic;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use afsp_proto::host::Host;
use afsp_proto::router::{ChannelConfig, Config, Mode, Notice, PortConfig, Router};
use afsp_proto::{ALL_ROUTERS, Auth, NodeId, Port, Rejection};
use interest::Cost;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use self::clock::Agenda;
pub use self::clock::Datagram;
pub use self::content::*;
pub use self::members::DataFaults;
use self::members::MemberBox;
pub use self::plane::Plane;
pub use self::traffic::{Segment, Sender};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Long enough for a silent host to be given up, and for all that follows from that.
pub const TIME_OUTS: Duration = ms(9500);

pub struct World {
    pub rng: ChaCha8Rng,
    pub now: Instant,
    pub links: Vec<Link>,
    pub nics: Vec<Nic>,
    pub routers: Vec<RouterBox>,
    pub hosts: Vec<HostBox>,
    /// What new routers and hosts are given.
    pub auth: Auth,
    /// The longest that a node takes to act on its input, and a data plane on an update.
    pub lag: Duration,
    pub install_lag: Duration,
    /// How long a job takes.
    pub job_lag: Range<Duration>,
    pub data_faults: DataFaults,
    /// If set, it gets every datagram that is sent.
    pub tap: Option<Vec<Datagram>>,
    pub rejections: BTreeSet<(Node, Rejection)>,
    agenda: Agenda,
}

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Node {
    Router(usize),
    Host(usize),
}

/// A cable or a LAN. Its faults touch only the signalling: see [`DataFaults`].
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub nics: Vec<usize>,
    pub delay: Duration,
    /// The most that is added to the delay, which reorders.
    pub jitter: Duration,
    pub loss: f64,
    pub duplication: f64,
    pub corruption: f64,
}

#[derive(Clone, Debug)]
pub struct Nic {
    pub node: Node,
    pub port: Port,
    pub link: usize,
    pub address: SocketAddr,
    pub mac: [u8; 6],
    pub carrier: bool,
    /// Only interfaces on the same side of a link hear each other.
    pub side: u8,
    /// Whether a firewall drops the signalling that arrives. Data passes.
    pub is_firewalled: bool,
    pub has_address: bool,
}

pub struct RouterBox {
    pub config: Config,
    pub nics: Vec<usize>,
    pub running: Option<Router>,
    pub planes: Vec<Plane>,
    /// The data planes of a run that has yet to take over.
    pub standby: Option<Vec<Plane>>,
    /// Its node id, and how often it has restarted as that.
    pub run: (NodeId, u32),
    pub notices: Vec<Notice>,
}

pub struct HostBox {
    pub auth: Auth,
    pub nic: usize,
    pub node: NodeId,
    pub running: Option<Host>,
    pub member: Option<MemberBox>,
    pub channel: u8,
    pub wish: Wish,
    pub supply: Vec<Region>,
}

pub fn channel_config(number: u8) -> ChannelConfig {
    let (name, address) = (format!("c{number}"), group(number));
    ChannelConfig {
        name,
        address,
        space: space(),
        cost: Cost::Volume,
        interests: Vec::new(),
        marking: false,
        local_addresses: Default::default(),
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
            now: Instant::now(),
            links: Vec::new(),
            nics: Vec::new(),
            routers: Vec::new(),
            hosts: Vec::new(),
            auth: Auth::None,
            lag: Duration::ZERO,
            install_lag: ms(2),
            job_lag: ms(0)..ms(0),
            data_faults: DataFaults::default(),
            tap: None,
            rejections: BTreeSet::new(),
            agenda: Agenda::default(),
        }
    }

    /// Routers in a row, not yet started. Router n has its LAN, link n, on port 0. Link
    /// `routers + n` joins it to the next.
    pub fn chain(routers: usize) -> Self {
        let mut world = Self::new(0);
        for _ in 0..routers {
            let router = world.add_router();
            world.add_link(&[router]);
        }
        (1..routers).for_each(|n| _ = world.add_link(&[n - 1, n]));
        world
    }

    /// Gives every router these keys, whether it is running or not.
    pub fn set_router_keys(&mut self, auth: &Auth) {
        for router in 0..self.routers.len() {
            self.routers[router].config.auth = auth.clone();
            if self.is_running(Node::Router(router)) {
                self.router(router).set_auth(auth.clone()).unwrap();
            }
        }
    }

    /// A router that carries channel 0.
    pub fn add_router(&mut self) -> usize {
        let config = Config {
            name: format!("r{}", self.routers.len()),
            qualifier: String::new(),
            priority: 0,
            mode: Mode::Router,
            max_boxes: NonZeroUsize::MAX,
            auth: self.auth.clone(),
            ports: Vec::new(),
            channels: vec![channel_config(0)],
        };
        let (nics, planes, notices) = Default::default();
        self.routers.push(RouterBox {
            config,
            nics,
            running: None,
            planes,
            standby: None,
            run: (NodeId(0), 0),
            notices,
        });
        self.routers.len() - 1
    }

    pub fn add_link(&mut self, routers: &[usize]) -> usize {
        let link = self.links.len();
        self.links.push(Link { delay: ms(1), ..Link::default() });
        for &router in routers {
            let port = Port(self.routers[router].nics.len() as u8);
            let nic = self.add_nic(Node::Router(router), port, link);
            let RouterBox { config, nics, .. } = &mut self.routers[router];
            config.ports.push(PortConfig { name: format!("l{link}"), cost: 1, max_boxes: None });
            nics.push(nic);
        }
        link
    }

    /// A host that is running, and uses channel 0.
    pub fn add_host(&mut self, link: usize) -> usize {
        let host = self.hosts.len();
        let nic = self.add_nic(Node::Host(host), Port(0), link);
        let (auth, (wish, supply)) = (self.auth.clone(), Default::default());
        self.hosts.push(HostBox {
            auth,
            nic,
            node: NodeId(0),
            running: None,
            member: None,
            channel: 0,
            wish,
            supply,
        });
        self.start(Node::Host(host));
        host
    }

    pub fn add_subscriber(&mut self, link: usize, wish: impl Into<Wish>) -> usize {
        let host = self.add_host(link);
        self.subscribe(host, wish);
        host
    }

    pub fn add_keyed_subscriber(
        &mut self,
        link: usize,
        auth: Auth,
        wish: impl Into<Wish>,
    ) -> usize {
        let usual = std::mem::replace(&mut self.auth, auth);
        let host = self.add_subscriber(link, wish);
        self.auth = usual;
        host
    }

    fn add_nic(&mut self, node: Node, port: Port, link: usize) -> usize {
        let nic = self.nics.len();
        let [high, low] = (nic as u16).to_be_bytes();
        let (address, mac) =
            (([10, 0, high, low], ALL_ROUTERS.port()).into(), [2, 0, 0, 0, high, low]);
        self.nics.push(Nic {
            node,
            port,
            link,
            address,
            mac,
            carrier: true,
            side: 0,
            is_firewalled: false,
            has_address: true,
        });
        self.links[link].nics.push(nic);
        nic
    }
}
