//! Watching and breaking a link or a LAN.

use anyhow::{Context, Result, ensure};

use super::wiring::{BRIDGE, bridge_of, wait_for_carrier};
use super::{Interface, Network, Node};
use crate::namespace::Namespace;
use crate::programs::run;
use crate::relay::Relay;
use crate::topology::Segment;
use crate::{Impairment, RelayCounters, Tap};

/// A link or a LAN of a [`Network`].
#[derive(Clone, Copy)]
pub struct Link<'a> {
    pub(super) network: &'a Network,
    pub(super) segment: &'a Segment,
}

impl<'a> Link<'a> {
    /// Its name in the topology, or else `END-END`.
    pub fn name(&self) -> &'a str {
        &self.segment.name
    }

    /// The largest IP packet that it carries.
    pub fn mtu(&self) -> u16 {
        self.segment.mtu
    }

    /// The interfaces on it, those of routers first.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface<'a>> + use<'a> {
        let Self { network, segment } = *self;
        segment.ports.iter().map(move |port| Interface {
            node: Node { network, name: &port.node },
            segment,
            port,
        })
    }

    /// Sets every interface on it down.
    pub fn down(&self) -> Result<()> {
        self.interfaces().try_for_each(|interface| interface.down())
    }

    /// Sets every interface on it up, and waits until it carries frames.
    pub fn up(&self) -> Result<()> {
        self.interfaces().try_for_each(|interface| interface.up())?;
        for interface in self.interfaces() {
            wait_for_carrier(&interface.node.namespace(), &[interface.name()])?;
        }
        if self.segment.bridged {
            wait_for_carrier(&self.bridge()?, &self.nodes())?;
        }
        Ok(())
    }

    /// Loses every frame from now on, while all carriers stay up. It must be bridged.
    pub fn cut(&self) -> Result<()> {
        self.set_ports(&self.nodes(), "nomaster")
    }

    /// Like [`Link::cut`], for one node only: the others on a LAN still hear each other.
    pub fn cut_off(&self, node: &str) -> Result<()> {
        self.end(node)?;
        self.set_ports(&[node], "nomaster")
    }

    /// Undoes every cut.
    pub fn mend(&self) -> Result<()> {
        self.nodes().into_iter().try_for_each(|node| {
            self.set_ports(&[node], &format!("master {}", bridge_of(self.segment, node)))
        })
    }

    /// Whether its topology gives it `impair` or `impair-toward`.
    pub fn has_relay(&self) -> bool {
        self.segment.impairments.is_some()
    }

    /// Changes the faults of both directions, for the frames that follow. It must have a relay.
    pub fn impair(&self, impairment: Impairment) -> Result<()> {
        self.nodes().into_iter().try_for_each(|node| self.impair_toward(node, impairment))
    }

    /// Like [`Link::impair`], for the frames toward `node` only.
    pub fn impair_toward(&self, node: &str, impairment: Impairment) -> Result<()> {
        self.relay()?.impair_toward(self.end(node)?, impairment)
    }

    /// What its relay has done with the frames toward `node`, signalling included.
    pub fn relayed_toward(&self, node: &str) -> Result<RelayCounters> {
        self.relay()?.counters_toward(self.end(node)?)
    }

    /// Gives the bridge's port toward `node` a qdisc, as `tc qdisc add dev PORT` writes it.
    pub fn shape_toward(&self, node: &str, qdisc: &str) -> Result<()> {
        let batch = format!("qdisc add dev {node} {qdisc}\n");
        run(self.bridge()?.command("tc").args(["-batch", "-"]), &batch).map(drop)
    }

    /// Sets options of its bridge, such as `mcast_snooping 1`, as `ip link` writes them.
    pub fn set_switch(&self, options: &str) -> Result<()> {
        self.bridge()?.ip(&format!("link set dev {BRIDGE} type bridge {options}\n"))
    }

    /// The same for the port that `node` is on, such as `mcast_router 0`.
    pub fn set_switch_port(&self, node: &str, options: &str) -> Result<()> {
        self.set_ports(&[node], &format!("type bridge_slave {options}"))
    }

    /// Records each frame that a node puts on it, once, those that XDP redirects included. It
    /// must be bridged. [`Frame::interface`](crate::Frame::interface) is the name of that node.
    pub fn tap(&self) -> Result<Tap> {
        let nodes = self.nodes();
        self.bridge()?.enter(|| Tap::open(&nodes, |frame| !frame.outgoing))
    }

    fn nodes(&self) -> Vec<&'a str> {
        self.segment.ports.iter().map(|port| port.node.as_str()).collect()
    }

    fn end(&self, node: &str) -> Result<usize> {
        let end = self.segment.ports.iter().position(|port| port.node == node);
        end.with_context(|| format!("`{node}` is not on `{}`", self.name()))
    }

    fn relay(&self) -> Result<&'a Relay> {
        let name = self.name();
        let relay = self.network.relays.get(name);
        relay.with_context(|| format!("to impair the link `{name}`, give it `impair = {{}}`"))
    }

    fn set_ports(&self, ports: &[&str], change: &str) -> Result<()> {
        let batch = ports.iter().map(|port| format!("link set dev {port} {change}\n"));
        self.bridge()?.ip(&batch.collect::<String>())
    }

    /// XDP acts before any hook on a node could, so only a bridge between nodes sees every frame.
    fn bridge(&self) -> Result<Namespace> {
        let name = self.name();
        ensure!(self.segment.bridged, "to tap or cut the link `{name}`, give it `bridged = true`");
        Ok(self.network.site.namespace(name))
    }
}
