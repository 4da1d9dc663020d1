//! What each member wants of one channel.
//!
//! An index answers for 64 ports, so members have numbers, and each 64 of those have an index.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use afsp_proto::router::GrantChange;
use afsp_proto::{Port, PortSet};
use foldhash::HashMap;
use interest::{Hyperbox, Space};
use router_common::search::Outcome;
use router_index::{Arena, HeapIndex};
use slab::Slab;

use super::members::Member;

const GROUP: usize = u64::BITS as usize;

/// It keeps its number until its connection has ended and its boxes are out of the index.
#[derive(Default)]
struct Subscriber {
    member: Option<Rc<Member>>,
    boxes: usize,
}

pub struct Subscribers {
    space: Space,
    all: Slab<Subscriber>,
    numbers: HashMap<SocketAddr, usize>,
    indexes: Vec<HeapIndex>,
}

impl Subscribers {
    pub fn new(space: Space) -> Self {
        Self { space, all: Slab::new(), numbers: HashMap::default(), indexes: Vec::new() }
    }

    /// Changes the one at an address, and gives its number.
    fn change(&mut self, address: SocketAddr, change: impl FnOnce(&mut Subscriber)) -> usize {
        let new = || self.all.insert(Subscriber::default());
        let number = *self.numbers.entry(address).or_insert_with(new);
        change(&mut self.all[number]);
        if let Subscriber { member: None, boxes: 0 } = self.all[number] {
            self.all.remove(number);
            self.numbers.remove(&address);
        }
        number
    }

    /// Says who is connected from an address.
    pub fn set_member(&mut self, address: SocketAddr, member: Option<Rc<Member>>) {
        self.change(address, |subscriber| subscriber.member = member);
    }

    /// Takes in changes to what members are granted.
    pub fn update(
        &mut self,
        arena: &mut Arena,
        changes: impl Iterator<Item = GrantChange>,
    ) -> io::Result<()> {
        let mut groups = BTreeMap::<usize, [Vec<(Port, Hyperbox)>; 2]>::new();
        for GrantChange { neighbour, added, removed, .. } in changes {
            let Some((_, address)) = neighbour else { continue };
            let number =
                self.change(address, |it| it.boxes = it.boxes + added.len() - removed.len());
            let (group, port) =
                (groups.entry(number / GROUP).or_default(), Port((number % GROUP) as u8));
            for (all, boxes) in group.iter_mut().zip([added, removed]) {
                all.extend(boxes.into_iter().map(|hyperbox| (port, hyperbox)));
            }
        }
        let needed = groups.last_key_value().map_or(0, |(group, _)| group + 1);
        self.indexes.resize_with(needed.max(self.indexes.len()), || HeapIndex::new(&self.space));
        let outcomes = groups
            .iter()
            .map(|(&n, [added, removed])| self.indexes[n].update(arena, added, removed));
        // An index that has failed passes everything, and the others must still be updated.
        outcomes.fold(Ok(()), Result::and)
    }

    /// Gives `take` each member that wants a payload. Returns whether every search was exact.
    pub fn search(&self, arena: &Arena, payload: &[u8], mut take: impl FnMut(&Member)) -> bool {
        let mut is_exact = true;
        for (group, index) in self.indexes.iter().enumerate() {
            let (ports, outcome) = index.search(arena, payload, PortSet::ALL);
            let wanting =
                ports.iter().filter_map(|port| self.all.get(group * GROUP + port.index()));
            wanting.filter_map(|it| it.member.as_deref()).for_each(&mut take);
            is_exact &= outcome == Outcome::Exact;
        }
        is_exact
    }
}
