//! Telling a channel's datagrams from the other UDP traffic in a capture, by their ports.

use std::collections::BTreeMap;

use interest::{Space, SpaceExt};
use router_common::field::Extent;
use router_common::walk::{Walk, WalkStep};
use serde::Serialize;

use crate::Datagram;

/// AFSP, links, SSDP, WS-Discovery, mDNS and LLMNR. The ports below 1024 are other services' too.
const SERVICES: [u16; 6] = [3455, 1666, 1900, 3702, 5353, 5355];
/// A port is the space's if one in so many of its datagrams is well formed. Senders get lengths
/// wrong, but other protocols seldom get them right by chance.
const ONE_IN: u64 = 8;
/// The most ports that are named in a line.
const NAMED: usize = 8;

/// The traffic to one UDP port.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Port {
    port: u16,
    datagrams: u64,
    /// Those of them that were taken for the channel's.
    read: u64,
    #[serde(skip)]
    well_formed: u64,
}

/// Picks a channel's datagrams out of a capture's.
pub struct Ports {
    space: Space,
    chosen: Option<u16>,
    seen: BTreeMap<u16, Port>,
    /// Whether any port has looked like the space's.
    has_found: bool,
    /// The datagrams from before that, and how many more may wait.
    held: Vec<Datagram>,
    room: usize,
}

impl Ports {
    /// The bytes to hold back from a file while looking for the port of a space's traffic.
    pub const PATIENCE: usize = 32 << 20;

    /// Takes the `chosen` port, or else those that look like the space's. If none does within
    /// `patience` bytes, it takes all but those of well-known services.
    pub fn new(space: &Space, chosen: Option<u16>, patience: usize) -> Self {
        let (seen, held) = Default::default();
        let room = if chosen.is_some() { 0 } else { patience };
        Self { space: space.clone(), chosen, seen, has_found: false, held, room }
    }

    /// Gives `take` the datagrams that are now known to be the channel's.
    pub fn add<E>(
        &mut self,
        datagram: Datagram,
        take: &mut impl FnMut(Datagram) -> Result<(), E>,
    ) -> Result<(), E> {
        let port = datagram.destination.port();
        let seen = self.seen.entry(port).or_insert(Port { port, ..Port::default() });
        seen.datagrams += 1;
        seen.well_formed += u64::from(is_well_formed(&self.space, &datagram.payload));
        self.has_found |= self.is_of_space(port);
        self.room = self.room.saturating_sub(size_of::<Datagram>() + datagram.payload.len());
        self.held.push(datagram);
        if self.has_found || self.room == 0 { self.release(take) } else { Ok(()) }
    }

    /// Decides on the datagrams that wait.
    pub fn release<E>(
        &mut self,
        take: &mut impl FnMut(Datagram) -> Result<(), E>,
    ) -> Result<(), E> {
        for datagram in std::mem::take(&mut self.held) {
            let port = datagram.destination.port();
            let is_taken = match self.chosen {
                Some(chosen) => port == chosen,
                None if self.has_found => self.is_of_space(port),
                None => !is_service(port),
            };
            if is_taken {
                self.seen.entry(port).and_modify(|seen| seen.read += 1);
                take(datagram)?;
            }
        }
        Ok(())
    }

    fn is_of_space(&self, port: u16) -> bool {
        // Where a record may begin with any byte, too much is well formed.
        let is_telling = self.space.format().first_byte != [0; 2];
        let Port { datagrams, well_formed, .. } = self.seen[&port];
        well_formed * ONE_IN >= datagrams && (is_telling || !is_service(port))
    }

    /// The busiest first.
    pub fn list(&self) -> Vec<Port> {
        let mut ports = Vec::from_iter(self.seen.values().copied());
        ports.sort_by_key(|port| std::cmp::Reverse(port.datagrams));
        ports
    }

    /// Whether what was read is of the space at all.
    pub fn doubt(&self) -> Option<String> {
        let read = || self.seen.values().filter(|port| port.read > 0);
        (read().count() > 0 && !read().any(|port| port.well_formed * ONE_IN >= port.datagrams))
            .then(|| format!("Few or none of these are well-formed `{}`", self.space.name()))
    }

    /// Which ports were read, unless that is the only one. `option` is how the user picks one.
    pub fn remarks(&self, option: &str) -> Vec<String> {
        let (all, chosen) = (self.list(), self.chosen);
        let describe = |count: fn(&Port) -> u64| {
            let ports = Vec::from_iter(all.iter().filter(|port| count(port) > 0));
            let named = ports.iter().take(NAMED).map(|it| format!("{} ({})", it.port, count(it)));
            let more = (ports.len() > NAMED).then(|| format!("{} more", ports.len() - NAMED));
            let noun = if ports.len() == 1 { "port" } else { "ports" };
            (ports.len(), format!("{noun} {}", Vec::from_iter(named.chain(more)).join(", ")))
        };
        let (read, skipped) = (describe(|it| it.read), describe(|it| it.datagrams - it.read));
        let mut remarks = Vec::new();
        if read.0 > 1 {
            remarks.push(format!("Read the datagrams to {}; {option} picks one", read.1));
        }
        remarks.extend(match (chosen, skipped) {
            _ if all.is_empty() => Some("The capture has no UDP datagram".into()),
            (_, (0, _)) => None,
            (Some(port), (_, others)) if read.0 == 0 => {
                Some(format!("No datagram goes to port {port}; the capture has {others}"))
            }
            (Some(_), (_, others)) => Some(format!("Skipped the datagrams to {others}")),
            (None, (_, others)) => {
                Some(format!("Skipped other UDP traffic, to {others}; {option} reads any port"))
            }
        });
        remarks
    }
}

fn is_service(port: u16) -> bool {
    port < 1024 || SERVICES.contains(&port)
}

/// Whether a payload begins with a record of the space, and can be read to its end.
fn is_well_formed(space: &Space, payload: &[u8]) -> bool {
    let (format, mut walk) = (space.format(), Walk::default());
    let rest = Extent { start: format.header, end: payload.len() as u32 };
    let (Some(&first), [least, most]) = (payload.get(rest.start as usize), format.first_byte)
    else {
        return false;
    };
    let (layout, size) = (format.layout(payload, rest), u64::from(rest.end - rest.start));
    let is_listed = layout != 0 || !format.discriminator.exists();
    let is_sound = match format.length.read(payload, rest) {
        0 => is_listed && format.least[layout].read(payload, rest) <= size,
        stated => stated == size || is_listed && (format.shortest().into()..size).contains(&stated),
    };
    let mut steps = std::iter::repeat_with(|| walk.step(format, payload));
    (most == 0 || (least..=most).contains(&first.into()))
        && is_sound
        && steps.find(|step| !matches!(step, WalkStep::Record(_) | WalkStep::Skipped))
            != Some(WalkStep::WrongLength)
}
