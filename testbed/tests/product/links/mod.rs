//! `[[link]]` and `[[reliable]]`, across NAT and poor paths.

mod capacity;
mod connections;
mod delivery;
mod operations;
mod security;

use anyhow::Result;
use serde_json::Value;
use testbed::dis::{Field, Filter, Packet, Scenario};
use testbed::{CHANNEL, Impairment, Node, Wan};

use crate::support::*;

/// An `[[interest]]` for a site's host.
fn wants(site: &str, filter: impl std::fmt::Display) -> String {
    interest_table("exercise", &format!("{site}-host"), filter)
}

fn reliable(lines: &str) -> String {
    format!("[[reliable]]\nchannel = 'exercise'\n{lines}\n")
}

fn fires() -> Filter {
    Filter::is(Field::Pdu, 2)
}

fn traffic(site: u16, count: usize) -> Vec<Packet> {
    Scenario { site, ..Scenario::default() }.packets().take(count).collect()
}

/// A counter in a row of `show links`.
#[track_caller]
fn count(row: &Value, counter: &str) -> usize {
    row["counters"][counter].as_u64().unwrap() as usize
}

/// A hub and the site `a`, whose hosts both want everything. `more` goes after each `[[link]]`.
fn two_ends(path: Option<Impairment>, more: &str) -> Result<Wan> {
    let wan = Wan::build(&["a"], path)?;
    wan.start(|router| format!("{more}\n{}", wants(router, "all")))?;
    Ok(wan)
}

/// Checks that a burst crosses a path that loses nothing, both ways.
fn assert_crosses(wan: &Wan, site: &str) -> Result<()> {
    for (from, to) in [(site, "hub"), ("hub", site)] {
        let receiver = wan.host(to).receiver(CHANNEL)?;
        assert_receives(&receiver, send_burst(wan.host(from))?);
    }
    Ok(())
}

/// Checks that those of `received` that are among `sent` are all of them, once and in order.
#[track_caller]
fn assert_in_order(received: &[Vec<u8>], sent: &[&Packet]) {
    let sent = Vec::from_iter(sent.iter().map(|packet| &packet.payload));
    let wanted = std::collections::HashSet::<_>::from_iter(&sent);
    let received = Vec::from_iter(received.iter().filter(|payload| wanted.contains(payload)));
    assert!(!sent.is_empty());
    assert_eq!(received.len(), sent.len());
    assert!(received == sent, "they are out of order");
}

fn nft(node: Node, rules: &str) -> Result<()> {
    node.run("nft", &[rules]).map(drop)
}
