//! Reading the ring buffers: this config's, and during a reload the last one's.

use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use router_common::counters::Counter;

use super::{BATCH, Channel, Worker};
use crate::dataplane::{Arrival, Arrivals, CounterMap};

impl Worker {
    /// Takes in what the programs have copied, and returns whether that was all.
    pub(super) fn read(&mut self) -> bool {
        let Self { channels, arrivals, predecessor, .. } = self;
        if let Some((arrivals, ports)) = predecessor {
            for channel in channels.values_mut() {
                channel.setup.last.inspect(|&last| channel.check_missed(arrivals, last));
            }
            let has_read_all = arrivals.read(BATCH, |arrival, counters| {
                let channel =
                    channels.values_mut().find(|it| it.setup.last == Some(arrival.channel));
                if let Some((channel, port)) = channel.zip(ports.port(arrival.port)) {
                    let renumbered = Arrival { port, sent: ports.set(arrival.sent), ..arrival };
                    channel.receive(renumbered, arrival.port, counters);
                }
            });
            if !(has_read_all && self.has_taken_over) {
                return has_read_all;
            }
            *predecessor = None;
        }
        let Some(arrivals) = arrivals.as_mut().filter(|_| self.has_taken_over) else { return true };
        channels.iter_mut().for_each(|(&number, channel)| channel.check_missed(arrivals, number));
        arrivals.read(BATCH, |arrival, counters| {
            if let Some(channel) = channels.get_mut(&arrival.channel) {
                channel.receive(arrival, arrival.port, counters);
            }
        })
    }
}

impl Channel {
    /// Any record may be outdated by one that was missed.
    fn check_missed(&mut self, arrivals: &Arrivals, number: ChannelId) {
        let missed = Duration::from_nanos(arrivals.channel(number).last_missed.get());
        if missed > self.missed {
            self.memory.store.clear();
            (self.missed, self.is_lost) = (missed, true);
        }
    }

    fn receive(&mut self, arrival: Arrival, counted_on: Port, counters: &CounterMap) {
        let sent = self.setup.reached(arrival.sent, arrival.payload);
        if arrival.time > self.missed && !self.memory.store.receive(Arrival { sent, ..arrival }) {
            counters.add(arrival.channel, counted_on, Counter::RememberFull, 1);
        }
    }
}
