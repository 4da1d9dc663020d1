//! What should be delivered, worked out from the wiring and the wishes alone.

use std::collections::BTreeSet;

use afsp_proto::Role;
use afsp_proto::host::Status;

use crate::world::{Node, Record, Segment, Sender, World, ms};

impl World {
    pub fn segments(&self) -> BTreeSet<Segment> {
        (0..self.nics.len()).filter_map(|nic| self.segment(nic)).collect()
    }

    /// The segments that routers of a channel join to `start`.
    pub fn island(&self, channel: u8, start: Segment) -> Vec<Segment> {
        let (mut island, mut next) = (vec![start], 0);
        while let Some(&segment) = island.get(next) {
            next += 1;
            for (router, ..) in
                self.nics_on(segment).filter_map(|nic| self.carrier_at(nic, channel))
            {
                for other in self.routers[router].nics.iter().filter_map(|&nic| self.segment(nic)) {
                    if !island.contains(&other) {
                        island.push(other);
                    }
                }
            }
        }
        island
    }

    fn wants(&self, channel: u8, segment: Segment, record: Record) -> bool {
        self.nics_on(segment).any(|nic| self.wants_at(channel, nic, record))
    }

    pub fn wants_at(&self, channel: u8, nic: usize, record: Record) -> bool {
        match self.nics[nic].node {
            Node::Host(host) => {
                self.hosts[host].channel == channel && self.hosts[host].wish.includes(record)
            }
            Node::Router(_) => self.carrier_at(nic, channel).is_some_and(|(router, number, _)| {
                let standing = &self.routers[router].config.channels[number.0].interests;
                let here = standing.iter().filter(|(port, _)| *port == self.nics[nic].port);
                here.flat_map(|(_, filter)| filter.boxes())
                    .any(|wanted| wanted.matches(|n| record[usize::from(n)]))
            }),
        }
    }

    /// Each record gets from anywhere to all who want it, once.
    pub fn assert_complete(&self, channel: u8, records: &[Record]) {
        let segments = self.segments();
        let islands: Vec<_> = segments.iter().map(|&start| self.island(channel, start)).collect();
        for &record in records {
            let wanting: Vec<_> =
                segments.iter().filter(|&&at| self.wants(channel, at, record)).collect();
            for island in &islands {
                let journey = self.trace(Sender::bare(channel, island[0]), record);
                assert!(!journey.repeats, "{record:?} is duplicated: {journey:?}");
                let missed =
                    wanting.iter().find(|&&&at| !journey.reaches(at) && island.contains(&at));
                assert_eq!(missed, None, "{record:?} is not delivered: {journey:?}");
            }
        }
    }

    /// What the hosts send goes only toward those who want it. A host that has advertised keeps its
    /// word.
    pub fn assert_exact(&mut self, records: &[Record]) {
        let mut packets = Vec::new();
        for (number, host) in self.hosts.iter().enumerate() {
            let sends = |record: &&Record| {
                host.supply.is_empty() || host.supply.iter().any(|region| region.includes(**record))
            };
            let sent = records.iter().filter(sends);
            packets.extend(sent.filter_map(|&record| Some((self.sender(number)?, record))));
        }
        if packets.iter().filter(|&&(sender, record)| self.send(sender, record)).count() > 0 {
            self.run(ms(500));
        }
        for (sender, record) in packets {
            let journey = self.trace(sender, record);
            let mut ends = journey.visits[1..].iter().filter(|(_, goes_on)| !goes_on);
            let stray = ends.find(|(at, _)| !self.wants(sender.channel, *at, record));
            assert_eq!(stray, None, "{record:?} from {sender:?} is unwanted: {journey:?}");
        }
    }

    /// The active ports form no cycle, so no packet can loop or come twice, whatever the filters.
    pub fn assert_loop_free(&self, channel: u8) {
        let mut trees: Vec<Vec<Segment>> = Vec::new();
        for router in &self.routers {
            let mut joined = Vec::new();
            for &nic in &router.nics {
                let plane = self.carrier_at(nic, channel).map(|(.., plane)| plane);
                let active = plane
                    .is_some_and(|plane| plane.forwarding.active.contains(self.nics[nic].port));
                let Some(segment) = self.segment(nic).filter(|_| active) else { continue };
                assert!(
                    !joined.contains(&segment),
                    "{} closes a loop on {segment:?}",
                    router.config.name
                );
                let tree = trees.iter().position(|tree| tree.contains(&segment));
                joined.extend(tree.map_or(vec![segment], |tree| trees.swap_remove(tree)));
            }
            trees.push(joined);
        }
    }

    /// Every subscriber knows how it stands, and every router is within its room.
    pub fn assert_reports(&self) {
        for (number, host) in
            self.hosts.iter().enumerate().filter(|(_, host)| !host.wish.regions.is_empty())
        {
            let near: Vec<_> =
                self.segment(host.nic).into_iter().flat_map(|at| self.nics_on(at)).collect();
            let is_router = |node| matches!(node, Node::Router(_)) && self.is_running(node);
            let expected = if near.iter().any(|&nic| self.carrier_at(nic, host.channel).is_some()) {
                Status::InForce
            } else if near.iter().any(|&nic| is_router(self.nics[nic].node)) {
                Status::NotCarried
            } else {
                Status::NoRouter
            };
            assert_eq!(self.status(number), expected, "host {number}");
        }
        for router in &self.routers {
            let Some(running) = &router.running else { continue };
            let boxes: usize = router.planes.iter().map(|plane| plane.boxes.len()).sum();
            let floor = router.nics.len() * router.planes.len();
            assert!(
                boxes <= router.config.max_boxes.get().max(floor),
                "{boxes} boxes are too many"
            );
            for (summary, plane) in running.summary().channels.iter().zip(&router.planes) {
                assert!(summary.settled, "{summary:?}");
                assert_eq!(
                    summary.boxes,
                    plane.boxes.values().map(|&times| usize::from(times)).sum::<usize>()
                );
            }
            let ports = router.planes.iter().map(|plane| plane.forwarding.active.len() as u32);
            assert_eq!(running.filters(1).run().len(), ports.sum::<u32>() as usize);
        }
    }

    /// Nothing is left of the hosts. Only standing interests keep boxes alive.
    pub fn assert_deserted(&self) {
        let mut channels = self.routers.iter().flat_map(|router| &router.config.channels);
        let standing = channels.any(|channel| !channel.interests.is_empty());
        for router in &self.routers {
            let Some(running) = &router.running else { continue };
            for neighbour in running.neighbours(self.now) {
                assert!(
                    neighbour.role == Role::Router && (standing || neighbour.boxes == 0),
                    "{neighbour:?}"
                );
            }
            for plane in &router.planes {
                assert!(standing || plane.boxes.is_empty(), "{:?}", plane.boxes);
                assert_eq!(plane.forwarding.senders.advertisers, []);
            }
            assert_eq!(running.summary().services, 0);
        }
    }
}
