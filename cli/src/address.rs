//! Addresses of channels and groups, as the config and the command line write them.

use std::net::{IpAddr, SocketAddr};

/// Reads a channel's address.
pub fn parse_channel(text: &str) -> Result<SocketAddr, &'static str> {
    let address: SocketAddr = text.trim().parse().map_err(|_| {
        "write a multicast group and a UDP port, such as 239.1.2.3:3000 or [ff15::3]:3000; \
         for broadcast, 255.255.255.255:3000"
    })?;
    match address {
        _ if address.port() == 0 => Err("the UDP port cannot be 0"),
        SocketAddr::V4(v4) if v4.ip().is_broadcast() => Ok(address),
        SocketAddr::V4(v4) if !v4.ip().is_multicast() => {
            Err("this is not a multicast group (224.0.1.0 to 239.255.255.255); \
             for broadcast on any subnet, write 255.255.255.255")
        }
        SocketAddr::V6(v6) if v6.scope_id() != 0 => {
            Err("a channel is on no one link: remove the `%`")
        }
        _ => check_group(address.ip()).map(|()| address),
    }
}

/// Says why a router may not forward `group`, if it may not.
pub fn check_group(group: IpAddr) -> Result<(), &'static str> {
    match group {
        IpAddr::V4(v4) if !v4.is_multicast() => {
            Err("this is not a multicast group (224.0.1.0 to 239.255.255.255)")
        }
        IpAddr::V4(v4) if v4.octets()[..3] == [224, 0, 0] => {
            Err("groups in 224.0.0.0/24 must not be forwarded; use one in 239.0.0.0/8")
        }
        IpAddr::V6(v6) if !v6.is_multicast() => Err("this is not a multicast group (ff00::/8)"),
        // RFC 4291, 2.7.
        IpAddr::V6(v6) if v6.segments()[0] & 0xf <= 2 => {
            Err("groups of link-local scope must not be forwarded; use one in ff15::/16")
        }
        _ => Ok(()),
    }
}
