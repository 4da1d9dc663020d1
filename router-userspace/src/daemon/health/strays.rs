//! DIS that arrives for an address which is no channel.
//!
//! The flow cache has the address, but no payload. So a packet socket waits for the next datagram
//! there. It comes after the programs, and so is not shown what they forward.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use afsp_proto::{ALL_ROUTERS, Port};
use nix::libc;
use router_common::counters::Counter;
use socket2::SockFilter;
use tokio::io::unix::AsyncFd;

use super::{Facts, MAX_ALERTS, SILENCE};
use crate::control::Alert;
use crate::dataplane::Flow;
use crate::link_socket::{LinkSocket, read_udp};
use crate::netlink::Link;

const MAX_STRAYS: usize = 1024;
const MAX_SOCKETS: usize = 8;
/// The most packets that are read from a socket at each check.
const PACKETS: usize = 64;

/// By port and destination, each with when it was found, or when DIS last came.
#[derive(Default)]
pub struct Strays(BTreeMap<(Port, SocketAddr), (Stray, Instant)>);

enum Stray {
    /// With the index of its interface.
    Awaited(AsyncFd<LinkSocket>, u32),
    /// With its sender.
    Dis(IpAddr),
    Other,
}

impl Strays {
    pub fn check(&mut self, facts: &Facts, now: Instant) -> Vec<Alert> {
        self.0.retain(|(port, _), (_, time)| {
            now < *time + SILENCE && facts.attached.contains_key(port)
        });
        for ((_, destination), (stray, time)) in &mut self.0 {
            if let Some(found) = stray.read(*destination) {
                (*stray, *time) = (found, now);
            }
        }
        for (port, flow) in facts.arrivals().filter(|(port, flow)| is_stray(facts, *port, flow)) {
            if let Some((stray, time)) = self.0.get_mut(&(port, flow.destination)) {
                *time = if matches!(stray, Stray::Dis(_)) { now } else { *time };
            } else if self.has_room()
                && let Some(link) = facts.links.iter().find(|link| link.index == flow.ifindex)
            {
                let stray = listen(link, flow.destination).unwrap_or(Stray::Other);
                self.0.insert((port, flow.destination), (stray, now));
            }
        }
        let alerts = self.0.iter().filter_map(|(key, (stray, time))| match stray {
            Stray::Dis(source) => Some(alert(facts, *key, *source, (now - *time).as_secs())),
            _ => None,
        });
        alerts.take(MAX_ALERTS).collect()
    }

    fn has_room(&self) -> bool {
        let sockets = self.0.values().filter(|(stray, _)| matches!(stray, Stray::Awaited(..)));
        self.0.len() < MAX_STRAYS && sockets.count() < MAX_SOCKETS
    }
}

fn is_stray(facts: &Facts, port: Port, Flow { channel, destination, .. }: &Flow) -> bool {
    // A gateway has a group for each cell.
    let may_be_cell =
        destination.ip().is_multicast() && facts.settings.gateways_on(port).next().is_some();
    channel.is_none() && destination.port() != ALL_ROUTERS.port() && !may_be_cell
}

fn listen(link: &Link, destination: SocketAddr) -> Option<Stray> {
    use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let (protocol, udp_port) =
        if destination.is_ipv4() { (libc::ETH_P_IP, 22) } else { (libc::ETH_P_IPV6, 42) };
    let filter = [
        SockFilter::new((BPF_LD | BPF_H | BPF_ABS) as u16, 0, 0, udp_port),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, destination.port().into()),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ];
    Some(Stray::Awaited(LinkSocket::listening(link, protocol, filter).ok()?, link.index))
}

impl Stray {
    /// What it is, if it was awaited and has come.
    fn read(&self, destination: SocketAddr) -> Option<Self> {
        let Self::Awaited(socket, ifindex) = self else { return None };
        let (mut buffer, mut found) = (vec![0; 1 << 16], None);
        for _ in 0..PACKETS {
            let Ok(received) = socket.get_ref().receive(*ifindex, &mut buffer) else { break };
            match received.and_then(|(length, _)| read_udp(&buffer[..length])) {
                Some((source, to, payload)) if to == destination && is_dis(payload) => {
                    return Some(Self::Dis(source));
                }
                Some((_, to, _)) if to == destination => found = Some(Self::Other),
                _ => {}
            }
        }
        found
    }
}

/// The version, PDU type, family and length of a DIS header are each within narrow limits.
fn is_dis(payload: &[u8]) -> bool {
    let Some(&[version, _, pdu, family, _, _, _, _, high, low, _, _]) = payload.first_chunk::<12>()
    else {
        return false;
    };
    (4..=7).contains(&version)
        && (1..=72).contains(&pdu)
        && family <= 13
        && (12..=payload.len()).contains(&u16::from_be_bytes([high, low]).into())
}

fn alert(facts: &Facts, (port, mut to): (Port, SocketAddr), source: IpAddr, age: u64) -> Alert {
    if !to.ip().is_multicast() {
        to.set_ip(Ipv4Addr::BROADCAST.into());
    }
    let channels = facts.settings.channels.iter().take(MAX_ALERTS);
    let channels =
        Vec::from_iter(channels.map(|(name, it)| format!("`{name}` is {it}"))).join(", ");
    let text = format!(
        "DIS from {source} arrives for this address, last {age} s ago, but it is no channel and so is not forwarded; {channels}"
    );
    let remedy = format!(
        "set the simulator to a channel's address, or give the interface `addresses = {{ CHANNEL = \"{to}\" }}`"
    );
    // Beside a channel that works, it may be another exercise that is meant to stay there.
    let interface = &facts.attached[&port].0;
    let is_fault = facts.count(None, interface, Counter::Received) == 0;
    Alert::new("no-channel", interface, is_fault, text, &remedy).about(&to.to_string())
}
