//! Telling the user how the connection and the subscription stand.

use std::net::SocketAddr;
use std::time::Duration;

use afsp::{Member, Status};
use anyhow::{Result, bail};

/// How long a wait must last before it is reported.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

pub struct Progress {
    channel: SocketAddr,
    distributor: Option<SocketAddr>,
    /// The last line about the subscription, or about a wait.
    said: String,
    /// When it was last in force or newly connected.
    since: Duration,
    has_worked: bool,
    /// The same on this connection. A distributor keeps no grant from an earlier one.
    has_grant: bool,
}

impl Progress {
    pub fn new(channel: SocketAddr) -> Self {
        let (distributor, said, since, has_worked, has_grant) = Default::default();
        Self { channel, distributor, said, since, has_worked, has_grant }
    }

    /// Reports any change. A refusal is an error only at first: later, what was granted stays.
    pub fn update(&mut self, now: Duration, member: &Member) -> Result<()> {
        let (distributor, channel) = (member.distributor(), self.channel);
        let current = distributor.as_ref().ok().copied();
        if current != self.distributor {
            self.distributor.inspect(|old| eprintln!("disconnected from {old}"));
            current.inspect(|new| eprintln!("connected to {new}"));
            (self.distributor, self.said, self.since) = (current, String::new(), now);
            self.has_grant = false;
        }
        let line = match (distributor, member.status()) {
            (Ok(_), Status::InForce) => {
                (self.since, self.has_worked, self.has_grant) = (now, true, true);
                format!("in force: subscription on {channel}")
            }
            (_, Status::Refused(refusal)) if self.has_grant => format!("refused: {refusal}"),
            (_, Status::Refused(refusal)) if self.has_worked => {
                format!("refused, and nothing is delivered: {refusal}")
            }
            (_, Status::Refused(refusal)) => bail!("the subscription was refused: {refusal}"),
            _ if now < self.since + GRACE_PERIOD => return Ok(()),
            (Err(why), _) => format!("waiting: {why}"),
            (Ok(address), Status::NotCarried) => {
                format!("waiting: {address} does not carry {channel}")
            }
            (Ok(_), _) => "waiting: not all routers have confirmed the subscription".into(),
        };
        if line != self.said {
            eprintln!("{line}");
            self.said = line;
        }
        Ok(())
    }
}
