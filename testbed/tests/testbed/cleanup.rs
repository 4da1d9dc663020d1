//! Nothing is left behind, however a network's owner ends.

use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use testbed::{Config, Network, PATIENCE, Signal};

use crate::{pair, with_stand_ins};

/// Tells a copy of this executable to own a network and wait.
const OWNER: &str = "TESTBED_OWNER";

/// The traces of a running network: its folder, a namespace, and its daemon's namespace link.
fn traces(network: &Network) -> Result<Vec<PathBuf>> {
    network.start_routers(&Config::default())?;
    let daemon = network.node("r1").with_daemon(|daemon| Ok(daemon.id()))?;
    let traces = vec![
        network.site().folder(),
        format!("/run/netns/afspd-testbed.{}.r1", network.site().name()).into(),
        format!("/proc/{daemon}/ns/net").into(),
    ];
    assert!(traces.iter().all(|trace| trace.exists()));
    Ok(traces)
}

#[track_caller]
fn assert_gone(traces: &[impl AsRef<Path>]) {
    for trace in traces.iter().map(AsRef::as_ref) {
        assert!(!trace.exists(), "{} is left", trace.display());
    }
    let folder = format!("{}/", traces[0].as_ref().display());
    assert!(!fs::read_to_string("/proc/self/mounts").unwrap().contains(&folder));
}

#[test]
fn after_a_panic() -> Result<()> {
    let network = with_stand_ins();
    let traces = traces(&network)?;
    let outcome = panic::catch_unwind(AssertUnwindSafe(move || {
        network.node("h1").enter(|| -> Result<()> { panic!("on purpose") })
    }));
    assert!(outcome.is_err());
    assert_gone(&traces);
    Ok(())
}

#[test]
fn after_a_signal() -> Result<()> {
    if env::var_os(OWNER).is_some() {
        let network = with_stand_ins();
        let traces: Vec<_> = traces(&network)?.iter().map(|t| t.display().to_string()).collect();
        println!("\ntraces {}", traces.join(" "));
        thread::sleep(Duration::from_secs(60));
        return Ok(());
    }

    let network = Network::build(pair())?;
    let start_owner = || {
        let mut command = std::process::Command::new(env::current_exe()?);
        command.args(["--exact", "cleanup::after_a_signal", "--nocapture"]).env(OWNER, "1");
        let mut owner = network.node("a").spawn("owner", &mut command)?;
        let line = owner.wait_for_line("traces ", PATIENCE)?;
        anyhow::Ok((owner, line.split(' ').skip(1).map(String::from).collect::<Vec<_>>()))
    };

    let (mut killed, orphaned) = start_owner()?;
    killed.kill()?;
    let (mut interrupted, traces) = start_owner()?;
    assert_gone(&orphaned);

    interrupted.signal(Signal::SIGINT)?;
    let signal = interrupted.wait(PATIENCE)?.signal().context("it outlived the signal")?;
    assert_eq!(signal, Signal::SIGINT as i32);
    assert_gone(&traces);
    Ok(())
}
