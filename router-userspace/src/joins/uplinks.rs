//! Joining a channel's group as a host does, to draw it from an ordinary multicast network.
//!
//! The kernel does the reporting, and leaves the group when the socket closes, so also after a
//! crash.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use afsp::Port;
use afsp::router::Router;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tracing::warn;

use super::Settings;
use crate::dataplane::Dataplane;

/// By port, interface index and group. Each has its own socket, since one holds only 20 groups.
#[derive(Default)]
pub struct Uplinks(BTreeMap<(Port, u32, IpAddr), Option<Socket>>);

impl Uplinks {
    /// Joins on each uplink the channels that some other port wants, and leaves the rest.
    pub fn follow(&mut self, settings: &Settings, router: &Router, dataplane: &Dataplane) {
        let mut wanted = BTreeSet::new();
        for (port, _) in settings.each_port().filter(|(_, port)| port.uplink) {
            let Some(attached) = dataplane.port(port) else { continue };
            for (number, &(_, group)) in settings.channels.iter().enumerate() {
                if group.is_multicast() && router.interested_ports(number) & !port.bit() != 0 {
                    wanted.insert((port, attached.link.index, group));
                }
            }
        }
        self.0.retain(|key, _| wanted.contains(key));
        for key @ (port, ifindex, group) in wanted {
            let name = &settings.port(port).name;
            let complain = |error: &io::Error| {
                warn!(event = "uplink", interface = name, "cannot join {group} on {name}: {error}")
            };
            self.0.entry(key).or_insert_with(|| join(ifindex, group).inspect_err(complain).ok());
        }
    }

    /// Tries again, quietly, what has failed.
    pub fn retry(&mut self) {
        for (&(_, ifindex, group), socket) in self.0.iter_mut().filter(|(_, it)| it.is_none()) {
            *socket = join(ifindex, group).ok();
        }
    }

    pub fn groups(&self, port: Port) -> impl Iterator<Item = IpAddr> {
        let joined = self.0.iter().filter(move |(key, socket)| key.0 == port && socket.is_some());
        joined.map(|(&(.., group), _)| group)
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
