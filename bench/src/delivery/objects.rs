//! Members that publish objects and receive them, in the benchmark's own process.

use std::collections::HashMap;
use std::time::Instant;

use afsp::blocking::Member;
use afsp::{Auth, Class, Delivery, Event, ObjectId, Options, Outgoing};
use anyhow::{Context, Result, bail, ensure};
use testbed::{CHANNEL, Node, PATIENCE};

const CLASS: Class = Class(1);

/// The payloads that a subscriber should get, each with its object.
pub type Due = HashMap<Vec<u8>, ObjectId>;

fn join(host: Node) -> Result<Member> {
    host.enter(|| Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?))
}

pub struct Publisher {
    member: Member,
    updates: u64,
    /// What it has sent.
    pub due: Due,
}

impl Publisher {
    pub fn start(host: Node) -> Result<Self> {
        let member = join(host)?;
        member.publish(CLASS)?;
        member.in_force(PATIENCE)?;
        Ok(Self { member, updates: 0, due: Due::new() })
    }

    /// Gives an object a new position, and a payload of `size` bytes that is like no other.
    pub fn update(&mut self, object: u64, size: usize, delivery: Delivery) -> Result<()> {
        self.updates += 1;
        let payload = Vec::from_iter(self.updates.to_le_bytes().into_iter().cycle().take(size));
        let position = [object % 100 * 100, object / 100 * 100, self.updates].map(|it| it as f64);
        let update = Outgoing::update(CLASS, ObjectId(object), &payload);
        self.member.send(update.at(&position).delivery(delivery))?;
        self.due.insert(payload, ObjectId(object));
        Ok(())
    }
}

pub struct Subscriber(pub Member);

impl Subscriber {
    pub fn start(host: Node) -> Result<Self> {
        let member = join(host)?;
        member.subscribe(CLASS, None)?;
        Ok(Self(member))
    }

    /// Waits for each of `due`, once, and gives the bytes of their payloads.
    pub fn receive(&self, mut due: Due) -> Result<usize> {
        let (start, mut bytes) = (Instant::now(), 0);
        while !due.is_empty() {
            let event = self.0.recv_timeout(PATIENCE.saturating_sub(start.elapsed()))?;
            match event.with_context(|| format!("{} updates never came", due.len()))? {
                Event::Message(update) => {
                    let is_due =
                        due.remove(&update.payload).is_some_and(|it| Some(it) == update.object);
                    ensure!(is_due, "an update was doubled or altered: {update:?}");
                    bytes += update.payload.len();
                }
                Event::Entered(..) => {}
                other => bail!("the library reports {other:?}"),
            }
        }
        Ok(bytes)
    }
}
