//! A host that runs `afspctl subscribe` and listens.

use std::fmt::Display;

use anyhow::Result;
use testbed::dis::{Filter, Packet};
use testbed::{CHANNEL, Node, PATIENCE, Process, Receiver, Tally};

pub struct Subscriber {
    pub filter: Filter,
    pub process: Process,
    pub receiver: Receiver,
}

impl Subscriber {
    /// Subscribes without a key, and waits until the filter is in force.
    pub fn new(host: Node, filter: Filter) -> Result<Self> {
        Self::with(host, filter, &["--no-auth"])
    }

    /// The same, with other options in place of `--no-auth`.
    pub fn with(host: Node, filter: Filter, options: &[&str]) -> Result<Self> {
        let mut process = hold(host, "subscribe", &filter, options)?;
        process.wait_for_line("in force", PATIENCE)?;
        Ok(Self { filter, process, receiver: host.receiver(CHANNEL)? })
    }

    /// Checks that of `sent` it got just what it asked for, once, and returns how many that is.
    #[track_caller]
    pub fn assert_exact(&self, sent: &[Packet]) -> usize {
        assert_receives(&self.receiver, self.filter.select(sent))
    }

    /// What it got, against what it asked for of `sent`.
    pub fn tally(&self, sent: &[Packet]) -> Tally {
        let wanted = self.filter.select(sent);
        Tally::of(&wanted, self.receiver.settle(wanted.len()))
    }
}

/// Starts `afspctl subscribe` or `advertise` on the default channel.
pub fn hold(host: Node, verb: &str, filter: impl Display, options: &[&str]) -> Result<Process> {
    let (channel, filter) = (CHANNEL.to_string(), filter.to_string());
    let common = [verb, "--channel", &channel, "--space", "dis", "--where", &filter];
    host.afspctl(&[&common, options].concat())
}

/// Checks that exactly `wanted` arrives, byte for byte, and returns how many that is.
#[track_caller]
pub fn assert_receives(receiver: &Receiver, wanted: impl IntoIterator<Item: AsRef<[u8]>>) -> usize {
    let wanted: Vec<_> = wanted.into_iter().collect();
    let tally = Tally::of(&wanted, receiver.settle(wanted.len()));
    assert!(tally.is_exact(), "{tally:?}");
    tally.wanted
}
