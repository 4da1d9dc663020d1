//! A topology, built.

mod daemon;
mod interface;
mod link;
mod node;
mod reports;
mod wiring;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicU32;
use std::{fs, mem, thread};

use anyhow::{Context, Result};

pub use self::interface::Interface;
pub use self::link::Link;
pub use self::node::Node;
pub use self::reports::Counters;
use crate::namespace::entries;
use crate::process::read_text;
use crate::relay::Relay;
use crate::site::custody;
use crate::{Config, Process, Site, Topology, programs};

/// How much of the end of each log is shown.
const LOG_LINES: usize = 60;

/// Namespaces wired as a [`Topology`] says. Dropping it removes them and all that runs in them.
pub struct Network {
    topology: Topology,
    site: Site,
    product_folder: PathBuf,
    /// The nodes that have a folder of their own instead.
    own_folders: Mutex<HashMap<String, PathBuf>>,
    daemons: HashMap<String, Mutex<Option<Process>>>,
    relays: HashMap<String, Relay>,
    /// Numbers the logs.
    spawned: AtomicU32,
}

impl Network {
    /// Builds a network, apart from any other. No daemon runs yet.
    pub fn build(topology: Topology) -> Result<Self> {
        Self::claim_and_wire(topology, None)
    }

    /// Builds a network where other processes can find it. See [`Network::keep`].
    pub fn build_at(topology: Topology, site: Site) -> Result<Self> {
        Self::claim_and_wire(topology, Some(site))
    }

    fn claim_and_wire(topology: Topology, site: Option<Site>) -> Result<Self> {
        let site = custody::lock().claim(site)?;
        let mut network = Self {
            site,
            product_folder: programs::product_folder(),
            own_folders: Mutex::default(),
            daemons: topology
                .routers
                .iter()
                .chain(&topology.hosts)
                .map(|name| (name.clone(), Mutex::default()))
                .collect(),
            relays: HashMap::new(),
            spawned: AtomicU32::new(1),
            topology,
        };
        network.relays = wiring::build(&network.topology, &network.site)?;
        Ok(network)
    }

    /// Takes `afspd` and `afspctl` from `folder`, instead of from beside this executable.
    pub fn with_programs_in(mut self, folder: impl Into<PathBuf>) -> Self {
        self.product_folder = folder.into();
        self
    }

    /// Leaves the network and its daemons running until [`Site::clear`]. Only a named site is
    /// safe from being taken for a leftover once this process has ended. Relays end with the process.
    pub fn keep(self) {
        custody::lock().release(&self.site);
        mem::forget(self);
    }

    /// Where the network is on this machine.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// The router or host `name`. Panics if there is none.
    #[track_caller]
    pub fn node(&self, name: &str) -> Node<'_> {
        let Some(node) = self.nodes().find(|node| node.name() == name) else {
            panic!("the topology has no node `{name}`");
        };
        node
    }

    /// The routers, then the hosts.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        self.topology.nodes().map(|name| Node { network: self, name })
    }

    /// The routers, in the topology's order.
    pub fn routers(&self) -> impl Iterator<Item = Node<'_>> {
        self.nodes().filter(Node::is_router)
    }

    /// The hosts, in the topology's order.
    pub fn hosts(&self) -> impl Iterator<Item = Node<'_>> {
        self.nodes().filter(|node| !node.is_router())
    }

    /// The link or LAN `name`; a link without one is `END-END`. Panics if there is none.
    #[track_caller]
    pub fn link(&self, name: &str) -> Link<'_> {
        let Some(link) = self.links().find(|link| link.name() == name) else {
            panic!("the topology has no link or LAN `{name}`");
        };
        link
    }

    /// The links, then the LANs.
    pub fn links(&self) -> impl Iterator<Item = Link<'_>> {
        self.topology.segments.iter().map(|segment| Link { network: self, segment })
    }

    /// Starts afspd on every router, and waits until all are ready.
    pub fn start_routers(&self, config: &Config) -> Result<()> {
        self.routers().try_for_each(|router| router.launch(config))?;
        self.routers().try_for_each(|router| router.wait_until_ready())
    }

    /// Waits until every router knows all the others, and each channel's tree has settled.
    pub fn wait_until_settled(&self) -> Result<()> {
        self.routers().try_for_each(|router| router.wait_until_ready())?;
        self.routers().try_for_each(|router| router.wait_until_settled(self.routers().count()))
    }

    /// Writes a file, such as keys or a space, that lasts as long as the network.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.site.folder().join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// The end of the output of every program that was started in the background.
    pub fn logs(&self) -> String {
        let mut names: Vec<_> = entries(self.site.folder())
            .filter(|name| name.ends_with(".out") || name.ends_with(".err"))
            .collect();
        names.sort();
        let section = |name: &String| {
            let log = read_text(&self.site.folder().join(name));
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
            (!tail.is_empty()).then(|| format!("--- {name}\n{tail}\n"))
        };
        names.iter().filter_map(section).collect()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // A test can fail without a panic. The harness shows this only if it did fail.
        if thread::panicking() || programs::is_test() {
            eprint!("{}", self.logs());
        }
        self.relays.clear();
        let mut custody = custody::lock();
        if custody.release(&self.site) {
            custody::clear_or_warn(&self.site);
        }
    }
}
