//! A naive data plane, which knows only what a router's output tells it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use afsp::Port;
use afsp::router::{Forwarding, Update};
use interest::Hyperbox;

use super::Record;

/// One channel of one router.
#[derive(Default)]
pub struct Plane {
    pub forwarding: Forwarding,
    pub boxes: BTreeSet<(Port, Hyperbox)>,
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
        added.into_iter().for_each(|new| assert!(self.boxes.insert(new), "a box is added twice"));
        removed.iter().for_each(|old| assert!(self.boxes.remove(old), "no such box to remove"));
    }

    fn shortcut(&self, from: Port, origin: Origin) -> Option<u64> {
        let mut shortcuts = self.forwarding.shortcuts.iter();
        shortcuts.find(|cut| (cut.from, cut.mac) == (from, origin.mac)).map(|cut| cut.to)
    }

    /// The ports that a packet leaves by, and whether it took a search to know them.
    pub fn classify(&self, from: Port, origin: Origin, record: Record) -> (u64, bool) {
        if self.forwarding.active & from.bit() == 0 {
            return (0, false);
        }
        let eligible = self.forwarding.active & !from.bit();
        let granted = self.shortcut(from, origin).unwrap_or(0) & eligible;
        let mut verdict = (granted, false);
        for (port, wanted) in &self.boxes {
            if eligible & !granted & port.bit() != 0 {
                let matches = wanted.matches(|dimension| record[usize::from(dimension)]);
                verdict = (verdict.0 | if matches { port.bit() } else { 0 }, true);
            }
        }
        verdict
    }

    pub fn is_stranger(&self, from: Port, origin: Origin) -> bool {
        self.forwarding.watched & from.bit() != 0
            && self.shortcut(from, origin).is_none()
            && !self.forwarding.advertisers.contains(&(from, origin.sender))
    }
}
