//! The calls that send.

use std::io;
use std::time::{Duration, Instant};

use super::error::Error;
use super::header::{self, Parts};
use super::message::{Class, Delivery, ObjectId, Outgoing};
use super::objects::Repair;
use super::segments::{OVERHEAD, Stored};
use super::sender::SendOptions;
use super::{Member, Transport};
use crate::{OverLimit, require};

impl Member {
    /// Sends an update or an interaction. It fails with [`io::ErrorKind::WouldBlock`] if there is
    /// no room: for a reliable one in memory, and for any other in the transport.
    pub fn send(
        &mut self,
        now: Instant,
        message: Outgoing,
        transport: &impl Transport,
    ) -> Result<(), Error> {
        let (space, class) = (self.channel.space.name(), message.class);
        let has_header = self.content.has_header;
        require!(has_header, "the space `{space}` has no content header; send datagrams");
        let is_published = self.publications.has(class) || self.publications.has(Class::ANY);
        require!(is_published, "class {} is not published", class.0);
        let (parts, repair) = self.objects.prepare(message)?;
        let parts = Parts { time: Some(self.time(now)), ..parts };
        let stored = || Stored::new(&parts, parts.payload.into());
        match (message.delivery, repair) {
            (Delivery::Reliable, _) => {
                if !self.sender.reserve(now, message.to, parts.payload.len() + OVERHEAD) {
                    self.transmit_own(now, transport);
                    return Err(Error::Io(io::ErrorKind::WouldBlock.into()));
                }
                let deadline = message.deadline.and_then(|deadline| now.checked_add(deadline));
                let options = SendOptions { deadline, is_on_demand: message.is_on_demand };
                self.sender.push(now, message.to, stored(), options);
                self.signalling.is_watching |= message.is_on_demand;
            }
            (delivery, Repair::StateConsistent) => {
                let is_state = delivery == Delivery::StateConsistent;
                self.unblock(now, transport).map_err(Error::Io)?;
                self.run(now, transport, |sender, _, _, out| {
                    sender.update(stored(), is_state, out)
                });
                self.signalling.is_watching = true;
            }
            _ => {
                transport.send(&parts.write()).map_err(Error::Io)?;
                self.objects.commit(now, &parts, repair);
                return Ok(());
            }
        }
        self.objects.commit(now, &parts, repair);
        self.signalling.is_sender = true;
        self.counters.degraded += u64::from(self.signalling.is_denied());
        self.transmit_own(now, transport);
        Ok(())
    }

    /// Fails unless the transport takes the datagrams for which it had no room.
    fn unblock(&mut self, now: Instant, transport: &dyn Transport) -> io::Result<()> {
        let is_clear = self.run(now, transport, |_, _, _, out| out.outlet.blocked.is_empty());
        if is_clear { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    /// Microseconds since 1970.
    fn time(&self, now: Instant) -> u64 {
        let (then, time) = self.time;
        (time + now.saturating_duration_since(then)).as_micros() as u64
    }

    /// Says how long it is since 1970, for the times of messages.
    pub fn set_time(&mut self, now: Instant, time: Duration) {
        self.time = (now, time);
    }

    /// Sends `payload` as it is, in a space with no content header.
    pub fn send_datagram(&self, payload: &[u8], transport: &impl Transport) -> Result<(), Error> {
        let (space, has_header) = (self.channel.space.name(), self.content.has_header);
        require!(!has_header, "the space `{space}` takes messages, not plain datagrams");
        OverLimit::check("the bytes in a datagram", payload.len(), header::DATAGRAM)?;
        transport.send(payload).map_err(Error::Io)
    }

    /// Ends an object of this member.
    pub fn remove(
        &mut self,
        now: Instant,
        object: ObjectId,
        transport: &impl Transport,
    ) -> Result<(), Error> {
        let (parts, repair) = self.objects.prepare_removal(object)?;
        match repair {
            Repair::None => transport.send(&parts.write()).map_err(Error::Io)?,
            Repair::Reliable => {
                self.sender.push(now, None, Stored::new(&parts, Vec::new()), SendOptions::default())
            }
            Repair::StateConsistent => {
                self.unblock(now, transport).map_err(Error::Io)?;
                self.run(now, transport, |sender, _, _, out| sender.remove(parts.header, out));
            }
        }
        self.objects.commit(now, &parts, repair);
        self.transmit_own(now, transport);
        Ok(())
    }

    /// The objects that it has sent, and not removed.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.objects.iter().map(|(id, _)| id)
    }

    /// False only while the routers know of nobody else who wants an object where it is.
    pub fn is_object_wanted(&mut self, object: ObjectId) -> bool {
        self.signalling.is_watching = true;
        let place = self.objects.place(object);
        place.is_none_or(|(header, position)| self.sender.states().is_wanted_at(header, position))
    }

    /// Whether all known receivers have all its reliable messages. If not, it asks them until they do.
    pub fn flush(&mut self, now: Instant, transport: &impl Transport) -> bool {
        let is_flushed = self.sender.flush(now);
        self.transmit_own(now, transport);
        is_flushed
    }

    /// Tells other members that it is leaving. Gives whether any has a use for that.
    pub fn say_goodbye(&mut self, now: Instant, transport: &impl Transport) -> bool {
        self.run(now, transport, |sender, receiver, _, out| {
            sender.say_goodbye(out) | receiver.say_goodbye(out)
        })
    }

    /// What [`Self::transmit`] does for the sending side alone.
    fn transmit_own(&mut self, now: Instant, transport: &dyn Transport) {
        if self.signalling.is_sender {
            self.run(now, transport, |sender, _, sink, out| sender.transmit(sink.queue, out));
        }
    }

    /// Sends some of the messages, heartbeats, summaries, reports and repairs that are due. Call it
    /// after any input but a send, and at [`Self::deadline`]. It fails only if the transport would block.
    pub fn transmit(&mut self, now: Instant, transport: &impl Transport) -> io::Result<()> {
        self.due = None;
        self.run(now, transport, |_, receiver, sink, out| receiver.transmit(sink, out));
        self.transmit_own(now, transport);
        self.unblock(now, transport)?;
        for outcome in (0..64).map_while(|_| self.objects.send_heartbeat(now, transport)) {
            match outcome {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
                outcome => self.counters.unsent += u64::from(outcome.is_err()),
            }
        }
        Ok(())
    }

    /// When [`Self::transmit`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        self.due.into_iter().chain(self.objects.deadline()).min()
    }
}
