//! Members on the hosts, and their datagrams' way through the data planes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use afsp_proto::host::Channel;
use afsp_proto::member::{Context, Event, Member, Transport};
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
}

pub struct MemberBox {
    pub member: Member,
    sockets: Sockets,
    /// All that the application has been told.
    pub events: Vec<Event>,
    /// The datagrams that came to its link, and of which the faults have lost every copy.
    pub lost: BTreeSet<Vec<u8>>,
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
        self.start(Node::Host(host));
        let space = self.routers[0].config.channels[0].space.clone();
        let member = Member::new(Channel { address: group(0), space }, self.rng.random(), None);
        let (member, (sockets, events, lost)) = (member.unwrap(), Default::default());
        self.hosts[host].member = Some(MemberBox { member, sockets, events, lost });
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
        let MemberBox { member, sockets, events, .. } = machine.member.as_mut().unwrap();
        let signalling = machine.running.as_mut().unwrap();
        let result =
            call(member, Context { now: self.now, host: signalling, transport: sockets }, sockets);
        events.extend(std::iter::from_fn(|| member.next_event()));
        sockets.sent.take().into_iter().for_each(|datagram| self.multicast(host, &datagram));
        result
    }

    /// Runs the timers of a host's member, and says when they are next due.
    pub(super) fn wake_member(&mut self, host: usize) -> Option<Instant> {
        self.hosts[host].member.as_ref()?;
        self.drive(host, |member, Context { now, host, .. }, sockets| {
            member.expire(now);
            member.send_heartbeats(now, usize::MAX, sockets).unwrap();
            let due = member.poll_host(now, host);
            [due, member.heartbeat_deadline(), member.expiry_deadline()].into_iter().flatten().min()
        })
    }

    pub(super) fn receive_data(&mut self, from: usize, to: usize, datagram: &[u8]) {
        let source = self.nics[self.hosts[from].nic].address;
        if self.hosts[to].member.as_ref().is_some_and(|it| it.sockets.has_joined.get()) {
            self.call(to, |member, context, _| member.receive(context.now, source, datagram));
        }
    }

    fn multicast(&mut self, from: usize, datagram: &[u8]) {
        let Some(sender) = self.sender(from) else { return };
        let records = self.routers[0].config.channels[0].space.records(datagram).unwrap();
        let passes = |filter: &Hyperbox| {
            records.iter().any(|keys| filter.matches(|dimension| keys[usize::from(dimension)]))
        };
        let journey = self.trace_where(sender, &passes);
        assert!(!journey.repeats, "the routers duplicate a datagram: {journey:?}");
        self.notice(&journey);

        let DataFaults { loss, duplication, jitter } = self.data_faults;
        for to in (0..self.hosts.len()).filter(|&to| to != from) {
            if !self.segment(self.hosts[to].nic).is_some_and(|it| journey.reaches(it)) {
                continue;
            }
            let copies = 1 + usize::from(self.rng.random_bool(duplication));
            let copies = (0..copies).filter(|_| !self.rng.random_bool(loss)).count();
            for _ in 0..copies {
                let at = self.now + self.up_to(jitter);
                self.agenda.deliver(at, from, to, datagram.into());
            }
            if let (0, Some(member)) = (copies, &mut self.hosts[to].member) {
                member.lost.insert(datagram.into());
            }
        }
    }
}
