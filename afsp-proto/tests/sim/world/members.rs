//! Members on the hosts, and their datagrams' way through the data planes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use afsp_proto::host::Channel;
use afsp_proto::member::{Context, Event, Member, MemberId, Settings, Transport};
use interest::{Hyperbox, Space, SpaceExt};
use rand::RngExt;

use super::{Node, World, group};

/// What happens to each datagram on its way to each member.
#[derive(Clone, Copy, Default)]
pub struct DataFaults {
    pub loss: f64,
    pub duplication: f64,
    /// The most that is added to the delay, which reorders.
    pub jitter: Duration,
    /// The delay and the loss of one path, which has host 0 at one end and all others at the other.
    pub delay: Duration,
    pub shared_loss: f64,
    /// Whether all control datagrams are lost.
    pub bars_control: bool,
}

pub struct MemberBox {
    pub member: Member,
    sockets: Sockets,
    /// All that the application has been told.
    pub events: Vec<Event>,
    /// The datagrams that came to its link, and of which the faults have lost every copy.
    pub lost: BTreeSet<Vec<u8>>,
    /// All that it has sent, and the bytes that have come to its link.
    pub sent: Vec<Vec<u8>>,
    pub bytes_in: usize,
    /// Whether the application reads no events.
    pub is_stalled: bool,
    /// Whether all datagrams are lost on their way in, and on their way out.
    pub is_cut: [bool; 2],
    /// Bytes a second on the way in, with a queue of 50 ms, and when that is next empty.
    pub bottleneck: Option<(f64, Instant)>,
}

#[derive(Default)]
pub struct Sockets {
    sent: RefCell<Vec<Vec<u8>>>,
    has_joined: Cell<bool>,
}

impl Transport for Sockets {
    fn send(&self, datagram: &[u8]) -> io::Result<()> {
        self.sent.borrow_mut().push(datagram.into());
        Ok(())
    }

    fn join(&self) -> io::Result<()> {
        self.has_joined.set(true);
        Ok(())
    }

    fn leave(&self) {
        self.has_joined.set(false);
    }
}

impl World {
    /// Gives channel 0 the space `objects` at every router. None may have started.
    pub fn use_objects(&mut self) {
        let space = Space::load("objects").unwrap();
        self.routers.iter_mut().for_each(|it| it.config.channels[0].space = space.clone());
    }

    /// Starts a new run of a host, with a member of channel 0.
    pub fn start_member(&mut self, host: usize) {
        self.start_member_with(host, Settings::default());
    }

    pub fn start_member_with(&mut self, host: usize, settings: Settings) {
        self.start(Node::Host(host));
        let channel =
            Channel { address: group(0), space: self.routers[0].config.channels[0].space.clone() };
        let member = Member::new(self.now, channel, MemberId(self.rng.random()), settings).unwrap();
        let (sockets, events, lost, sent, bytes_in, is_stalled, is_cut, bottleneck) =
            Default::default();
        self.hosts[host].member = Some(MemberBox {
            member,
            sockets,
            events,
            lost,
            sent,
            bytes_in,
            is_stalled,
            is_cut,
            bottleneck,
        });
    }

    pub fn member_mut(&mut self, host: usize) -> &mut MemberBox {
        self.prod(Node::Host(host));
        self.hosts[host].member.as_mut().unwrap()
    }

    pub fn member(&self, host: usize) -> &MemberBox {
        self.hosts[host].member.as_ref().unwrap()
    }

    /// Makes a call on a member, and sends what that has sent.
    pub fn call<T>(
        &mut self,
        host: usize,
        call: impl FnOnce(&mut Member, Context, &Sockets) -> T,
    ) -> T {
        self.prod(Node::Host(host));
        self.drive(host, call)
    }

    fn drive<T>(
        &mut self,
        host: usize,
        call: impl FnOnce(&mut Member, Context, &Sockets) -> T,
    ) -> T {
        let machine = &mut self.hosts[host];
        let MemberBox { member, sockets, events, is_stalled, sent, .. } =
            machine.member.as_mut().unwrap();
        let signalling = machine.running.as_mut().unwrap();
        let result =
            call(member, Context { now: self.now, host: signalling, transport: sockets }, sockets);
        events.extend(std::iter::from_fn(|| (!*is_stalled).then(|| member.next_event()).flatten()));
        let datagrams = sockets.sent.take();
        sent.extend(datagrams.iter().cloned());
        datagrams.into_iter().for_each(|datagram| self.multicast(host, &datagram));
        result
    }

    /// Runs the timers of a host's member, and says when they are next due.
    pub(super) fn wake_member(&mut self, host: usize) -> Option<Instant> {
        self.hosts[host].member.as_ref()?;
        self.drive(host, |member, Context { now, host, transport }, sockets| {
            member.expire(now);
            for round in 0.. {
                assert!(round < 10_000, "a member would spin");
                let due = member.poll_host(Context { now, host, transport });
                member.transmit(now, sockets).unwrap();
                if !member.must_poll_host() && member.deadline().is_none_or(|due| due > now) {
                    return [due, member.deadline(), member.expiry_deadline()]
                        .into_iter()
                        .flatten()
                        .min();
                }
            }
            None
        })
    }

    pub fn receive_data(&mut self, from: usize, to: usize, datagram: &[u8]) {
        let source = self.nics[self.hosts[from].nic].address;
        if self.hosts[to].member.as_ref().is_some_and(|it| it.sockets.has_joined.get()) {
            self.call(to, |member, it, sockets| member.receive(it.now, source, datagram, sockets));
        }
    }

    fn multicast(&mut self, from: usize, datagram: &[u8]) {
        let Some(sender) = self.sender(from).filter(|_| !self.member(from).is_cut[1]) else {
            return;
        };
        let records = self.routers[0].config.channels[0].space.records(datagram).unwrap();
        let passes = |filter: &Hyperbox| {
            records.iter().any(|keys| filter.matches(|dimension| keys[usize::from(dimension)]))
        };
        let journey = self.trace_where(sender, &passes);
        assert!(!journey.repeats, "the routers duplicate a datagram: {journey:?}");
        self.notice(&journey);

        let DataFaults { loss, duplication, jitter, delay, shared_loss, bars_control } =
            self.data_faults;
        let is_lost_on_the_path =
            self.rng.random_bool(shared_loss) || bars_control && datagram[1] == 5;
        for to in (0..self.hosts.len()).filter(|&to| to != from) {
            if !self.segment(self.hosts[to].nic).is_some_and(|it| journey.reaches(it)) {
                continue;
            }
            let (mut start, crosses) = (self.now, from == 0 || to == 0);
            let Some(member) = self.hosts[to].member.as_mut() else { continue };
            member.bytes_in += datagram.len();
            if member.is_cut[0] || crosses && is_lost_on_the_path {
                continue;
            }
            if let Some((rate, empty)) = &mut member.bottleneck {
                if *empty > start + Duration::from_millis(50) {
                    continue;
                }
                start = start.max(*empty) + Duration::from_secs_f64(datagram.len() as f64 / *rate);
                *empty = start;
            }
            start += delay * u32::from(crosses);
            let copies = 1 + usize::from(self.rng.random_bool(duplication));
            let copies = (0..copies).filter(|_| !self.rng.random_bool(loss)).count();
            for _ in 0..copies {
                let at = start + self.up_to(jitter);
                self.agenda.deliver(at, from, to, datagram.into());
            }
            if let (0, Some(member)) = (copies, &mut self.hosts[to].member) {
                member.lost.insert(datagram.into());
            }
        }
    }
}
