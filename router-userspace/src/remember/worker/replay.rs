//! Scanning the entities after a change of interest, and sending those that it calls for.

use std::cell::LazyCell;
use std::collections::btree_map::Entry;
use std::net::IpAddr;
use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use router_common::counters::Counter;

use super::{BATCH, Channel, Worker};
use crate::remember::entity::EntityId;
use crate::remember::memory::Replay;
use crate::remember::output::{Addressing, Output};
use crate::remember::queues::Recipient;
use crate::{dataplane, joins};

/// The longest sleep, and that while there is work. The ring holds 65 ms of a million packets a
/// second.
const IDLE: Duration = Duration::from_millis(10);
const BUSY: Duration = Duration::from_millis(1);

impl Worker {
    /// Scans and sends what is due, and returns how long to sleep.
    pub(super) fn replay(&mut self) -> Duration {
        let mut sleep = if self.channels.is_empty() { Duration::MAX } else { IDLE };
        for number in Vec::from_iter(self.channels.keys().copied().filter(|_| self.has_taken_over))
        {
            let (Channel { memory, next_scan, .. }, now) =
                (&self.channels[&number], dataplane::now());
            if memory.is_scan_due() && now >= *next_scan {
                self.scan(number, now);
            }
            for port in self.channels[&number].memory.queues.ports().iter() {
                (0..BATCH / 4).try_for_each(|_| self.send_next(number, port));
            }
            let memory = &self.channels[&number].memory;
            if memory.is_scan_due() || memory.queues.len() > 0 {
                sleep = BUSY;
            }
        }
        sleep
    }

    /// Looks at every entity. It goes backward, so that one's removal meanwhile hides no other.
    fn scan(&mut self, number: ChannelId, start: Duration) -> Option<()> {
        let macs = LazyCell::new(|| joins::neighbour_macs().unwrap_or_default());
        for index in (0..self.channels.get(&number)?.memory.scan_size()).rev() {
            let find = |port, address: IpAddr| {
                let Some(link) = self.links.get(&port) else { return Recipient::Link };
                if [link.address.map(Into::into), link.address_v6.map(Into::into)]
                    .contains(&Some(address))
                {
                    return Recipient::Machine;
                }
                let mac = macs.get(&(link.index, address));
                mac.map_or(Recipient::Link, |&mac| Recipient::Host(mac))
            };
            let counters = &self.arrivals.as_ref()?.counters;
            let count = |port, counter| counters.add(number, port, counter, 1);
            self.channels.get_mut(&number)?.memory.visit(index, start, find, count);
            if index % (BATCH / 4) == 0 {
                self.read();
            }
        }
        let (channel, now) = (self.channels.get_mut(&number)?, dataplane::now());
        channel.memory.end_scan();
        // Scans take at most a quarter of the time.
        channel.next_scan = now + 3 * (now - start);
        Some(())
    }

    /// Gives one entity its turn on a port, unless it is not the time for that.
    fn send_next(&mut self, number: ChannelId, port: Port) -> Option<()> {
        let is_ready = self.output(port).is_none_or(|it| it.is_ready(dataplane::now()));
        (is_ready && self.read()).then_some(())?;
        let (to, id, since) = self.channels.get_mut(&number)?.memory.queues.pop(port)?;
        let Some(time) = self.send(number, port, to, id, Some(since)) else { return Some(()) };
        // A live record may have overtaken the replay, and must then come last.
        self.read();
        let entity = self.channels.get(&number)?.memory.store.entities.get(&id);
        if entity.is_some_and(|it| it.state.last().time > time) {
            self.send(number, port, to, id, None);
        }
        Some(())
    }

    /// Sends an entity to one who has listened `since` then, or with `None` sends its newest state
    /// whatever that is. Returns the time of what was sent.
    fn send(
        &mut self,
        number: ChannelId,
        port: Port,
        to: Recipient,
        id: EntityId,
        since: Option<Duration>,
    ) -> Option<Duration> {
        let (Channel { setup, memory, .. }, arrivals) =
            (self.channels.get_mut(&number)?, self.arrivals.as_ref()?);
        let count =
            |counter, amount: usize| arrivals.counters.add(number, port, counter, amount as u64);
        let (Replay { datagrams, point, time }, entity) =
            memory.replay(id, port, since.unwrap_or(Duration::MAX))?;
        if since.is_some() && entity.state.current_until <= dataplane::now() {
            count(Counter::ReplayOutdated, 1);
            return None;
        }
        let (plan, gateways, channel) = (&setup.plan, &setup.gateways, arrivals.channel(number));
        let mut has_left = false;
        for datagram in &datagrams {
            let both = self.outputs.get_mut(&port).zip(self.links.get(&port));
            let sent = both.and_then(|(output, link)| {
                output.send((link, Addressing { plan, gateways, channel }), to, &point, datagram)
            });
            let Some(bytes) = sent else {
                count(Counter::ReplayFailed, 1);
                return None;
            };
            count(Counter::Replayed, 1);
            count(Counter::Sent, (bytes > 0).into());
            count(Counter::SentBytes, bytes);
            has_left |= !setup.reached(port.into(), &datagram.1).is_empty();
        }
        if to == Recipient::Link && has_left {
            memory.store.note_replay(id, port);
        }
        Some(time)
    }

    fn output(&mut self, port: Port) -> Option<&mut Output> {
        Some(match self.outputs.entry(port) {
            Entry::Occupied(entry) => entry.into_mut(),
            // Other routers number the same sender's datagrams too, so each starts somewhere else.
            Entry::Vacant(entry) => {
                entry.insert(Output::open(port, dataplane::now().subsec_nanos()).ok()?)
            }
        })
    }
}
