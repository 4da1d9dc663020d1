//! What can be done on any router or host.

use std::ffi::OsStr;
use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::PoisonError;
use std::sync::atomic::Ordering;

use anyhow::{Result, ensure};

use super::{Interface, Network};
use crate::namespace::Namespace;
use crate::programs::{product, run};
use crate::{CHANNEL, PATIENCE, Process, Receiver, SIGNALLING_PORT, Sender};

/// setpriv keeps its capabilities until the exec, so this works from a folder closed to others.
const AS_NOBODY: [&str; 3] = ["--reuid=65534", "--regid=65534", "--clear-groups"];

/// A router or a host of a [`Network`].
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub(super) network: &'a Network,
    pub(super) name: &'a str,
}

impl<'a> Node<'a> {
    /// Its name in the topology.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// Whether it is a router, and not a host.
    pub fn is_router(&self) -> bool {
        self.network.topology.is_router(self.name)
    }

    /// Its interfaces, in the topology's order.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface<'a>> + use<'a> {
        let node = *self;
        let ports = self.network.topology.ports(self.name);
        ports.map(move |(segment, port)| Interface { node, segment, port })
    }

    /// The interface `name`. Panics if there is none.
    #[track_caller]
    pub fn interface(&self, name: &str) -> Interface<'a> {
        let Some(interface) = self.interfaces().find(|interface| interface.name() == name) else {
            panic!("`{}` has no interface `{name}`", self.name);
        };
        interface
    }

    /// The IPv4 address of its first interface.
    pub fn address(&self) -> Ipv4Addr {
        self.first_interface().address()
    }

    /// A socket that sends to `channel` from its first interface.
    pub fn sender(&self, channel: impl Into<SocketAddr>) -> Result<Sender> {
        self.first_interface().sender(channel)
    }

    /// A socket that has joined `channel` on all its interfaces.
    pub fn receiver(&self, channel: impl Into<SocketAddr>) -> Result<Receiver> {
        let names: Vec<_> = self.interfaces().map(|interface| interface.name()).collect();
        let channel = channel.into();
        self.enter(|| Receiver::open(&names, channel))
    }

    /// Runs `work` in its namespace. Sockets opened there can be returned and used anywhere.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.namespace().enter(work)
    }

    /// `program`, to be run here.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace().command(program)
    }

    /// Runs a program here to its end, and returns its standard output if it succeeds.
    pub fn run(&self, program: &str, arguments: &[&str]) -> Result<String> {
        run(self.command(program).args(arguments), "")
    }

    /// Starts a program here. `name` is for its log.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Result<Process> {
        let serial = self.network.spawned.fetch_add(1, Ordering::Relaxed);
        let label = format!("{}.{name}.{serial:02}", self.name);
        Process::spawn(command, &self.network.site.folder(), label)
    }

    /// Starts afspctl here.
    pub fn afspctl(&self, arguments: &[&str]) -> Result<Process> {
        self.spawn("afspctl", self.command(self.product("afspctl")?).args(arguments))
    }

    /// Starts afspctl here as the user nobody, with no capabilities.
    pub fn afspctl_as_nobody(&self, arguments: &[&str]) -> Result<Process> {
        let mut setpriv = self.command("setpriv");
        self.spawn("afspctl", setpriv.args(AS_NOBODY).arg(self.product("afspctl")?).args(arguments))
    }

    /// Subscribes to [`CHANNEL`] without a key, and waits until the filter is in force.
    pub fn subscribe(&self, filter: impl Display) -> Result<Process> {
        self.subscribe_to(CHANNEL, filter)
    }

    /// The same for another channel of the space `dis`.
    pub fn subscribe_to(
        &self,
        channel: impl Into<SocketAddr>,
        filter: impl Display,
    ) -> Result<Process> {
        let (channel, filter) = (channel.into().to_string(), filter.to_string());
        let options = ["--channel", &channel, "--space", "dis", "--where", &filter, "--no-auth"];
        let mut process = self.afspctl(&[&["subscribe"], &options[..]].concat())?;
        process.wait_for_line("in force", PATIENCE)?;
        Ok(process)
    }

    /// Loses, at random, `percent` of the AFSP messages that arrive here. 0 ends the loss.
    ///
    /// Those that leave are spared, since a drop on output shows as an error to the sender.
    pub fn lose_signalling(&self, percent: u8) -> Result<()> {
        ensure!(percent <= 100, "cannot lose {percent}% of anything");
        let rules = format!(
            "table inet testbed
            delete table inet testbed
            table inet testbed {{
                chain lottery {{
                    numgen random mod 100 offset 1 <= {percent} drop
                }}
                chain arriving {{
                    type filter hook prerouting priority raw
                    udp dport {SIGNALLING_PORT} goto lottery
                    udp sport {SIGNALLING_PORT} goto lottery
                }}
            }}\n"
        );
        run(self.command("nft").args(["-f", "-"]), &rules).map(drop)
    }

    pub(super) fn namespace(&self) -> Namespace {
        self.network.site.namespace(self.name)
    }

    /// The path of `afspd` or `afspctl`.
    pub fn product(&self, name: &str) -> Result<PathBuf> {
        let folders = self.network.own_folders.lock().unwrap_or_else(PoisonError::into_inner);
        product(folders.get(self.name).unwrap_or(&self.network.product_folder), name)
    }

    /// Takes `afspd` and `afspctl` from `folder` from now on, whatever the other nodes do.
    pub fn use_programs_in(&self, folder: impl Into<PathBuf>) {
        let mut folders = self.network.own_folders.lock().unwrap_or_else(PoisonError::into_inner);
        folders.insert(self.name.into(), folder.into());
    }

    fn first_interface(&self) -> Interface<'a> {
        self.interfaces().next().expect("a topology puts every node on a link")
    }
}
