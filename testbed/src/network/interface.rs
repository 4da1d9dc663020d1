//! One interface of a node.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;

use super::Node;
use super::wiring::bring_up;
use crate::topology::{Port, Segment};
use crate::traffic::{hardware_address, inject};
use crate::{Receiver, Sender, Tap};

/// An interface of a [`Node`].
#[derive(Clone, Copy)]
pub struct Interface<'a> {
    pub(super) node: Node<'a>,
    pub(super) segment: &'a Segment,
    pub(super) port: &'a Port,
}

impl<'a> Interface<'a> {
    /// `eth0` on a host. On a router, the name of the link or LAN if it has one, else the peer's.
    pub fn name(&self) -> &'a str {
        &self.port.interface
    }

    /// The node that it belongs to.
    pub fn node(&self) -> Node<'a> {
        self.node
    }

    /// Its address in the link's /24, if it has IPv4.
    pub fn address(&self) -> Ipv4Addr {
        self.port.address
    }

    /// The broadcast address of that /24.
    pub fn broadcast(&self) -> Ipv4Addr {
        self.address() | Ipv4Addr::new(0, 0, 0, 255)
    }

    /// Its address in the link's /64, if it has IPv6.
    pub fn address_v6(&self) -> Ipv6Addr {
        self.port.address_v6()
    }

    /// Its link-local address, if it has IPv6.
    pub fn link_local(&self) -> Ipv6Addr {
        self.port.link_local()
    }

    /// Its Ethernet address.
    pub fn mac(&self) -> Result<[u8; 6]> {
        self.node.enter(|| hardware_address(self.name()))
    }

    /// Sets it down. Its veth peer loses carrier.
    pub fn down(&self) -> Result<()> {
        self.node.namespace().ip(&format!("link set dev {} down\n", self.name()))
    }

    /// Sets it up, and restores its IPv6 addresses and a host's default routes.
    pub fn up(&self) -> Result<()> {
        self.node.namespace().ip(&bring_up(&self.node.network.topology, self.segment, self.port))
    }

    /// Gives its NAPI a thread, so that frames queue up and XDP gets several in a poll, as on a NIC.
    /// A veth has NAPI only with GRO or native XDP.
    pub fn thread_napi(&self) -> Result<()> {
        // Only a sysfs that was mounted in the node's namespace shows its interfaces.
        let switch = format!("/sys/class/net/{}/threaded", self.name());
        let script = format!("mount -t sysfs sysfs /sys && echo 1 > {switch}");
        self.node.run("unshare", &["--mount", "sh", "-c", &script]).map(drop)
    }

    /// A socket that sends to `channel` from here.
    pub fn sender(&self, channel: impl Into<SocketAddr>) -> Result<Sender> {
        let channel = channel.into();
        self.node.enter(|| match channel {
            SocketAddr::V4(channel) => Sender::open(self.address(), channel),
            SocketAddr::V6(channel) => Sender::open_v6(self.name(), channel),
        })
    }

    /// A socket that has joined `channel` here.
    pub fn receiver(&self, channel: impl Into<SocketAddr>) -> Result<Receiver> {
        let channel = channel.into();
        self.node.enter(|| Receiver::open(&[self.name()], channel))
    }

    /// Records frames in both directions. It misses those that XDP on this node drops or
    /// redirects; [`Link::tap`](crate::Link::tap) does not.
    pub fn tap(&self) -> Result<Tap> {
        self.node.enter(|| Tap::open(&[self.name()], |_| true))
    }

    /// Sends whole Ethernet frames, exactly as they are.
    pub fn inject(&self, frames: &[impl AsRef<[u8]> + Sync]) -> Result<()> {
        self.node.enter(|| inject(self.name(), frames))
    }
}
