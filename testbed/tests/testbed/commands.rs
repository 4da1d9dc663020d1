//! The binary.

use std::process::{self, Command, Output};

use anyhow::Result;
use testbed::dis::Scenario;
use testbed::{CHANNEL, Network, Site, Tally};

use crate::pair;

const TESTBED: &str = env!("CARGO_BIN_EXE_testbed");

fn testbed(arguments: &[&str]) -> Output {
    Command::new(TESTBED).args(arguments).output().unwrap()
}

#[track_caller]
fn assert_refused(output: &Output, expected: &str) {
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && complaint.contains(expected), "{complaint}");
}

/// Clears a named site even if the test fails.
struct Cleared(Site);

impl Drop for Cleared {
    fn drop(&mut self) {
        let _ = self.0.clear();
    }
}

#[test]
fn a_network_stays_from_up_to_down() -> Result<()> {
    let scratch = Network::build(pair())?;
    let file =
        scratch.write_file("t.toml", "hosts = ['x', 'y']\nlink = [{ ends = ['x', 'y'] }]")?;
    let name = format!("test{}", process::id());
    let site = Cleared(Site::named(&name)?);
    let run = |verb, rest: &[&str]| testbed(&[&[verb, "--name", &name], rest].concat());

    assert!(run("up", &[&file.to_string_lossy()]).status.success());
    assert_refused(&run("up", &[]), "up already");
    let addresses = run("exec", &["y", "--", "ip", "-brief", "address"]).stdout;
    assert!(String::from_utf8(addresses)?.contains("10.0.1.2/24"));
    assert_eq!(run("exec", &["x", "--", "sh", "-c", "exit 7"]).status.code(), Some(7));
    assert_refused(&run("exec", &["z", "--", "true"]), "no node `z`; try x, y");

    assert!(run("down", &[]).status.success());
    assert!(!site.0.exists());
    assert_refused(&run("exec", &["x", "--", "true"]), "no network is up");
    Ok(())
}

#[test]
fn generate_sends_its_scenario() -> Result<()> {
    let network = Network::build(pair())?;
    let receiver = network.node("b").receiver(CHANNEL)?;
    network.node("a").run(TESTBED, &["generate", "--count", "50", "--rate", "1000"])?;
    assert!(Tally::of(Scenario::default().packets().take(50), receiver.settle(50)).is_exact());

    network.node("a").run(TESTBED, &["generate", "--duration", "100ms", "--rate", "100"])?;
    assert!(receiver.settle(0).len() <= 12);
    Ok(())
}

#[test]
fn generate_refuses_other_namespaces() -> Result<()> {
    // An empty namespace, so that nothing could escape if the guard failed.
    let output = Command::new("unshare").args(["--net", TESTBED, "generate"]).output()?;
    assert_refused(&output, "run it on a node");
    Ok(())
}

#[test]
fn bad_files_are_refused_before_anything_is_built() {
    assert_refused(&testbed(&["up", "star"]), "neither a built-in topology");
    assert_refused(&testbed(&["demo", "--capture", "Cargo.toml"]), "not a pcap or pcapng");
}
