//! Finding the interface that a member uses.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use if_addrs::{IfAddr, Interface};

use super::failed_to;
use crate::Error;

/// An interface, as it is at present.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct LocalInterface {
    /// The system's name for it.
    pub name: String,
    /// The system's number for it.
    pub index: u32,
    /// One of its addresses, of the channel's version of IP.
    pub address: IpAddr,
    /// Where the channel's datagrams are sent from here.
    pub destination: SocketAddr,
    /// The addresses of all the machine's interfaces, any of which the system may send from.
    pub own: Vec<IpAddr>,
}

impl LocalInterface {
    /// The interface `name`, or else the one for `channel`.
    pub fn find(channel: SocketAddr, name: Option<&str>) -> Result<Self, Error> {
        let mut all = if_addrs::get_if_addrs()
            .map_err(failed_to("list the interfaces"))
            .map_err(Error::Io)?;
        all.retain(|interface| interface.ip().is_ipv4() == channel.is_ipv4());
        all.sort_by_key(Interface::is_link_local);
        let version = if channel.is_ipv4() { "IPv4" } else { "IPv6" };
        let name = name.map_or_else(|| choose(&all, channel, version), Ok)?;

        let mut named = all.iter().filter(|interface| interface.name == name);
        let Some((index, interface)) = named.find_map(|it| Some((it.index?, it))) else {
            let message = format!("there is no interface {name:?} with an {version} address");
            return Err(Error::Invalid(message));
        };
        let mut destination = channel;
        // A limited broadcast would leave by the default route.
        if let IfAddr::V4(v4) = &interface.addr
            && channel.ip() == Ipv4Addr::BROADCAST
            && v4.prefixlen < 31
        {
            destination.set_ip((v4.ip | !v4.netmask).into());
        }
        let own = all.iter().map(Interface::ip).collect();
        Ok(Self { name: name.into(), index, address: interface.ip(), destination, own })
    }
}

fn choose<'a>(all: &'a [Interface], channel: SocketAddr, version: &str) -> Result<&'a str, Error> {
    let source = routed_source(channel).ok();
    if let Some(routed) = all.iter().find(|interface| Some(interface.ip()) == source) {
        return Ok(&routed.name);
    }
    let usable = all.iter().filter(|interface| !interface.is_loopback() && interface.is_oper_up());
    match Vec::from_iter(BTreeSet::from_iter(usable.map(|it| it.name.as_str())))[..] {
        [only] => Ok(only),
        [] => Err(Error::Invalid(format!("no interface is up and has an {version} address"))),
        ref several => Err(Error::Invalid(format!(
            "there is no route to {}, so name an interface: one of {}",
            channel.ip(),
            several.join(", ")
        ))),
    }
}

/// The address that the system would send to `channel` from. Nothing is sent.
fn routed_source(channel: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((unspecified(channel), 0))?;
    if channel.is_ipv4() {
        socket.set_broadcast(true)?;
    }
    socket.connect(channel)?;
    Ok(socket.local_addr()?.ip())
}

pub fn unspecified(like: SocketAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
