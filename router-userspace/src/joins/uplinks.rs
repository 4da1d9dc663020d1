//! Joining a channel's group as a host does, to receive it from an ordinary multicast network.
//!
//! The kernel does the reporting, and leaves the group when the socket closes, so also after a
//! crash.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use afsp_proto::ChannelId;
use afsp_proto::router::Router;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tracing::warn;

use super::Settings;
use crate::dataplane::Dataplane;

/// By interface index and group, the name of the interface.
pub type WantedUplinks = BTreeMap<(u32, IpAddr), String>;

/// The groups that each uplink must join, since some other port wants their channels.
pub fn wanted(settings: &Settings, router: &Router, dataplane: &Dataplane) -> WantedUplinks {
    let mut wanted = WantedUplinks::new();
    for (port, here) in settings.each_port().filter(|(_, port)| port.uplink) {
        let Some(attached) = dataplane.port(port) else { continue };
        for number in ChannelId::all().take(settings.channels.len()) {
            let group = settings.address(number, port).ip();
            if group.is_multicast() && !(router.interested_ports(number) - port).is_empty() {
                wanted.insert((attached.link.index, group), here.name.clone());
            }
        }
    }
    wanted
}

/// Each join has its own socket, since one holds only 20 groups. One that has failed has none.
#[derive(Default)]
pub struct Uplinks(BTreeMap<(u32, IpAddr), Option<Socket>>);

impl Uplinks {
    /// Joins what is wanted and, if that `is_all`, leaves the rest. Gives what is joined.
    pub fn sync(&mut self, wanted: &WantedUplinks, is_all: bool) -> BTreeSet<(u32, IpAddr)> {
        self.0.retain(|key, _| !is_all || wanted.contains_key(key));
        for (&key @ (ifindex, group), name) in wanted {
            if let Some(Some(_)) = self.0.get(&key) {
                continue;
            }
            let (socket, is_first_try) = (join(ifindex, group), !self.0.contains_key(&key));
            if let Some(error) = socket.as_ref().err().filter(|_| is_first_try) {
                warn!(event = "uplink", interface = name, "cannot join {group} on {name}: {error}");
            }
            self.0.insert(key, socket.ok());
        }
        self.0.iter().filter(|(_, socket)| socket.is_some()).map(|(&key, _)| key).collect()
    }
}

/// The socket is bound to no UDP port, so nothing is delivered to it.
fn join(ifindex: u32, group: IpAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
    match group {
        IpAddr::V4(v4) => socket.join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(ifindex)),
        IpAddr::V6(v6) => socket.join_multicast_v6(&v6, ifindex),
    }?;
    Ok(socket)
}
