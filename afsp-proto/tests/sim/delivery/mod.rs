//! Reliable, directed and state-consistent delivery through filtering routers.

mod failures;
mod histories;
mod states;
mod traffic;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::Duration;

use afsp_proto::host::Status;
use afsp_proto::member::{
    Class, Counters, Delivery, Error, Event, MemberId, Message, ObjectId, Outgoing, RegionId,
};

use crate::world::{World, ms};

const CLASS: Class = Class(1);
const SENDER: usize = 0;

/// Bytes that begin with a number, and all follow from it.
fn payload(number: u32, size: usize) -> Vec<u8> {
    (number..).take(size.div_ceil(4)).flat_map(u32::to_be_bytes).collect()
}

fn number(message: &Message) -> u32 {
    let number = u32::from_be_bytes(*message.payload.first_chunk().unwrap());
    assert!(message.payload == payload(number, message.payload.len()));
    number
}

/// What an application knows of an object: its position, and the numbers of its state and of its
/// latest message.
type Value = (Vec<f64>, u32, u32);

impl World {
    /// A sender, and two routers away some receivers of a filter, each on a LAN of its own.
    fn with_receivers(seed: u64, filters: &[&str]) -> Self {
        let mut world = Self::new(seed);
        let routers = [(); 2].map(|()| world.add_router());
        world.add_link(&routers);
        let lans = Vec::from_iter((0..=filters.len().min(50)).map(|n| world.add_link(&[n.min(1)])));
        world.add_host(lans[0]);
        lans[1..].iter().cycle().take(filters.len()).for_each(|lan| _ = world.add_host(*lan));
        world.use_objects();
        world.boot();
        world.start_member(SENDER);
        world.call(SENDER, |member, it, _| member.publish(CLASS, it)).unwrap();
        (1..).zip(filters).for_each(|(host, filter)| _ = world.join(host, filter));
        world.run(ms(1500));
        assert!((0..=filters.len()).all(|host| world.status(host) == Status::InForce));
        world
    }

    fn join(&mut self, host: usize, filter: &str) -> RegionId {
        self.start_member(host);
        self.call(host, |member, context, _| {
            let region = member.create_region(filter.into()).unwrap();
            member.subscribe(CLASS, Some(region), context).map(|()| region).unwrap()
        })
    }

    fn id(&self, host: usize) -> MemberId {
        self.member(host).member.id()
    }

    fn counters(&self, host: usize) -> Counters {
        self.member(host).member.counters()
    }

    /// Sends a message, waiting for as long as the member pushes back.
    fn push(&mut self, host: usize, message: Outgoing) {
        for _ in 0..60_000 {
            match self.call(host, |member, it, sockets| member.send(it.now, message, sockets)) {
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => self.run(ms(1)),
                outcome => return outcome.unwrap(),
            }
        }
        panic!("the sender is stuck");
    }

    /// Sends reliable messages, each at an `x` of its number's last two digits.
    fn stream(&mut self, numbers: std::ops::Range<u32>, size: usize, interval: Duration) {
        for number in numbers {
            let (payload, position) = (payload(number, size), [f64::from(number % 100)]);
            let message = Outgoing::interaction(CLASS, &payload).at(&position);
            self.push(SENDER, message.delivery(Delivery::Reliable));
            self.run(interval);
        }
    }

    fn set_state(&mut self, object: u64, x: f64, number: u32) {
        let (payload, position) = (payload(number, 152), [x]);
        let update = Outgoing::update(CLASS, ObjectId(object), &payload).at(&position);
        self.push(SENDER, update.delivery(Delivery::StateConsistent));
    }

    fn messages(&self, host: usize) -> impl Iterator<Item = &Message> {
        self.member(host).events.iter().filter_map(|event| match event {
            Event::Message(message) => Some(message),
            _ => None,
        })
    }

    /// The interactions that a member has had, in order.
    fn numbers(&self, host: usize) -> Vec<u32> {
        self.messages(host).filter(|it| it.object.is_none()).map(number).collect()
    }

    /// Its events that tell of a failure.
    fn failures(&self, host: usize) -> Vec<Event> {
        let is_failure = |it: &&Event| {
            matches!(it, Event::Missed(_) | Event::SenderLost(_) | Event::ReceiverLost(..))
        };
        self.member(host).events.iter().filter(is_failure).cloned().collect()
    }

    /// What follows from a member's events, which must make sense in their order.
    fn values(&self, host: usize) -> BTreeMap<ObjectId, Value> {
        let mut values = BTreeMap::<_, Value>::new();
        for event in &self.member(host).events {
            match event {
                Event::Entered(_, id) => assert!(values.insert(*id, Value::default()).is_none()),
                Event::Left(_, id, _) => assert!(values.remove(id).is_some()),
                Event::Message(it @ Message { object: Some(id), .. }) => {
                    let (position, state, latest) = values.get_mut(id).unwrap();
                    let is_state = it.state == Some(it.sequence);
                    assert!(number(it) > if is_state { *state } else { *latest }, "it goes back");
                    *state = if is_state { number(it) } else { *state };
                    (*position, *latest) = (it.position.clone(), number(it).max(*latest));
                }
                _ => {}
            }
        }
        values
    }

    fn bytes_sent(&self, host: usize) -> usize {
        self.member(host).sent.iter().map(Vec::len).sum()
    }
}
