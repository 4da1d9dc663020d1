//! What has become of each datagram.

use std::fmt;

/// In the order of the report.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Fate {
    Sent,
    LeftToPeer,
    Remote,
    SocketFull,
    QueueFull,
    NoDistributor,
    Unsent,
    Delivered,
    Echo,
    Overrun,
    Undelivered,
    PortClosed,
}

const TEXTS: [&str; Fate::PortClosed as usize + 1] = [
    "sent to the exercise",
    "left to another connect",
    "ignored: not from this host's subnets",
    "lost: the socket was full",
    "lost: the way to the distributor was too slow",
    "lost: there was no distributor",
    "lost: could not be sent",
    "delivered",
    "not delivered: a simulator here had sent them",
    "lost: they came faster than they could be delivered",
    "lost: could not be delivered",
    "lost after delivery: nothing listened on the port",
];

#[derive(Default)]
pub struct Counters([u64; TEXTS.len()]);

impl Counters {
    pub fn count(&mut self, fate: Fate) {
        self.0[fate as usize] += 1;
    }

    /// Counts losses, and explains the first of their kind at once.
    pub fn lose(&mut self, fate: Fate, count: u64, why: impl fmt::Display) {
        if self.0[fate as usize] == 0 && count > 0 {
            eprintln!("warning: datagrams are being {} ({why})", TEXTS[fate as usize]);
        }
        self.0[fate as usize] += count;
    }

    /// The same for a total that is kept elsewhere.
    pub fn lose_in_all(&mut self, fate: Fate, total: u64, why: impl fmt::Display) {
        self.lose(fate, total.saturating_sub(self.0[fate as usize]), why);
    }
}

impl fmt::Display for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut counts = self.0;
        // The member takes those too, and discards them.
        counts[Fate::Sent as usize] =
            counts[Fate::Sent as usize].saturating_sub(counts[Fate::NoDistributor as usize]);
        for (n, (count, text)) in counts.iter().zip(TEXTS).enumerate() {
            match n {
                _ if n == Fate::Sent as usize => writeln!(f, "Datagrams from the simulators:")?,
                _ if n == Fate::Delivered as usize => writeln!(f, "Datagrams from the exercise:")?,
                _ if *count == 0 => continue,
                _ => {}
            }
            writeln!(f, "{count:>12} {text}")?;
        }
        Ok(())
    }
}
