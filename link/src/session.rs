//! One end of a link, as a state machine.
//!
//! Give it messages and the packets that arrive. After either, and at [`Session::deadline`], call
//! [`Session::transmit`] until that has nothing.

use std::time::{Duration, Instant};

use congestion::Congestion;

use crate::acks::Acks;
use crate::flight::{Flight, Packet};
use crate::history::Decoder;
use crate::inbox::Inbox;
use crate::outbox::Outbox;
use crate::pacer::Pacer;
use crate::wire::{self, Ack, Frame, PieceId};
use crate::{Class, Counter, Counters, Malformed, Message};

/// A link on which nothing is acknowledged for so long is down.
pub const HOLD_TIME: Duration = Duration::from_secs(2);
/// After this much of that, data waits and another connection is sought.
const STALL: Duration = Duration::from_secs(1);
const KEEP_ALIVE: Duration = Duration::from_millis(200);
/// While reliable messages are in flight, probes show the loss of the last one this soon.
const TAIL_PROBE: Duration = Duration::from_millis(25);
/// What QUIC, UDP, IP and Ethernet add to a packet.
const OVERHEAD: usize = 80;
/// Every IPv4 path carries packets up to this size (RFC 791). So many larger ones, lost in a row
/// while others arrive, show that the path's MTU has shrunk.
const BLACK_HOLE: (usize, u32) = (576, 32);
/// Packets that are sent within less time may all be lost to one full queue.
const LOSS_BURST: Duration = Duration::from_millis(250);

/// One end of a link.
pub struct Session {
    /// What became of its messages. The driver adds its own counts.
    pub counters: Counters,
    /// The most that it sends, in bytes a second.
    pub rate: Option<f64>,
    epoch: Instant,
    outbox: Outbox,
    flight: Flight,
    pacer: Pacer,
    /// `None` over a transport that has its own.
    congestion: Option<Congestion>,
    /// When a packet that draws an acknowledgement last left.
    probed: Option<Instant>,
    acknowledged: Option<Instant>,
    connected: Instant,
    /// The large packets that have been lost since one arrived, and when the first and last were sent.
    large_lost: Option<(u32, Instant, Instant)>,
    /// When the newest that has arrived was sent.
    large_arrived: Instant,
    /// Until then no packet is sent for an acknowledgement alone.
    acks_paused: Instant,
    decoder: Decoder,
    acks: Acks,
    inboxes: [Inbox; Class::COUNT],
    /// How many more reliable messages may be delivered.
    budget: usize,
}

impl Session {
    /// One that has sent and received nothing.
    pub fn new(now: Instant) -> Self {
        Self {
            counters: Counters::default(),
            rate: None,
            epoch: now,
            outbox: Outbox::default(),
            flight: Flight::default(),
            pacer: Pacer::new(now),
            congestion: Some(Congestion::default()),
            probed: None,
            acknowledged: None,
            connected: now,
            large_lost: None,
            large_arrived: now,
            acks_paused: now,
            decoder: Decoder::default(),
            acks: Acks::new(now),
            inboxes: Default::default(),
            budget: usize::MAX,
        }
    }

    /// Starts afresh, as the other end has done. The counters and the rate stay.
    pub fn reset(&mut self, now: Instant) {
        let held = self.inboxes[Class::Reliable(0).code()..].iter().map(Inbox::messages);
        self.counters[Counter::Reset] += (self.outbox.outstanding() + held.sum::<usize>()) as u64;
        let Self { counters, rate, acknowledged, .. } = *self;
        *self = Self { counters, rate, acknowledged, ..Self::new(now) };
    }

    /// Says that packets now take another connection, and so perhaps another path.
    pub fn connect(&mut self, now: Instant, has_congestion_control: bool) {
        self.congestion = (!has_congestion_control).then(Congestion::default);
        (self.connected, self.probed, self.large_lost) = (now, None, None);
        self.counters[Counter::Connections] += 1;
    }

    /// Queues an AFSP message.
    pub fn send_signalling(&mut self, bytes: Vec<u8>) {
        let is_queued = self.outbox.push_signalling(Message::new(bytes, &[]));
        self.counters[Counter::Signalling] += u64::from(!is_queued);
    }

    /// Queues a message of [`Class::Control`], and returns whether there was room.
    pub fn send_control(&mut self, bytes: Vec<u8>) -> bool {
        self.outbox.push_reliable(Class::Control, Message::new(bytes, &[]), None)
    }

    /// Queues a message of a [`Class::Reliable`]. It is not sent, or sent again, after `deadline`.
    pub fn send_reliable(&mut self, class: u8, message: Message, deadline: Option<Instant>) {
        let is_queued = self.outbox.push_reliable(Class::Reliable(class), message, deadline);
        self.counters[if is_queued { Counter::Reliable } else { Counter::ReliableFull }] += 1;
    }

    /// Queues a best-effort message. While the link is full, it replaces one of the same `subject`.
    pub fn send(&mut self, now: Instant, message: Message, subject: Option<u64>) {
        self.outbox.best_effort().push(now, message, subject, &mut self.counters);
    }

    /// Puts the next packet in `out`, if one is due.
    pub fn transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> bool {
        self.run_timers(now);
        let sends_pieces = self.pieces_due(now).is_some_and(|due| due <= now);
        let is_probe = self.probe_due(now) <= now;
        if !sends_pieces && !is_probe && self.ack_due().is_none_or(|due| due > now) {
            self.outbox.best_effort().expire(now, &mut self.counters);
            return false;
        }
        out.clear();
        wire::put(out, self.flight.next_number());
        self.outbox.encoder.start_packet(out);
        let mut packet = Packet { sent: now, size: 0, pieces: Vec::new(), skips: Vec::new() };
        self.acks.take(now).into_iter().for_each(|ack| Frame::Ack(ack).put(out));
        self.outbox.put_skips(&mut packet, out);
        if sends_pieces && self.outbox.put_signalling(&mut packet, out) && self.may_send_data(now) {
            let had_data = self.outbox.data().is_some();
            self.outbox.put_data(&mut packet, out, &mut self.counters);
            if had_data && self.outbox.data().is_none() {
                self.pacer.flushed(now, packet.pieces.len() == 1);
            }
        }
        if !packet.pieces.is_empty() || !packet.skips.is_empty() {
            self.probed = Some(now);
        } else if is_probe {
            Frame::Ping.put(out);
            self.probed = Some(now);
        }
        packet.size = out.len() + OVERHEAD;
        if let Some(rate) = self.limit() {
            self.pacer.charge(now, packet.size, rate);
            // Acknowledgements of a faster sender must leave half of the rate to the rest.
            if packet.pieces.is_empty() {
                self.acks_paused = now + Duration::from_secs_f64(2.0 * packet.size as f64 / rate);
            }
        }
        self.counters[Counter::Packets] += 1;
        self.counters[Counter::PacketBytes] += packet.size as u64;
        self.flight.push(packet);
        true
    }

    /// Acts on the time, in place of [`Self::transmit`] while the connection has no room.
    pub fn expire(&mut self, now: Instant) {
        self.run_timers(now);
        self.outbox.best_effort().expire(now, &mut self.counters);
    }

    /// Best-effort messages expire only once no more can be sent. Until then their wait may be this
    /// thread's, for a core, and no sign of a full link.
    fn run_timers(&mut self, now: Instant) {
        let is_heard = !self.is_stalled(now);
        while let Some(packet) = self.flight.pop_lost(now) {
            self.counters[Counter::PacketsLost] += 1;
            if is_heard && packet.sent >= self.connected {
                self.congestion.iter_mut().for_each(|congestion| congestion.lost(1));
                if packet.size > BLACK_HOLE.0 && packet.sent > self.large_arrived {
                    let (count, first, _) = self.large_lost.unwrap_or((0, packet.sent, now));
                    self.large_lost = Some((count + 1, first, packet.sent));
                }
            }
            self.outbox.lose(packet, &mut self.counters);
        }
        self.outbox.expire_reliable(now);
        if self.outbox.queued() > 0 && !self.is_up(now) {
            self.counters[Counter::Down] += std::mem::take(self.outbox.best_effort()).len() as u64;
        }
    }

    /// When [`Self::transmit`] is next due, if nothing comes in.
    pub fn deadline(&self, now: Instant) -> Instant {
        let timers =
            [self.pieces_due(now), self.ack_due(), self.flight.loss_time(), self.outbox.deadline()];
        timers.into_iter().flatten().fold(self.probe_due(now), Instant::min)
    }

    fn ack_due(&self) -> Option<Instant> {
        self.acks.due.map(|due| due.max(self.acks_paused))
    }

    fn may_send_data(&self, now: Instant) -> bool {
        !self.is_stalled(now) && !self.flight.is_full()
    }

    fn pieces_due(&self, now: Instant) -> Option<Instant> {
        if self.outbox.has_signalling() {
            return Some(self.pacer.ready(false));
        }
        let is_full = self.outbox.data().filter(|_| self.may_send_data(now))?;
        Some(self.pacer.ready(!is_full))
    }

    fn probe_due(&self, now: Instant) -> Instant {
        let Some(probed) = self.probed else { return now };
        let is_at_tail = self.outbox.awaits_ack() && !self.is_stalled(now);
        // Probes are not paced, so on a slow link they would otherwise crowd out the data.
        let tail = (probed + TAIL_PROBE).max(self.pacer.ready(false) + TAIL_PROBE);
        if is_at_tail { tail.min(probed + KEEP_ALIVE) } else { probed + KEEP_ALIVE }
    }

    /// Takes in a packet, and gives each message that it completes to `deliver`.
    pub fn receive(
        &mut self,
        now: Instant,
        packet: &[u8],
        mut deliver: impl FnMut(Class, &[u8]),
    ) -> Result<(), Malformed> {
        let outcome = self.read(now, packet, &mut deliver);
        outcome.inspect_err(|_| self.counters[Counter::Malformed] += 1)
    }

    fn read(
        &mut self,
        now: Instant,
        mut input: &[u8],
        deliver: &mut impl FnMut(Class, &[u8]),
    ) -> Result<(), Malformed> {
        let (number, mut draws_ack) = (wire::get(&mut input)?, false);
        self.decoder.start_packet(&mut input)?;
        while !input.is_empty() {
            let frame = Frame::get(&mut input)?;
            draws_ack |= !matches!(frame, Frame::Ack(_));
            match frame {
                Frame::Ping => {}
                Frame::Ack(ack) => self.acknowledge(now, &ack)?,
                Frame::Skip(class, before) => {
                    self.inboxes[class.code()].skip(before);
                    self.deliver_in_order(class, deliver);
                }
                Frame::Piece(id @ PieceId { class, .. }) => {
                    // A packet that is not acknowledged counts as lost.
                    let Some(bytes) = self.decoder.decode(&mut input)? else { return Ok(()) };
                    let inbox = &mut self.inboxes[class.code()];
                    if id.is_whole() && !class.is_reliable() {
                        deliver(class, bytes);
                    } else if !inbox.insert(id, bytes) {
                        return Ok(());
                    } else if class.is_reliable() {
                        self.deliver_in_order(class, deliver);
                    } else if let Some(message) = inbox.take(id.message)? {
                        deliver(class, &message);
                    }
                }
            }
        }
        self.acks.note(now, number, draws_ack);
        Ok(())
    }

    fn deliver_in_order(&mut self, class: Class, deliver: &mut impl FnMut(Class, &[u8])) {
        let cost = usize::from(class != Class::Control);
        while self.budget >= cost
            && let Some(message) =
                self.inboxes[class.code()].pop(&mut self.counters[Counter::Deadline])
        {
            self.budget -= cost;
            deliver(class, &message);
        }
    }

    /// Lets so many reliable messages be delivered from now on, starting with any that were held.
    /// One repair can free thousands at once. Until this is called there is no limit.
    pub fn release(&mut self, budget: usize, mut deliver: impl FnMut(Class, &[u8])) {
        if std::mem::replace(&mut self.budget, budget) == 0 {
            let classes = (0..crate::MAX_CLASSES as u8).map(Class::Reliable);
            classes.for_each(|class| self.deliver_in_order(class, &mut deliver));
        }
    }

    /// Whether reliable messages may be waiting for [`Self::release`].
    pub fn is_holding(&self) -> bool {
        self.budget == 0
    }

    fn acknowledge(&mut self, now: Instant, ack: &Ack) -> Result<(), Malformed> {
        if self.is_stalled(now) {
            // What was lost in an outage says nothing of congestion or of the MTU.
            self.congestion.iter_mut().for_each(|congestion| *congestion = Congestion::default());
            self.connected = now;
        }
        let newest_sent = self.flight.acknowledge(now, ack, |packet| {
            self.congestion.iter_mut().for_each(|congestion| congestion.delivered(1, packet.size));
            if packet.size > BLACK_HOLE.0 {
                (self.large_lost, self.large_arrived) = (None, packet.sent.max(self.large_arrived));
            }
            self.outbox.acknowledge(packet);
        })?;
        self.acknowledged = Some(now);
        self.run_timers(now);
        if let Some((congestion, sent)) = self.congestion.as_mut().zip(newest_sent) {
            let arrival = ack.arrival as i64;
            congestion.measure(
                now,
                sent,
                arrival,
                arrival - (sent - self.epoch).as_micros() as i64,
            );
        }
        Ok(())
    }

    /// Whether packets cross it both ways.
    pub fn is_up(&self, now: Instant) -> bool {
        self.acknowledged.is_some_and(|time| now < time + HOLD_TIME)
    }

    /// Whether its connection seems to have failed.
    pub fn is_stalled(&self, now: Instant) -> bool {
        now >= self.acknowledged.map_or(self.connected, |time| time.max(self.connected)) + STALL
    }

    /// Whether its connection loses all large packets, and only those.
    pub fn is_black_holed(&self) -> bool {
        self.large_lost
            .is_some_and(|(count, first, last)| count >= BLACK_HOLE.1 && last >= first + LOSS_BURST)
    }

    /// The smoothed round-trip time.
    pub fn rtt(&self) -> Option<Duration> {
        self.flight.rtt
    }

    /// The bytes a second that [`Self::rate`] and congestion control now allow.
    pub fn limit(&self) -> Option<f64> {
        let found = self.congestion.as_ref().and_then(|congestion| congestion.limit);
        found.into_iter().chain(self.rate).reduce(f64::min)
    }

    /// The best-effort messages that wait.
    pub fn queued(&self) -> usize {
        self.outbox.queued()
    }
}
