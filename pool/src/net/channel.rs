//! A pool's own channel. The pool is a class, and a message's `x` is its addressee.

use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Class, Error, Event, Outgoing};
use xxhash_rust::xxh64::xxh64;

use super::BATCH;
use crate::Counters;
use crate::frame::require;
use crate::protocol::{EVERYONE, Id};

pub struct Channel {
    pub member: Member,
    class: Class,
    unsent: u64,
}

impl Channel {
    pub fn join(name: &str, options: afsp::Options) -> Result<Self, Error> {
        require(!name.is_empty(), || "a pool's name cannot be empty".into())?;
        let class = Class((xxh64(name.as_bytes(), 0) >> 33) as u32);
        let channel = Self { member: Member::join(options)?, class, unsent: 0 };
        let region =
            channel.member.create_region(format!("x = {EVERYONE} or x = {}", channel.id()))?;
        channel.member.subscribe(class, region)?;
        channel.member.publish(class)?;
        Ok(channel)
    }

    pub fn id(&self) -> Id {
        self.member.id().0
    }

    pub fn send(&mut self, to: Id, payload: &[u8]) {
        let sent = self.member.send(Outgoing::interaction(self.class, payload).at(&[to.into()]));
        self.unsent += u64::from(sent.is_err());
    }

    /// Waits at most `limit` for a message, and gives it and those behind it.
    pub fn messages(&self, limit: Duration) -> impl Iterator<Item = (Id, Vec<u8>)> {
        let next = |limit| self.member.recv_timeout(limit).ok().flatten();
        let events =
            next(limit).into_iter().chain(std::iter::from_fn(move || next(Duration::ZERO)));
        events.take(BATCH).filter_map(|event| match event {
            Event::Message(message) => Some((message.sender.0, message.payload)),
            _ => None,
        })
    }

    /// Adds its own to [`Exercise::count`](super::exercise::Exercise::count).
    pub fn count(&self, counters: &mut Counters) {
        counters.pool_unsent = self.unsent;
        counters.overrun += self.member.counters().overrun;
    }

    pub fn trouble(&self) -> Option<String> {
        super::trouble(&self.member, "the pool's channel")
    }
}
