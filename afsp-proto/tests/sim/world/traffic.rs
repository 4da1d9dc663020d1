//! Following a packet through the data planes, as they are at this instant.

use std::net::{IpAddr, Ipv4Addr};

use afsp_proto::{ChannelId, Port};

use super::plane::{Origin, Passes};
use super::{Nic, Node, Plane, Record, World, group};

/// A link and a side of it: interfaces that hear each other.
pub type Segment = (usize, u8);

#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub channel: u8,
    pub segment: Segment,
    pub address: IpAddr,
}

impl Sender {
    /// One that runs no AFSP.
    pub fn bare(channel: u8, segment: Segment) -> Self {
        Self { channel, segment, address: Ipv4Addr::new(10, 255, 0, 1).into() }
    }
}

/// Where a packet went.
#[derive(Debug, Default)]
pub struct Journey {
    /// Each segment that it appeared on, the sender's first, and whether it went on from there.
    pub visits: Vec<(Segment, bool)>,
    /// Whether it came to a segment a second time.
    pub repeats: bool,
    /// Whether it would circle until its TTL ends. It is then followed no further.
    pub loops: bool,
    /// The routers that searched their filters.
    pub searchers: Vec<usize>,
    /// The router, channel number and port of each report of an unknown sender.
    unknown_senders: Vec<(usize, ChannelId, Port)>,
    /// The same for each frame from a watched router, with its MAC address.
    sightings: Vec<(usize, ChannelId, Port, [u8; 6])>,
}

impl Journey {
    pub fn reaches(&self, segment: Segment) -> bool {
        self.visits.iter().any(|visit| visit.0 == segment)
    }
}

impl World {
    pub fn segment(&self, nic: usize) -> Option<Segment> {
        let Nic { link, side, carrier, .. } = self.nics[nic];
        carrier.then_some((link, side))
    }

    pub fn nics_on(&self, segment: Segment) -> impl Iterator<Item = usize> {
        let nics = self.links[segment.0].nics.iter().copied();
        nics.filter(move |&nic| self.segment(nic) == Some(segment))
    }

    /// The router that an interface belongs to, with its number and data plane for a channel, if it
    /// is running and carries that.
    pub fn carrier_at(&self, nic: usize, channel: u8) -> Option<(usize, ChannelId, &Plane)> {
        let Node::Router(router) = self.nics[nic].node else { return None };
        let mut channels = self.routers[router].config.channels.iter();
        let number = channels.position(|config| config.address == group(channel))?;
        Some((router, ChannelId(number), self.routers[router].planes.get(number)?))
    }

    pub fn sender(&self, host: usize) -> Option<Sender> {
        let (channel, nic) = (self.hosts[host].channel, self.hosts[host].nic);
        Some(Sender { channel, segment: self.segment(nic)?, address: self.nics[nic].address.ip() })
    }

    /// Where a packet would go. No router learns of it.
    pub fn trace(&self, sender: Sender, record: Record) -> Journey {
        self.trace_where(sender, &|filter| filter.matches(|it| record[usize::from(it)]))
    }

    pub(super) fn trace_where(&self, sender: Sender, passes: Passes) -> Journey {
        let mut journey = Journey { visits: vec![(sender.segment, false)], ..Journey::default() };
        let mut frames = vec![(0, Vec::new())];
        // Each frame has the interfaces that it has left by.
        while let Some((visit, way)) = frames.pop().filter(|_| !journey.loops) {
            let by = way.last().copied();
            let mac = by.map_or([0; 6], |nic: usize| self.nics[nic].mac);
            let origin = Origin { sender: sender.address, mac };
            for nic in self.nics_on(journey.visits[visit].0).filter(|&nic| Some(nic) != by) {
                let Some((router, number, plane)) = self.carrier_at(nic, sender.channel) else {
                    continue;
                };
                let port = self.nics[nic].port;
                let (ports, searched) = plane.classify(port, origin, passes);
                journey.searchers.extend(searched.then_some(router));
                journey.unknown_senders.extend(
                    plane.is_unknown_sender(port, origin).then_some((router, number, port)),
                );
                journey
                    .sightings
                    .extend(plane.watched(port, origin).map(|_| (router, number, port, mac)));
                for out in ports.iter().map(|port| self.routers[router].nics[usize::from(port.0)]) {
                    match self.segment(out) {
                        None => {}
                        Some(_) if way.contains(&out) => {
                            (journey.loops, journey.repeats) = (true, true)
                        }
                        Some(segment) => {
                            journey.repeats |= journey.reaches(segment);
                            journey.visits[visit].1 = true;
                            frames.push((journey.visits.len(), [&way[..], &[out]].concat()));
                            journey.visits.push((segment, false));
                        }
                    }
                }
            }
        }
        journey
    }

    /// Sends a packet, so that routers notice it. Says if any took its sender for one that has not
    /// advertised.
    pub fn send(&mut self, sender: Sender, record: Record) -> bool {
        let journey = self.trace(sender, record);
        self.notice(&journey);
        !journey.unknown_senders.is_empty()
    }

    /// Tells the routers what their data planes have seen of a packet.
    pub(super) fn notice(&mut self, journey: &Journey) {
        let now = self.now;
        for &(router, channel, port, mac) in &journey.sightings {
            self.router(router).data_seen(now, channel, port, mac);
        }
        for &(router, channel, port) in &journey.unknown_senders {
            self.router(router).unknown_sender(now, channel, port);
        }
    }

    /// Whether a record of channel 0 gets from one link to another.
    pub fn delivers(&self, from: usize, to: usize, record: Record) -> bool {
        let journey = self.trace(Sender::bare(0, (from, 0)), record);
        assert!(!journey.repeats, "{record:?} from link {from} is duplicated: {journey:?}");
        journey.reaches((to, 0))
    }
}
