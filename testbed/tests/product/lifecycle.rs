//! A daemon's start, life and end.

use anyhow::{Context, Result};
use testbed::dis::Filter;
use testbed::{CHANNEL, Config, Network, Node, Process, Signal};

use crate::support::*;

/// Starts an afspd by hand, through `wrapper`.
fn afspd(router: Node, wrapper: &[&str], config: &Config, options: &[&str]) -> Result<Process> {
    let mut command = router.command("env");
    command.args(wrapper).arg(router.product("afspd")?).args(options);
    router.spawn("afspd", command.arg("--config").arg(router.write_config(config)?))
}

#[test]
fn an_interface_may_come_late_go_and_come_again() -> Result<()> {
    let network = Network::build(single())?;
    let (router, host) = (network.node("r1"), network.node("h2"));
    let namespace = format!("afspd-testbed.{}.h2", network.site().name());
    ip(router, "link delete h2")?;
    router.start(&Config::default())?;
    assert_has(&table(router, &["status"])?, "h2 missing - - - there is no such interface yet");

    for _ in 0..2 {
        ip(router, &format!("link add h2 up type veth peer eth0 netns {namespace}"))?;
        ip(router, &format!("address add {}/24 dev h2", router.interface("h2").address()))?;
        ip(host, &format!("address add {}/24 dev eth0", host.address()))?;
        host.interface("eth0").up()?;
        Subscriber::new(host, force(1))?.assert_exact(&send_burst(network.node("h1"))?);

        ip(router, "link delete h2")?;
        eventually("it to go", || Ok(router.status()?["interfaces"][1]["state"] == "missing"))?;
    }
    Ok(())
}

#[test]
fn debug_logs_each_packet_from_the_kernel() -> Result<()> {
    let network = Network::build(single())?;
    let config = Config::default().interface("h1", "path = 'generic'");
    let mut daemon = afspd(network.node("r1"), &[], &config, &["--debug"])?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;

    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    daemon.wait_for_stderr("xdp: channel 0 from port 0 to ports 2")?;
    subscriber.assert_exact(&send_burst(network.node("h3"))?);
    daemon.wait_for_stderr("tc: channel 0 from port 2 to ports 2")
}

/// Sends a burst from `h1`, and tells whether it got past the programs to the router's IP layer.
fn reaches_the_stack(network: &Network) -> Result<bool> {
    let router = network.node("r1");
    let rules = "table ip probe; delete table ip probe; table ip probe { chain arriving { \
                 type filter hook prerouting priority 0; udp dport 3000 counter; }; }";
    router.run("nft", &[rules])?;
    send_burst(network.node("h1"))?;
    let listing = router.run("nft", &["list table ip probe"])?;
    let (_, count) = listing.split_once("counter packets ").context("nft lists no counter")?;
    Ok(!count.starts_with('0'))
}

#[test]
fn a_clean_stop_leaves_nothing_attached() -> Result<()> {
    let network = Network::build(single())?;
    let router = network.node("r1");
    let interfaces = || router.run("ip", &["-details", "link"]);
    let untouched = interfaces()?;
    router.start(&Config::default().interface("h2", "path = 'generic'"))?;
    assert_has(&interfaces()?, "xdp");
    assert!(!reaches_the_stack(&network)?);

    assert!(router.stop()?.success());
    assert_eq!(interfaces()?, untouched);
    assert!(reaches_the_stack(&network)?);
    assert_eq!(router.run_dir().read_dir()?.count(), 0);
    assert_has(&format!("{:#}", router.status().unwrap_err()), "no afspd is running in");
    Ok(())
}

#[test]
fn subscriptions_come_back_after_a_crash() -> Result<()> {
    let network = Path::Generic.start(single(), Config::default())?;
    let mut subscriber = Subscriber::new(network.node("h2"), force(1))?;
    network.node("r1").kill()?;
    network.node("r1").start(&Config::default())?;

    subscriber.process.wait_for_line("in force", testbed::PATIENCE)?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_frozen_daemon_loses_its_lease() -> Result<()> {
    let network = start(single())?;
    let (router, subscriber) =
        (network.node("r1"), Subscriber::new(network.node("h2"), Filter::All)?);
    let sender = network.node("h1").sender(CHANNEL)?;
    let is_forwarding = || sender.send("probe").map(|()| !subscriber.receiver.settle(0).is_empty());
    assert!(is_forwarding()?);

    router.signal(Signal::SIGSTOP)?;
    eventually("forwarding to stop", || Ok(!is_forwarding()?))?;
    router.signal(Signal::SIGCONT)?;
    eventually("forwarding to resume", is_forwarding)?;
    assert!(router.counters()?.on("h1", "drop_lease") > 0);
    Ok(())
}

#[test]
fn missing_privilege_is_explained() -> Result<()> {
    let network = Network::build(single())?;
    let powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    assert_eq!(
        afspd(network.node("r1"), &powerless, &Config::default(), &[])?.complaint()?,
        "afspd: afspd needs privilege to load eBPF programs: run it as root, or give it CAP_BPF, \
         CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW"
    );
    Ok(())
}

#[test]
fn the_capabilities_that_it_names_are_enough() -> Result<()> {
    let network = Network::build(single())?;
    let least = ["setpriv", "--bounding-set=-all,+bpf,+perfmon,+net_admin,+net_raw"];
    let mut daemon = afspd(network.node("r1"), &least, &Config::default(), &[])?;
    daemon.wait_for_stderr("is running")?;
    Subscriber::new(network.node("h2"), force(1))?.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_second_daemon_is_refused_and_harms_nothing() -> Result<()> {
    let network = start(single())?;
    let (router, subscriber) = (network.node("r1"), Subscriber::new(network.node("h2"), force(1))?);
    let twin = afspd(router, &[], &Config::default(), &[])?.complaint()?;
    assert_has(&twin, "another afspd is running in");

    let config = std::fs::read_to_string(router.write_config(&Config::default())?)?;
    let elsewhere = network.write_file("elsewhere.toml", config.replace("r1.run", "other.run"))?;
    let mut command = router.command(router.product("afspd")?);
    let rival = router.spawn("rival", command.arg("--config").arg(elsewhere))?.complaint()?;
    assert_has(&rival, "is another afspd using this interface?");

    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    assert_eq!(router.neighbours()?.len(), 1);
    Ok(())
}
