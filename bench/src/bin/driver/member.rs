//! Reliable interactions of the library `afsp`, with its defaults.

use afsp::blocking::Member;
use afsp::{Auth, Class, Delivery, Event, Options, Outgoing};
use anyhow::{Result, bail};
use testbed::{CHANNEL, PATIENCE};

use crate::{Log, Sender};

const CLASS: Class = Class(1);

fn join() -> Result<Member> {
    Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?)
}

pub fn publish() -> Result<Member> {
    let member = join()?;
    member.publish(CLASS)?;
    member.in_force(PATIENCE)?;
    Ok(member)
}

impl Sender for Member {
    fn send(&mut self, x: u64, message: &[u8]) -> Result<()> {
        let (position, message) = ([x as f64], Outgoing::interaction(CLASS, message));
        Ok(Member::send(self, message.at(&position).delivery(Delivery::Reliable))?)
    }
}

pub fn receive(shares: u64, index: u64, mut log: Log) -> Result<()> {
    let member = join()?;
    let region = (shares > 1).then(|| member.create_region(&*format!("x = {}", index % shares)));
    member.subscribe(CLASS, region.transpose()?)?;
    member.in_force(PATIENCE)?;
    println!("ready");
    loop {
        match member.recv()? {
            Event::Message(message) => log.add(&message.payload)?,
            other => bail!("the library reports {other:?}"),
        }
    }
}
