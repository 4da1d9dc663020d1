//! What the services act through: the member, and the callbacks that they make.

use std::sync::Arc;

use afsp::blocking::Member;
use afsp::{Class, Delivery, MemberId, Outgoing};
use serde::Serialize;

use crate::wire::{self, DirectoryMessage};
use crate::{Callback, Result, Transportation};

pub struct Network {
    pub member: Arc<Member>,
    /// That of [`DirectoryMessage`] messages.
    pub directory: Class,
    /// They go to the federate's queue when the lock is given up.
    pub callbacks: Vec<Callback>,
    last_object: u32,
}

impl Network {
    pub fn new(member: Arc<Member>) -> Self {
        Self {
            member,
            directory: wire::class(&["directory"]),
            callbacks: Vec::new(),
            last_object: 0,
        }
    }

    /// An AFSP object id that no other member has.
    pub fn new_object(&mut self) -> afsp::ObjectId {
        self.last_object = self.last_object.wrapping_add(1).max(1);
        afsp::ObjectId(u64::from(self.member.id().0) << 32 | u64::from(self.last_object))
    }

    /// Sends something that belongs to no AFSP object.
    pub fn send(
        &self,
        class: Class,
        position: &[f64],
        how: Transportation,
        payload: &impl Serialize,
    ) -> Result<()> {
        let delivery = if how == Transportation::BestEffort {
            Delivery::BestEffort
        } else {
            Delivery::Reliable
        };
        let payload = wire::encode(payload);
        Ok(self
            .member
            .send(Outgoing::interaction(class, &payload).at(position).delivery(delivery))?)
    }

    /// Sends to one connection or to all, reliably.
    pub fn tell(&mut self, to: Option<MemberId>, message: &DirectoryMessage) {
        let payload = wire::encode(message);
        let message = Outgoing::interaction(self.directory, &payload).delivery(Delivery::Reliable);
        let outcome = self.member.send(to.map_or(message, |to| message.to(to)));
        self.warn_of(outcome.map_err(Into::into));
    }

    /// For a failure that no caller waits for.
    pub fn warn_of(&mut self, outcome: Result<()>) {
        self.callbacks.extend(outcome.err().map(|error| Callback::Warning(error.text)));
    }
}
