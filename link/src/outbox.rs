//! All that waits to be sent, and filling a packet with it in the order of priority.

use std::collections::VecDeque;
use std::time::Instant;

use crate::flight::Packet;
use crate::history::Encoder;
use crate::message::MAX_CLASSES;
use crate::queue::Queue;
use crate::reliable::{Place, Sender};
use crate::wire::{Frame, PieceId};
use crate::{Class, Counter, Counters, MAX_PACKET, Message};

/// AFSP has at most 64 messages in flight each way.
const MAX_SIGNALLING: usize = 256;
/// With this much waiting, even well-compressed messages fill a packet.
const FULL_PACKET: usize = 8 << 10;

/// The message of an unreliable class that is on its way out.
#[derive(Default)]
struct Cursor {
    message: Option<Message>,
    place: Place,
}

#[derive(Default)]
pub struct Outbox {
    signalling: VecDeque<Message>,
    /// The control class, and then the reliable classes that have been used.
    reliable: Vec<Sender>,
    best_effort: Queue,
    signalling_cursor: Cursor,
    best_effort_cursor: Cursor,
    /// The last best-effort message that was counted as lost.
    last_lost: Option<u64>,
    /// The memory of the reliable messages that have come since a packet last had room left.
    reliable_cost: usize,
    pub encoder: Encoder,
}

/// The class of each of [`Outbox::reliable`].
fn reliable_classes() -> impl Iterator<Item = Class> {
    [Class::Control].into_iter().chain((0..MAX_CLASSES as u8).map(Class::Reliable))
}

impl Outbox {
    fn sender(&mut self, class: Class) -> &mut Sender {
        let index = class.code() - Class::Control.code();
        if self.reliable.len() <= index {
            self.reliable.resize_with(index + 1, Sender::default);
        }
        &mut self.reliable[index]
    }

    pub fn push_signalling(&mut self, message: Message) -> bool {
        let has_room = self.signalling.len() < MAX_SIGNALLING;
        self.signalling.extend(has_room.then_some(message));
        has_room
    }

    pub fn push_reliable(
        &mut self,
        class: Class,
        message: Message,
        until: Option<Instant>,
    ) -> bool {
        self.reliable_cost += message.cost();
        self.sender(class).push(message, until)
    }

    pub fn best_effort(&mut self) -> &mut Queue {
        &mut self.best_effort
    }

    pub fn has_signalling(&self) -> bool {
        !self.signalling.is_empty() || self.signalling_cursor.message.is_some()
    }

    /// Whether anything but signalling waits, and if so whether it fills a packet.
    pub fn data(&self) -> Option<bool> {
        let has_data = self.best_effort.len() > 0
            || self.best_effort_cursor.message.is_some()
            || self.reliable.iter().any(Sender::has_work);
        let begun = self.best_effort_cursor.message.as_ref().map_or(0, Message::cost);
        has_data.then(|| self.best_effort.cost() + begun + self.reliable_cost >= FULL_PACKET)
    }

    pub fn awaits_ack(&self) -> bool {
        self.reliable.iter().any(Sender::awaits_ack)
    }

    pub fn queued(&self) -> usize {
        self.best_effort.len()
    }

    /// The datagrams that would be lost with the session.
    pub fn outstanding(&self) -> usize {
        self.queued() + self.reliable.iter().skip(1).map(Sender::outstanding).sum::<usize>()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reliable.iter().filter_map(Sender::deadline).min()
    }

    pub fn expire_reliable(&mut self, now: Instant) {
        self.reliable.iter_mut().for_each(|sender| sender.expire(now));
    }

    pub fn put_skips(&mut self, packet: &mut Packet, out: &mut Vec<u8>) {
        for (sender, class) in self.reliable.iter_mut().zip(reliable_classes()) {
            if let Some(before) = sender.take_skip() {
                Frame::Skip(class, before).put(out);
                packet.skips.push((class, before));
            }
        }
    }

    /// Adds signalling to a packet. Returns whether all of it did fit.
    pub fn put_signalling(&mut self, packet: &mut Packet, out: &mut Vec<u8>) -> bool {
        let mut writer = Writer { encoder: &mut self.encoder, packet, out };
        writer.drain(Class::Signalling, &mut self.signalling_cursor, || self.signalling.pop_front())
    }

    pub fn put_data(&mut self, packet: &mut Packet, out: &mut Vec<u8>, counters: &mut Counters) {
        let mut writer = Writer { encoder: &mut self.encoder, packet, out };
        for (sender, class) in self.reliable.iter_mut().zip(reliable_classes()) {
            while let Some((place, message)) = sender.next() {
                if !writer.put(class, place, message) {
                    return;
                }
                counters[Counter::Repairs] +=
                    u64::from(sender.advance() && class != Class::Control);
            }
        }
        self.reliable_cost = 0;
        writer.drain(Class::BestEffort, &mut self.best_effort_cursor, || self.best_effort.pop());
    }

    pub fn acknowledge(&mut self, packet: Packet) {
        for (id, stored) in packet.pieces {
            self.encoder.acknowledge(stored);
            if id.class.is_reliable() {
                self.sender(id.class).acknowledge(id.message);
            }
        }
        for (class, before) in packet.skips {
            self.sender(class).acknowledge_skip(before);
        }
    }

    pub fn lose(&mut self, packet: Packet, counters: &mut Counters) {
        for (PieceId { class, message, index, .. }, _) in packet.pieces {
            if class.is_reliable() {
                self.sender(class).lose((message, index));
            } else if class == Class::BestEffort && self.last_lost.replace(message) != Some(message)
            {
                counters[Counter::Path] += 1;
            }
        }
    }
}

struct Writer<'a> {
    encoder: &'a mut Encoder,
    packet: &'a mut Packet,
    out: &'a mut Vec<u8>,
}

impl Writer<'_> {
    /// Adds a piece to the packet, if it fits.
    fn put(&mut self, class: Class, (number, index): Place, message: &Message) -> bool {
        let id = PieceId { class, message: number, index, is_last: index + 1 == message.pieces() };
        let (start, (bytes, record)) = (self.out.len(), message.piece(index));
        Frame::Piece(id).put(self.out);
        self.encoder.encode(bytes, record, self.out);
        if self.out.len() > MAX_PACKET {
            self.out.truncate(start);
            return false;
        }
        self.packet.pieces.push((id, self.encoder.store(bytes, record)));
        true
    }

    /// Adds the messages of an unreliable class. Returns whether all did fit.
    fn drain(
        &mut self,
        class: Class,
        Cursor { message, place }: &mut Cursor,
        mut pop: impl FnMut() -> Option<Message>,
    ) -> bool {
        while let Some(current) = message.take().or_else(&mut pop) {
            while place.1 < current.pieces() {
                if !self.put(class, *place, &current) {
                    *message = Some(current);
                    return false;
                }
                place.1 += 1;
            }
            *place = (place.0 + 1, 0);
        }
        true
    }
}
