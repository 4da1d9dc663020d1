//! Running daemons and clients.

use std::time::Duration;

use anyhow::Result;
use testbed::{Config, PATIENCE, Signal, wait_until};

use crate::with_stand_ins;

#[test]
fn a_daemon_is_started_signalled_killed_and_restarted() -> Result<()> {
    let network = with_stand_ins();
    let router = network.node("r1");
    network.start_routers(&Config::default())?;
    let first = router.with_daemon(|daemon| Ok(daemon.id()))?;
    assert_eq!(router.query(&["status"])?["pid"], first);
    assert!(router.start(&Config::default()).is_err());

    router.signal(Signal::SIGHUP)?;
    wait_until("the log", PATIENCE, || network.logs().contains("reloaded"))?;
    assert!(!router.kill()?.success());
    assert!(router.query(&["status"]).is_err());

    router.start(&Config::default())?;
    assert_ne!(router.query(&["status"])?["pid"], first);
    assert!(router.stop()?.success());
    Ok(())
}

#[test]
fn a_daemon_that_cannot_start_is_reported_with_its_log() {
    let network = with_stand_ins();
    let error = network.node("r1").start(&Config::verbatim("typo = 1")).unwrap_err().to_string();
    assert!(error.contains("exit status: 2") && error.contains("unknown key typo"), "{error}");
}

#[test]
fn a_client_is_waited_for_line_by_line() -> Result<()> {
    let network = with_stand_ins();
    let host = network.node("h1");
    assert_eq!(host.subscribe("all")?.stdout(), "in force for user 0\n");

    let mut client = host.afspctl_as_nobody(&["subscribe"])?;
    assert_eq!(client.wait_for_line("in force", PATIENCE)?, "in force for user 65534");
    let again = client.wait_for_line("in force", Duration::from_millis(50)).unwrap_err();
    assert!(again.to_string().contains("in vain"), "{again}");

    let failed = host.afspctl(&["nonsense"])?.wait_for_line("in force", PATIENCE).unwrap_err();
    assert!(failed.to_string().contains("unknown command"), "{failed}");
    Ok(())
}
