//! Putting the emulator's cards in the place of a network's veths.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{self, Command};

use anyhow::{Context, Result, ensure};
use testbed::{Interface, Network, Node};

use crate::support::*;

/// The router `r1`, with a link to each host. Its interfaces are named after the hosts.
pub fn star(hosts: &[&str]) -> Result<Network> {
    let links = Vec::from_iter(hosts.iter().map(|host| format!("{{ ends = ['r1', '{host}'] }}")));
    let text = format!("routers = ['r1']\nhosts = {hosts:?}\nlink = [{}]", links.join(", "));
    Network::build(topology(&text))
}

/// Two cards with a cable between them, by the number that `cargo xtask drivers` gives the first.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub struct Cable(u8);

/// The cables that a test has taken.
#[derive(Default)]
pub struct Cables(BTreeSet<Cable>);

impl Cables {
    /// Gives `r1` a card of that driver, and `host` the other end. They are down.
    pub fn lay(
        &mut self,
        driver: &str,
        host: Node,
        names: [&str; 2],
        router: Node,
    ) -> Result<Cable> {
        let has_driver = |cable: &Cable| {
            fs::read_link(cable.ends()[0].join("driver")).is_ok_and(|it| it.ends_with(driver))
        };
        let cable = (1..16).map(Cable).filter(|it| !self.0.contains(it)).find(has_driver);
        let cable =
            cable.with_context(|| format!("no {driver} card: run `cargo xtask drivers`"))?;
        self.0.insert(cable);
        for ((device, node), name) in cable.ends().iter().zip([router, host]).zip(names) {
            let namespace = node.enter(|| Ok(File::open("/proc/thread-self/ns/net")?))?;
            let namespace = format!("/proc/{}/fd/{}", process::id(), namespace.as_raw_fd());
            let arguments = ["link", "set", &reset(device)?, "netns", &namespace, "name", name];
            ensure!(Command::new("ip").args(arguments).status()?.success(), "cannot move {name}");
        }
        Ok(cable)
    }

    /// Replaces the veth pair between `r1` and `host`.
    pub fn plug(&mut self, network: &Network, host: &str, driver: &str) -> Result<Cable> {
        let (router, node) = (network.node("r1"), network.node(host));
        ip(router, &format!("link delete {host}"))?;
        let cable = self.lay(driver, node, [host, "eth0"], router)?;
        [router.interface(host), node.interface("eth0")].into_iter().try_for_each(configure)?;
        Ok(cable)
    }
}

/// Gives a device that has taken an interface's name its address too, and sets it up.
pub fn configure(interface: Interface) -> Result<()> {
    let (address, name) = (interface.address(), interface.name());
    ip(interface.node(), &format!("address add {address}/24 broadcast + dev {name}"))?;
    interface.up()
}

impl Cable {
    /// The PCI devices of the router's card and of the host's.
    fn ends(self) -> [PathBuf; 2] {
        [format!("0000:{:02x}:00.0", self.0), format!("0000:00:{:02x}.0", 0x10 + self.0)]
            .map(|address| Path::new("/sys/bus/pci/devices").join(address))
    }

    /// Has the emulator give or take the carrier of the router's card.
    pub fn set_carrier(self, is_on: bool) -> Result<()> {
        // Not `println!`, which the harness would capture.
        Ok(writeln!(
            io::stdout(),
            "carrier of card {} {}",
            self.0,
            if is_on { "on" } else { "off" }
        )?)
    }
}

/// Has the driver probe a card anew, so that no earlier test shows, and returns its name.
fn reset(device: &Path) -> Result<String> {
    let (driver, address) = (device.join("driver").canonicalize()?, device.file_name().unwrap());
    for action in ["unbind", "bind"] {
        fs::write(driver.join(action), address.as_encoded_bytes())?;
    }
    let device = device.canonicalize()?;
    let mut names = fs::read_dir("/sys/class/net")?.flatten();
    let found = names.find(|it| it.path().canonicalize().is_ok_and(|it| it.starts_with(&device)));
    Ok(found.context("the card has no interface")?.file_name().to_string_lossy().into_owned())
}
