//! The facts from which a packet's verdicts are worked out.

use afsp_proto::router::Inquiry;
use afsp_proto::{ChannelId, Port};

use crate::control::Interface;
use crate::daemon::Daemon;
use crate::explanation::Packet;
use crate::gateway::Gateway;
use crate::joins::report::Join;

/// All that is known of a packet on its channel.
pub struct PacketContext<'a> {
    pub daemon: &'a Daemon,
    pub channel: ChannelId,
    /// By port.
    pub interfaces: &'a [Interface],
    pub from: Option<Port>,
    pub ttl: Option<u8>,
    pub packet: Option<&'a Packet>,
    /// The keys of each record but the companions.
    pub keys: &'a [Vec<Option<u64>>],
    /// The numbers of those records.
    pub numbers: &'a [usize],
    /// Whether no record comes after them.
    pub is_whole: bool,
    /// Why the programs would not filter it.
    pub unread: Option<String>,
    /// Whether it is of an entity whose position was not given, and is not known.
    pub lacks_position: bool,
    pub inquiry: Inquiry,
    /// The channel's joins.
    pub joins: Vec<Join>,
}

impl PacketContext<'_> {
    pub fn interface(&self, port: Port) -> &Interface {
        &self.interfaces[port.index()]
    }

    pub fn gateway(&self, port: Port) -> Option<&Gateway> {
        self.daemon.plan.gateways.iter().find(|it| (it.channel, it.port) == (self.channel, port))
    }
}
