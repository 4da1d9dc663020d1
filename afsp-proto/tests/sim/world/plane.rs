//! A naive data plane, which knows only what a router's output tells it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use afsp_proto::router::{Forwarding, Update};
use afsp_proto::{Port, PortSet};
use interest::Hyperbox;

/// Whether a packet is in a box.
pub type Passes<'a> = &'a dyn Fn(&Hyperbox) -> bool;

/// One channel of one router.
#[derive(Default)]
pub struct Plane {
    pub forwarding: Forwarding,
    /// With how often each has been added: twice at most, when it is a cover too.
    pub boxes: BTreeMap<(Port, Hyperbox), u8>,
    /// Boxes added and removed so far.
    pub churn: usize,
}

/// What a packet shows of where it came from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub sender: IpAddr,
    pub mac: [u8; 6],
}

impl Plane {
    pub fn install(&mut self, Update { added, removed, .. }: Update) {
        self.churn += added.len() + removed.len();
        for new in added {
            let times = self.boxes.entry(new).or_default();
            *times += 1;
            assert!(*times <= 2, "a box is added again and again");
        }
        for old in removed {
            let times = self.boxes.remove(&old).expect("no such box to remove");
            self.boxes.extend((times > 1).then_some((old, times - 1)));
        }
    }

    fn shortcut(&self, from: Port, origin: Origin) -> Option<PortSet> {
        let mut shortcuts = self.forwarding.senders.shortcuts.iter();
        shortcuts.find(|cut| (cut.from, cut.mac) == (from, origin.mac)).map(|cut| cut.to)
    }

    /// Whether a frame is refused, if it is from a router that is watched.
    pub fn watched(&self, from: Port, origin: Origin) -> Option<bool> {
        let mut routers = self.forwarding.routers.iter();
        routers.find(|it| (it.port, it.mac) == (from, origin.mac)).map(|it| it.is_refused)
    }

    /// The ports that a packet leaves by, and whether it took a search to know them.
    pub fn classify(&self, from: Port, origin: Origin, passes: Passes) -> (PortSet, bool) {
        if !self.forwarding.active.contains(from) || self.watched(from, origin) == Some(true) {
            return (PortSet::EMPTY, false);
        }
        let eligible = self.forwarding.active - from;
        let granted = self.shortcut(from, origin).unwrap_or_default() & eligible;
        let mut verdict = (granted, false);
        for (port, wanted) in self.boxes.keys() {
            if (eligible - granted).contains(*port) {
                let matches = passes(wanted);
                verdict = (if matches { verdict.0 | *port } else { verdict.0 }, true);
            }
        }
        verdict
    }

    pub fn is_unknown_sender(&self, from: Port, origin: Origin) -> bool {
        self.forwarding.senders.watched.contains(from)
            && self.shortcut(from, origin).is_none()
            && !self.forwarding.senders.advertisers.contains(&(from, origin.sender))
    }
}
