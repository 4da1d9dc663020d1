//! Tests of the testbed itself. They need root, but neither afspd nor afspctl.

mod cleanup;
mod commands;
mod oracle;
mod programs;
mod relays;
mod wires;

use testbed::{Network, Topology};

/// Two hosts on a veth pair, called `a-b`.
fn pair() -> Topology {
    "hosts = ['a', 'b']\nlink = [{ ends = ['a', 'b'] }]".parse().unwrap()
}

/// One router and three hosts, with shell scripts for afspd and afspctl.
fn with_stand_ins() -> Network {
    let network = Network::build(Topology::load("single").unwrap()).unwrap();
    network.with_programs_in(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stand-ins"))
}
