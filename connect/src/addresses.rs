//! Where the simulators are: from the options to the addresses that are sent to and bound.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use afsp::LocalInterface;
use anyhow::{Context, Result, ensure};
use if_addrs::{IfAddr, Interface};

/// Every connect delivers from this UDP port, and none forwards what comes from it.
pub const PORT: u16 = 3456;

pub fn parse(text: &str) -> Result<SocketAddr, String> {
    match text.trim().parse::<SocketAddr>() {
        Err(_) => Err("write an IP address and a UDP port, such as 255.255.255.255:3000, \
                       239.1.2.3:3000 or 127.0.0.1:3000"
            .into()),
        Ok(address) if address.port() == 0 => Err("the UDP port cannot be 0".into()),
        Ok(address) => Ok(address),
    }
}

/// The options.
#[derive(Clone)]
pub struct Request {
    pub local: SocketAddr,
    pub listen: Option<SocketAddr>,
    pub interface: Option<String>,
}

/// What they come to with the host's present interfaces.
#[derive(Clone)]
pub struct Addresses {
    request: Request,
    pub interface: LocalInterface,
    /// Where the simulators listen, and where they send. Any broadcast is 255.255.255.255.
    pub local: SocketAddr,
    pub listen: SocketAddr,
    /// The host's addresses of that version of IP.
    all: Vec<Interface>,
}

/// Whether every host of a LAN may hear what is sent there.
pub fn is_shared(address: SocketAddr) -> bool {
    address.ip().is_multicast() || address.ip() == Ipv4Addr::BROADCAST
}

pub fn any(like: SocketAddr, port: u16) -> SocketAddr {
    match like {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
    }
}

/// On Windows only the length of a prefix is sure; `netmask` may be that of another.
fn broadcast(entry: &Interface) -> Option<IpAddr> {
    match &entry.addr {
        IfAddr::V4(v4) if (1..31).contains(&v4.prefixlen) => {
            Some((v4.ip | Ipv4Addr::from(u32::MAX >> v4.prefixlen)).into())
        }
        _ => None,
    }
}

impl Addresses {
    pub fn find(request: Request) -> Result<Self> {
        let mut all = if_addrs::get_if_addrs().context("cannot list the interfaces")?;
        all.retain(|entry| entry.ip().is_ipv4() == request.local.is_ipv4());
        let mut name = request.interface.clone();
        let mut generalise = |address: SocketAddr| {
            let Some(entry) = all.iter().find(|it| broadcast(it) == Some(address.ip())) else {
                return address;
            };
            name.get_or_insert(entry.name.clone());
            (Ipv4Addr::BROADCAST, address.port()).into()
        };
        let local = generalise(request.local);
        let usual = if is_shared(local) { local } else { any(local, local.port()) };
        let listen = request.listen.map_or(usual, generalise);

        ensure!(!local.ip().is_unspecified(), "--local: nothing can be sent to {}", local.ip());
        ensure!(local.is_ipv4() == listen.is_ipv4(), "--listen is of another version of IP");
        ensure!(
            local.port() != PORT && listen.port() != PORT,
            "connect itself uses the UDP port {PORT}; give the simulators another"
        );
        let is_here = local.ip().is_loopback() || all.iter().any(|it| it.ip() == local.ip());
        ensure!(
            !is_here || local != listen && listen != any(local, local.port()),
            "the simulator listens on {local}, so it must send to another port; name that, as in \
             --listen {}",
            SocketAddr::new(local.ip(), local.port().checked_add(1).unwrap_or(3001))
        );
        let toward = if is_shared(local) || !is_shared(listen) { local } else { listen };
        let interface = LocalInterface::find(toward, name.as_deref())
            .context("cannot tell where the simulators are; name an --interface")?;
        Ok(Self { request, interface, local, listen, all })
    }

    /// What the same options come to now.
    pub fn again(&self) -> Result<Self> {
        Self::find(self.request.clone())
    }

    fn broadcasts(&self) -> impl Iterator<Item = IpAddr> {
        self.all.iter().filter(|it| it.name == self.interface.name).filter_map(broadcast)
    }

    /// What to send to, for `address`. A limited broadcast would leave by the default route.
    pub fn destination(&self, address: SocketAddr) -> SocketAddr {
        let subnet = self.broadcasts().next().filter(|_| address.ip() == Ipv4Addr::BROADCAST);
        subnet.map_or(address, |ip| SocketAddr::new(ip, address.port()))
    }

    /// What to bind, to hear what is sent to `address`.
    pub fn bindings(&self, mut address: SocketAddr) -> Vec<SocketAddr> {
        // Bound to any address, a socket takes unicasts from the simulator. But Windows can bind
        // to neither a group nor a broadcast address.
        if is_shared(address) && !cfg!(target_os = "linux") {
            return vec![any(address, address.port())];
        }
        if let SocketAddr::V6(v6) = &mut address
            && v6.ip().is_multicast()
        {
            v6.set_scope_id(self.interface.index);
        }
        let subnets = self.broadcasts().filter(|_| address.ip() == Ipv4Addr::BROADCAST);
        let mut all = Vec::from_iter(subnets.map(|ip| SocketAddr::new(ip, address.port())));
        all.sort();
        all.dedup();
        all.push(address);
        all
    }

    /// Whether `source` is the one simulator's, or on a subnet of this host.
    pub fn is_near(&self, source: IpAddr) -> bool {
        let holds = |entry: &Interface| match (&entry.addr, source) {
            (IfAddr::V4(it), IpAddr::V4(ip)) => {
                (ip.to_bits() ^ it.ip.to_bits()).leading_zeros() >= it.prefixlen.into()
            }
            (IfAddr::V6(it), IpAddr::V6(ip)) => {
                (ip.to_bits() ^ it.ip.to_bits()).leading_zeros() >= it.prefixlen.into()
            }
            _ => false,
        };
        source == self.local.ip() || self.all.iter().any(holds)
    }

    /// Whether it sends to or listens on a channel's address.
    pub fn uses(&self, channel: SocketAddr) -> bool {
        [self.local, self.listen].contains(&channel)
    }

    /// The interface, if a router there could hear or be heard.
    pub fn lan(&self) -> Option<&str> {
        let is_open = is_shared(self.local) || is_shared(self.listen);
        (is_open && !self.interface.address.is_loopback()).then_some(&self.interface.name)
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { local, listen, interface, .. } = self;
        write!(
            f,
            "listening on {listen}, delivering to {} on {}",
            self.destination(*local),
            interface.name
        )
    }
}
