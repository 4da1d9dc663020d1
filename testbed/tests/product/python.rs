//! The Python package: its own tests, its stubs and its examples.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use testbed::{Network, Node, PATIENCE, shared_capture};

use crate::support::keys::{key, key_file, keyed};
use crate::support::python::{Package, SOURCES, offline};
use crate::support::*;

/// Runs a command that may take long, and gives what it prints.
fn finish(host: Node, command: &mut Command) -> Result<String> {
    let mut process = host.spawn("python", command)?;
    let status = process.wait(10 * PATIENCE)?;
    ensure!(status.success(), "Python has failed ({status})");
    Ok(process.stdout())
}

fn pytest(package: &Package, host: Node) -> Result<Command> {
    let mut pytest = package.python(host)?;
    pytest.args(["-m", "pytest", "-p", "no:cacheprovider", "-W", "error", "--basetemp=scratch"]);
    Ok(pytest)
}

#[test]
fn members_and_captures_work_with_no_router() -> Result<()> {
    let (network, package) = (offline()?, Package::assemble()?);
    let (host, tests) = (network.node("h1"), format!("{SOURCES}/tests"));
    let others = format!("--ignore={tests}/test_routed.py");
    finish(host, pytest(&package, host)?.args([tests, others])).map(drop)
}

#[test]
fn members_and_discovery_work_with_a_router() -> Result<()> {
    let (network, package) = (Network::build(single())?, Package::assemble()?);
    let (router, free) = (key(1, "router", "router"), key(2, "host", "host"));
    let narrow = key(3, "narrow", "host") + "channels = ['things']\n";
    let config = keyed(&key_file(&network, "routers", &[&router, &free, &narrow])?);
    let things = channel_table("things", "239.1.2.4:3000", "objects");
    network.start_routers(&config.setting("qualifier = 'main'").append(things))?;
    network.wait_until_settled()?;

    let host = network.node("h1");
    let mut pytest = pytest(&package, host)?;
    pytest.env("KEYS", key_file(&network, "free", &[&free])?);
    pytest.env("NARROW_KEYS", key_file(&network, "narrow", &[&narrow])?);
    finish(host, pytest.arg(format!("{SOURCES}/tests/test_routed.py"))).map(drop)
}

#[test]
fn the_stubs_describe_the_module() -> Result<()> {
    let (network, package) = (offline()?, Package::assemble()?);
    let host = network.node("h1");
    finish(host, package.python(host)?.args(["-m", "mypy.stubtest", "afsp._native"])).map(drop)
}

#[test]
fn two_scripts_talk_with_no_router_no_network_and_no_root() -> Result<()> {
    let package = Package::assemble()?;
    package.assert_scripts_talk(Path::new("/usr/bin/python3"), Some(package.folder()))
}

#[test]
fn each_unit_answers_the_order_for_its_sector() -> Result<()> {
    let (network, package) = (offline()?, Package::assemble()?);
    let host = network.node("h1");
    let answers =
        host.spawn("python", package.python(host)?.arg("examples/orders.py"))?.output()?;
    assert_eq!(answers, "west: will hold\neast: will advance\n");
    Ok(())
}

#[test]
fn simulators_on_opendis_hear_only_their_neighbours_through_a_router() -> Result<()> {
    let (network, package) = (start(single())?, Package::assemble()?);
    let simulate = |host, number, latitude| {
        let (host, arguments) = (network.node(host), [number, latitude, "-123"]);
        let mut python = package.python(host)?;
        let mut process =
            host.spawn("python", python.arg("examples/simulator.py").args(arguments))?;
        process.wait_for_line("running", PATIENCE).map(|_| process)
    };
    let far = simulate("h3", "31", "40")?;
    let mut near = [simulate("h1", "11", "36")?, simulate("h2", "21", "36.1")?];
    near.iter_mut().try_for_each(|it| it.wait_for_line("heard", PATIENCE).map(drop))?;
    let counters = || network.node("r1").counters();
    eventually("all to have sent", || Ok(counters()?.on("h3", "received") >= 5))?;

    assert_eq!(
        near.each_ref().map(|it| it.stdout()),
        ["running\nheard 21\n", "running\nheard 11\n"]
    );
    assert_eq!(far.stdout(), "running\n");
    assert!(counters()?.total("drop_unwanted") > 0);
    Ok(())
}

/// The counts are those of the captures' README, which another program made.
#[test]
fn filters_over_real_captures_give_the_known_counts() -> Result<()> {
    let [Some(convoy), Some(patrol)] = ["convoy-v5.pcap", "patrol-v7.pcap"].map(shared_capture)
    else {
        return Ok(());
    };
    let (network, package) = (offline()?, Package::assemble()?);
    let host = network.node("h1");
    for (capture, filter, expected) in [
        (&convoy, "force = 1", "569 of 759"),
        (&convoy, "pdu in 2..3", "28 of 759"),
        (&convoy, "x in -2812300..-2811800", "514 of 759"),
        (&convoy, "pdu = 1 and x in -2812300..-2811800 and y in -4333500..-4333000", "232 of 759"),
        (&patrol, "x in 0..1", "94 of 231"),
        (&patrol, "x in -5506330..-5506000", "159 of 231"),
        (&patrol, "pdu = 1 and x in -5506330..-5506000", "65 of 231 match\ntype 1: 65\n"),
    ] {
        let tally =
            finish(host, package.python(host)?.arg("examples/tally.py").arg(capture).arg(filter))?;
        assert!(tally.starts_with(expected), "{filter}: {tally}");
    }
    Ok(())
}
