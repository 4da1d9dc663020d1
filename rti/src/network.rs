//! What the services act through: the member, and the callbacks that they make.

use std::sync::Arc;
use std::thread::Thread;
use std::time::Instant;

use afsp::blocking::Member;
use afsp::{Class, Delivery, MemberId, Outgoing};
use serde::Serialize;

use crate::bundles::{BundleKey, Bundler};
use crate::wire::{self, DirectoryMessage};
use crate::{Callback, Result, Transportation};

pub struct Network {
    pub member: Arc<Member>,
    /// That of [`DirectoryMessage`] messages.
    pub directory: Class,
    /// That of [`wire::Control`] in the federation that it last joined. Its first coordinate, if it
    /// has one, is whom it is for.
    pub control: Class,
    /// They go to the federate's queue when the lock is given up.
    pub callbacks: Vec<Callback>,
    /// It is unparked when a flush comes to be due at some time.
    pub timer: Option<Thread>,
    bundler: Bundler,
    last_object: u32,
}

impl Network {
    pub fn new(member: Arc<Member>) -> Self {
        Self {
            member,
            directory: wire::class(&["directory"]),
            control: Class::ANY,
            callbacks: Vec::new(),
            timer: None,
            bundler: Bundler::new(Instant::now()),
            last_object: 0,
        }
    }

    /// An AFSP object id that no other member has.
    pub fn new_object(&mut self) -> afsp::ObjectId {
        self.last_object = self.last_object.wrapping_add(1).max(1);
        afsp::ObjectId(u64::from(self.member.id().0) << 32 | u64::from(self.last_object))
    }

    /// Sends an update or an interaction, which in a burst waits for others.
    pub fn send_record(
        &mut self,
        class: Class,
        position: &[f64],
        how: Transportation,
        record: &impl Serialize,
    ) -> Result<()> {
        let key = BundleKey::new(class, position, how != Transportation::BestEffort);
        let was_waiting = self.flush_due().is_some();
        if self.bundler.push(Instant::now, key, record) {
            return self.flush();
        }
        self.timer.iter().filter(|_| !was_waiting).for_each(Thread::unpark);
        Ok(())
    }

    /// Sends to all federates, or to the one that `position` names.
    pub fn send_control(&mut self, position: &[f64], control: &wire::Control) -> Result<()> {
        self.send_record(self.control, position, Transportation::Reliable, control)?;
        self.flush()
    }

    /// When [`Self::flush`] is due.
    pub fn flush_due(&self) -> Option<Instant> {
        self.bundler.due()
    }

    /// Sends the records that are waiting. One that fails does not stop the others.
    pub fn flush(&mut self) -> Result<()> {
        let is_burst = self.flush_due().is_some();
        let mut outcome = Ok(());
        for (key, payload) in
            self.bundler.take(Instant::now(), BundleKey::new(self.control, &[], true))
        {
            let position = key.position();
            let message = Outgoing::interaction(key.class, &payload).at(&position);
            let message = match key.is_reliable {
                // The repair that a new subscriber may need is worth the saving only in a burst.
                true if is_burst => message.on_demand(),
                true => message.delivery(Delivery::Reliable),
                false => message,
            };
            outcome = outcome.and(self.member.send(message));
        }
        Ok(outcome?)
    }

    /// Sends a message as it is, after the records that are waiting.
    pub fn send(&mut self, message: Outgoing) -> Result<()> {
        let flushed = self.flush();
        self.warn_of(flushed);
        Ok(self.member.send(message)?)
    }

    /// Sends to one connection or to all, reliably.
    pub fn tell(&mut self, to: Option<MemberId>, message: &DirectoryMessage) {
        let payload = wire::encode(message);
        let message = Outgoing::interaction(self.directory, &payload).delivery(Delivery::Reliable);
        let outcome = self.send(to.map_or(message, |to| message.to(to)));
        self.warn_of(outcome);
    }

    /// For a failure that no caller waits for.
    pub fn warn_of(&mut self, outcome: Result<()>) {
        self.callbacks.extend(outcome.err().map(|error| Callback::Warning(error.text)));
    }
}
