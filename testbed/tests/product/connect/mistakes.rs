//! What it says of set-ups that cannot work.

use std::net::UdpSocket;

use anyhow::Result;
use testbed::{CHANNEL, Config, Network};

use super::{distributor, gateway, spawn, stop};
use crate::support::keys::{key, key_file};
use crate::support::pdus::Pdu;
use crate::support::*;

#[test]
fn bad_options_and_a_refusal_are_explained() -> Result<()> {
    let network = Network::build(single())?;
    let narrow = key(2, "host", "host") + "region = 'force = 1'\n";
    let all = key_file(&network, "all", &[&key(1, "distributor", "router"), &narrow])?;
    let _distributor = distributor(&network, 1666, &["--key-file", &all])?;
    let (host, narrow) = (network.node("h1"), key_file(&network, "host", &[&narrow])?);
    let _simulator = host.enter(|| Ok(UdpSocket::bind("0.0.0.0:3002")?))?;
    for (options, cause) in [
        ("--local 255.255.255.255:3002", "another program has that port and does not share it"),
        ("--local 127.0.0.1:3000", "as in --listen 127.0.0.1:3001"),
        ("--local 127.0.0.1:3456", "connect itself uses the UDP port 3456"),
        ("--listen 10.9.9.9:3000", "that is no address of this host"),
        ("--listen [::1]:3000", "another version of IP"),
        ("--interface eth9", "there is no interface \"eth9\""),
        ("--follow 20", "`20` is no length such as 20km"),
        ("--space objects", "is for programs on the library"),
        ("--where forse=1", "no dimension `forse`"),
        ("--where force=2", "the subscription was refused: "),
    ] {
        let options = format!("--distributor {} --key-file {narrow} {options}", gateway(host));
        assert_has(&spawn(host, &Vec::from_iter(options.split(' ')))?.complaint()?, cause);
    }
    Ok(())
}

#[test]
fn it_makes_no_loop_with_a_router_on_its_lan() -> Result<()> {
    let local = "addresses = { exercise = '255.255.255.255:3001' }";
    let config = Config::default().interface("h1", local).append("[distributor]");
    let network = Network::build(single())?;
    network.start_routers(&config)?;
    let host = network.node("h1");
    let options = |local| ["--no-auth", "--discover", "--local", local];
    for local in ["239.1.2.3:3000", "255.255.255.255:3001"] {
        let complaint = spawn(host, &options(local))?.complaint()?;
        assert_has(&complaint, &format!("the router r1 forwards {local} on eth0"));
    }
    let mut elsewhere = spawn(host, &options("255.255.255.255:3002"))?;
    elsewhere.wait_for_stderr("in force")?;
    assert!(elsewhere.stop()?.success());
    Ok(())
}

#[test]
fn an_entity_outside_the_keys_region_ends_nothing() -> Result<()> {
    let network = Network::build(single())?;
    let narrow = key(2, "host", "host") + "region = 'x < -2.7e6'\n";
    let all = key_file(&network, "all", &[&key(1, "distributor", "router"), &narrow])?;
    let mut first = distributor(&network, 1666, &["--key-file", &all])?;
    let (host, narrow) = (network.node("h1"), key_file(&network, "host", &[&narrow])?);
    let options = format!("--distributor {} --key-file {narrow} --follow 1km", gateway(host));
    let mut process = spawn(host, &Vec::from_iter(options.split(' ')))?;
    process.wait_for_stderr("in force")?;
    let simulator = host.sender(CHANNEL)?;
    simulator.socket().set_multicast_loop_v4(true)?;
    simulator.send(Pdu::state((1, 1), 500.0))?;
    process.wait_for_stderr("\nrefused: ")?;
    first.kill()?;
    process.wait_for_stderr("disconnected from")?;
    let _second = distributor(&network, 1666, &["--key-file", &all])?;
    // Again, or the entity might time out.
    eventually("the refusal of everything", || {
        simulator.send(Pdu::state((1, 1), 500.0))?;
        Ok(process.stderr().contains("\nrefused, and nothing is delivered: "))
    })?;
    assert_has(&stop(&mut process)?, " sent to the exercise\n");
    Ok(())
}
