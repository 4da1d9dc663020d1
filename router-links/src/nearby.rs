//! What one site has been told of the [regions](super::regions) of `within`, and what it has told.

use std::net::SocketAddr;

use foldhash::{HashMap, HashSet};
use interest::{Bound, Filter, Hyperbox, HyperboxExt, Space};
use link::Malformed;
use router_index::Matcher;

/// The most that is kept of one site's boxes. With more, everything counts as near it.
const MAX_BOXES: usize = 1 << 18;
/// The most changes in one message.
const MAX_CHANGES: usize = 128;
/// The first byte of a control message about boxes. Any other is left for later versions.
const BOXES: u8 = 1;

/// A channel's address, and a box in its space.
pub type Region = (SocketAddr, Hyperbox);

/// What one site has told, and has been told.
#[derive(Default)]
pub struct Nearby {
    pub heard: HashSet<Region>,
    is_overflowing: bool,
    /// Of `heard`, for the channels that have been asked about.
    matchers: HashMap<SocketAddr, (usize, Option<Matcher>)>,
    told: HashSet<Region>,
    /// Those of which it may have to be told a change.
    pub stale: HashSet<Region>,
}

impl Nearby {
    /// Whether any record of a payload is in the site's boxes.
    pub fn contains(&mut self, channel: SocketAddr, space: &Space, payload: &[u8]) -> bool {
        let dimensions = space.dimensions().len();
        let (_, matcher) = self.matchers.entry(channel).or_insert_with(|| {
            let boxes = self.heard.iter().filter(|it| it.0 == channel && fits(&it.1, dimensions));
            let mut matcher = Matcher::new(space.clone(), Filter::default()).ok();
            matcher.take_if(|it| it.update(boxes.map(|it| it.1.clone()), true).is_err());
            (dimensions, matcher)
        });
        self.is_overflowing || matcher.as_ref().is_none_or(|it| it.matches(payload).0)
    }

    /// Says that the channels' spaces may have changed.
    pub fn forget_spaces(&mut self) {
        self.matchers.clear();
    }

    /// Takes in a control message, and adds what it changes to `changed`.
    pub fn receive(&mut self, message: &[u8], changed: &mut Vec<Region>) -> Result<(), Malformed> {
        let Some((&BOXES, mut input)) = message.split_first() else { return Ok(()) };
        while !input.is_empty() {
            let (region, is_added) = decode(&mut input).ok_or(Malformed)?;
            let has_room = self.heard.len() < MAX_BOXES;
            self.is_overflowing |= is_added && !has_room;
            let is_change = match is_added {
                true => has_room && self.heard.insert(region.clone()),
                false => self.heard.remove(&region),
            };
            if !is_change {
                continue;
            }
            if let Some((dimensions, matcher)) = self.matchers.get_mut(&region.0)
                && fits(&region.1, *dimensions)
            {
                matcher.take_if(|it| it.update([region.1.clone()], is_added).is_err());
            }
            changed.push(region);
        }
        Ok(())
    }

    /// Has everything that the site was told looked at again.
    pub fn review(&mut self) {
        self.stale.extend(self.told.iter().cloned());
    }

    /// The changes that the site is due, additions first.
    pub fn changes(&self, is_due: impl Fn(&Region) -> bool) -> Vec<(Region, bool)> {
        let states = self.stale.iter().map(|region| (region, is_due(region)));
        let changes = states.filter(|(region, is_due)| self.told.contains(region) != *is_due);
        let mut changes = Vec::from_iter(changes.map(|(region, is_due)| (region.clone(), is_due)));
        changes.sort_by_key(|(_, is_added)| !is_added);
        changes
    }

    /// Gives those to `send`. What that has no room for stays due.
    pub fn tell(&mut self, changes: &[(Region, bool)], mut send: impl FnMut(Vec<u8>) -> bool) {
        self.stale = HashSet::default();
        for (number, some) in changes.chunks(MAX_CHANGES).enumerate() {
            let mut message = vec![BOXES];
            some.iter().for_each(|(region, is_added)| encode(region, *is_added, &mut message));
            if !send(message) {
                let unsent = &changes[number * MAX_CHANGES..];
                return self.stale.extend(unsent.iter().map(|(region, _)| region.clone()));
            }
            for (region, is_added) in some {
                let _ = if *is_added {
                    self.told.insert(region.clone())
                } else {
                    self.told.remove(region)
                };
            }
        }
    }
}

/// The other end may have another space.
fn fits(hyperbox: &Hyperbox, dimensions: usize) -> bool {
    u64::from(hyperbox.mask()) >> dimensions == 0
}

fn encode((channel, hyperbox): &Region, is_added: bool, out: &mut Vec<u8>) {
    out.push(u8::from(is_added) | u8::from(channel.is_ipv6()) << 1);
    match channel {
        SocketAddr::V4(channel) => out.extend(channel.ip().octets()),
        SocketAddr::V6(channel) => out.extend(channel.ip().octets()),
    }
    out.extend(channel.port().to_be_bytes());
    out.extend(hyperbox.mask().to_be_bytes());
    out.extend(
        hyperbox.bounds().iter().flat_map(|it| [it.low, it.high]).flat_map(u64::to_be_bytes),
    );
}

fn decode(input: &mut &[u8]) -> Option<(Region, bool)> {
    fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
        input.split_off(..N)?.try_into().ok()
    }
    let [flags] = take(input)?;
    let group = if flags & 2 != 0 { take::<16>(input)?.into() } else { take::<4>(input)?.into() };
    let channel = SocketAddr::new(group, u16::from_be_bytes(take(input)?));
    let dimensions = router_common::set_bits(u32::from_be_bytes(take(input)?).into());
    let mut key = || take(input).map(u64::from_be_bytes);
    let bounds = dimensions.map(|number| Some(Bound::new(number as u8, key()?, key()?)));
    Some(((channel, Hyperbox::new(bounds.collect::<Option<Vec<_>>>()?)), flags & 1 != 0))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_site_hears_what_it_is_told_and_survives_any_damage() {
        let (space, channel) = (Space::load("dis").unwrap(), "[ff15::3]:3000".parse().unwrap());
        let region = |pdu| (channel, Hyperbox::new([Bound::new(1, pdu, pdu)]));
        let (mut near, mut far, mut messages) = (Nearby::default(), Nearby::default(), Vec::new());
        for wanted in [[1, 2], [2, 3]] {
            near.stale.extend((1..=3).map(region));
            let changes = near.changes(|it| wanted.map(region).contains(it));
            near.tell(&changes, |_| false);
            assert_eq!(near.changes(|it| wanted.map(region).contains(it)).len(), changes.len());
            near.tell(&changes, |message| {
                messages.push(message.clone());
                far.receive(&message, &mut Vec::new()).is_ok()
            });
            let found = (1..=3).filter(|&pdu| far.contains(channel, &space, &[7, 1, pdu as u8]));
            assert_eq!(Vec::from_iter(found), wanted);
        }
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let refused = (0..5000).filter(|n| {
            let mut message = messages[n % 2].clone();
            let place = random.random_range(0..message.len());
            message[place] = random.random();
            far.receive(&message, &mut Vec::new()).is_err()
        });
        assert!(refused.count() > 100);
    }
}
