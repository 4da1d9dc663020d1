//! `testbed demo`, the first thing that a newcomer runs.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use anyhow::Result;
use testbed::{Network, PATIENCE, Process, Signal, shared_capture};

use crate::support::browser::Browser;
use crate::support::*;

/// The demo builds a network of its own. This one only holds its output.
fn demo(holder: &Network, options: &[&str]) -> Result<Process> {
    let node = holder.node("h1");
    node.spawn("demo", node.command(env!("CARGO_BIN_EXE_testbed")).arg("demo").args(options))
}

/// The namespaces and folders that the demo owns.
fn traces(demo: &Process) -> Result<Vec<String>> {
    let entries = fs::read_dir("/run/netns")?.chain(fs::read_dir("/run/afspd-testbed")?);
    let mut names: Vec<_> =
        entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let site = format!("{}-", demo.id());
    names.retain(|name| name.trim_start_matches("afspd-testbed.").starts_with(&site));
    Ok(names)
}

/// Runs it to its end, and returns Wanted, Received, Missed and Unwanted for each host.
fn deliveries(options: &[&str]) -> Result<Vec<[usize; 4]>> {
    let holder = Network::build(single())?;
    let mut demo = demo(&holder, options)?;
    demo.wait(5 * PATIENCE)?;
    let report = squeeze(&demo.output()?);
    assert_has(&report, "Link Frames Carried kB Saved Signalling kB\nr1-r2");
    assert_eq!(traces(&demo)?, [""; 0]);

    let rows = report.lines().skip_while(|line| !line.starts_with("Host")).skip(1);
    let counts = |row: &str| {
        let words: Vec<_> = row.split(' ').collect();
        words.last_chunk().unwrap().map(|word| word.parse().unwrap())
    };
    Ok(rows.take_while(|row| !row.is_empty()).map(counts).collect())
}

#[test]
fn delivers_exactly_what_each_host_wants() -> Result<()> {
    let mut hosts = deliveries(&[])?;
    let [wanted, _, missed, unwanted] = hosts.pop().unwrap();
    assert!(wanted > 0 && missed == 0 && unwanted < wanted, "the unmodified host");
    assert_eq!(hosts.len(), 5);
    for [wanted, received, missed, unwanted] in hosts {
        assert!(wanted > 0);
        assert_eq!([received, missed, unwanted], [wanted, 0, 0]);
    }
    Ok(())
}

#[test]
fn plays_a_capture() -> Result<()> {
    let Some(capture) = shared_capture("convoy-v5.pcap") else { return Ok(()) };
    let mut hosts = deliveries(&["--capture", &capture.to_string_lossy()])?;
    assert_eq!(hosts.pop().map(|[_, _, missed, _]| missed), Some(0), "the unmodified host");
    assert_eq!(hosts.len(), 4);
    for [wanted, received, missed, unwanted] in hosts {
        assert!((1..=759).contains(&wanted));
        assert_eq!([received, missed, unwanted], [wanted, 0, 0]);
    }
    Ok(())
}

#[test]
fn joins_three_sites_of_different_addresses_over_poor_paths() -> Result<()> {
    let holder = Network::build(single())?;
    let mut demo = demo(&holder, &["sites"])?;
    demo.wait(5 * PATIENCE)?;
    let report = squeeze(&demo.output()?);
    let rows = report.lines().map(|line| Vec::from_iter(line.split(' ')));
    let counts =
        rows.filter(|words| words.get(3) == Some(&"of") && words[4].parse::<u32>().is_ok());
    assert_eq!(
        counts.filter(|words| words[2] == words[4] && words[2] != "0").count(),
        8,
        "{report}"
    );
    assert_has(&report, "Its packets crossed again");
    assert_eq!(traces(&demo)?, [""; 0]);
    Ok(())
}

#[test]
fn can_be_watched_from_outside_its_network() -> Result<()> {
    let holder = Network::build(single())?;
    let mut demo = demo(&holder, &["--watch"])?;
    let line = demo.wait_for_line("r2: ", 5 * PATIENCE)?;
    let mut page = Browser::open(holder.node("h1"), &line["r2: ".len()..])?;
    page.choose("way", "Arriving on")?;
    for colour in ["request", "passed", "dropped"] {
        page.wait_for_colour("plot", colour)?;
    }
    page.wait_for_text("simplified", "5")?;
    page.wait_for_colour("histogram", "wr")?;
    page.wait_for_text("neighbours", "r3 r3 router")?;
    page.screenshot("page-demo")?;
    assert_eq!(page.faults(), [""; 0]);
    demo.stop()?;
    assert_eq!(traces(&demo)?, [""; 0]);
    Ok(())
}

#[test]
fn cleans_up_when_interrupted() -> Result<()> {
    let holder = Network::build(single())?;
    let mut demo = demo(&holder, &[])?;
    demo.wait_for_line("Every subscription is in force", 4 * PATIENCE)?;
    let tasks = fs::read_dir(format!("/proc/{}/task", demo.id()))?.flatten();
    let children: String =
        tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()).collect();
    assert!(!traces(&demo)?.is_empty() && children.split_whitespace().count() >= 8);

    demo.signal(Signal::SIGINT)?;
    assert_eq!(demo.wait(PATIENCE)?.signal(), Some(Signal::SIGINT as i32));
    assert_eq!(traces(&demo)?, [""; 0]);
    for child in children.split_whitespace() {
        assert!(fs::read_link(format!("/proc/{child}/ns/net")).is_err(), "{child} is left");
    }
    Ok(())
}

#[test]
fn an_hla_federation_keeps_its_updates_off_the_link() -> Result<()> {
    let holder = Network::build(single())?;
    let mut demo = demo(&holder, &["rti"])?;
    demo.wait(5 * PATIENCE)?;
    let report = demo.output()?;
    assert_has(&report, "w2 reflected them all, and 0 crossed the link");
    let crossed = report.split("the next 2000, and ").nth(1).and_then(|it| it.split(' ').next());
    assert!(crossed.unwrap().parse::<usize>()? >= 2000, "the tap does not see updates: {report}");
    assert_has(&report, "has removed its tanks");
    Ok(())
}
