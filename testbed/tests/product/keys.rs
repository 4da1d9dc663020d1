//! Authentication: who is heard at all.

use anyhow::Result;
use testbed::dis::Filter;
use testbed::{Config, Network, Node, Offloads, Process, Signal};

use crate::support::keys::{key, key_file, keyed, start_keyed};
use crate::support::*;

#[test]
fn the_daemon_does_not_start_without_keys() -> Result<()> {
    let network = Network::build(single())?;
    network.node("r1").launch(&Config::default().auth(""))?;
    let complaint = network.node("r1").with_daemon(Process::complaint)?;
    assert_has(&complaint, "Make a key with `afspctl keygen > FILE`");
    Ok(())
}

#[test]
fn a_generated_key_serves_routers_and_hosts() -> Result<()> {
    let network = Network::build(pair())?;
    let generated = network.node("r1").afspctl(&["keygen"])?.output()?;
    start_keyed(&network, &[&generated])?;
    let file = key_file(&network, "host", &[&generated])?;
    let subscriber = Subscriber::with(network.node("h2"), force(1), &["--key-file", &file])?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_wrong_or_missing_key_is_counted_and_makes_no_state() -> Result<()> {
    let network = Network::build(single())?;
    let (router, right) = (network.node("r1"), key(1, "site", "router"));
    start_keyed(&network, &[&right])?;
    let unknown = key_file(&network, "unknown", &[&key(2, "site", "host")])?;
    let forged = key_file(&network, "forged", &[&right.replace("0101'", "0100'")])?;
    let attempts = [
        (&["--no-auth"][..], "unsigned", "it is not signed, and keys are required here"),
        (&["--key-file", &unknown], "unknown_key", "a key whose id is not in the key file"),
        (&["--key-file", &forged], "wrong_secret", "its signature is wrong"),
    ];

    let hosts = attempts.map(|(options, ..)| hold(network.node("h2"), "subscribe", "all", options));
    for (host, (_, reason, meaning)) in hosts.into_iter().zip(attempts) {
        host?.wait_for_stderr("waiting: no router answers")?;
        assert!(router.rejected(reason)? > 0);
        assert_has(&table(router, &["status"])?, meaning);
        router.wait_for_log(meaning)?;
    }
    let sent = send_burst(network.node("h1"))?;
    assert_eq!(router.counters()?.total("drop_no_subscriber"), sent.len());
    assert!(router.neighbours()?.is_empty());
    Ok(())
}

#[test]
fn a_host_key_cannot_pose_as_a_router() -> Result<()> {
    let network = Network::build(pair())?;
    let (honest, impostor) = (network.node("r1"), network.node("r2"));
    let keys = [&key(1, "site", "router")[..], &key(2, "desk", "host")];
    honest.launch(&keyed(&key_file(&network, "r1", &keys)?))?;
    let stolen = keyed(&key_file(&network, "r2", &[&key(2, "desk", "router")])?);
    impostor.start(&stolen.append(interest_table("exercise", "h2", "all")))?;
    honest.wait_until_ready()?;

    eventually("the refusal", || Ok(honest.rejected("wrong_role")? > 0))?;
    honest.wait_until_settled(1)?;
    send_burst(network.node("h1"))?;
    assert!(honest.neighbours()?.is_empty());
    assert_eq!(impostor.counters()?.total("received"), 0);
    Ok(())
}

/// Sends SIGHUP, and waits until the keys have been read.
fn reload(router: Node) -> Result<()> {
    let reloads = || router.log().map(|log| log.matches("read the keys again").count());
    let before = reloads()?;
    router.signal(Signal::SIGHUP)?;
    eventually("the keys to be read", || Ok(reloads()? > before))
}

#[test]
fn keys_rotate_without_a_lost_packet() -> Result<()> {
    let network = Network::build(pair())?;
    let [old, new] = [1, 2].map(|id| key(id, "site", "router"));
    let [old_host, new_host] = [11, 12].map(|id| key(id, "desk", "host"));
    start_keyed(&network, &[&old, &old_host])?;
    let file = key_file(&network, "host", &[&old_host])?;
    let mut subscriber = Subscriber::with(network.node("h2"), force(1), &["--key-file", &file])?;
    let stream = Stream::start(network.node("h1"))?;
    let give_routers = |keys: &[&str]| {
        key_file(&network, "routers", keys)?;
        network.routers().try_for_each(reload)
    };

    // Accept the new keys, then sign with them, then forget the old.
    give_routers(&[&old, &new, &old_host, &new_host])?;
    give_routers(&[&new, &old, &old_host, &new_host])?;
    key_file(&network, "host", &[&new_host, &old_host])?;
    subscriber.process.signal(Signal::SIGHUP)?;
    for router in network.routers() {
        eventually("the new keys to be in use", || {
            Ok(router.neighbours()?.iter().all(|each| each["key"] == 2 || each["key"] == 12))
        })?;
    }
    give_routers(&[&new, &new_host])?;

    // A new request shows that the sessions still work.
    let _later = Subscriber::with(network.node("h3"), force(2), &["--key-file", &file])?;
    stream.wait_for_flow(&subscriber.receiver)?;
    subscriber.assert_exact(&stream.finish()?.packets);
    assert!(!network.logs().contains("is gone"));
    Ok(())
}

#[test]
fn a_broken_key_file_leaves_the_old_keys_in_force() -> Result<()> {
    let network = Network::build(single())?;
    let site = key(1, "site", "router");
    start_keyed(&network, &[&site])?;
    key_file(&network, "routers", &["[[key"])?;
    network.node("r1").signal(Signal::SIGHUP)?;
    network.node("r1").wait_for_log("the old config and keys stay in force")?;

    let file = key_file(&network, "host", &[&site])?;
    let subscriber = Subscriber::with(network.node("h2"), force(1), &["--key-file", &file])?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn recorded_signalling_is_useless_after_a_restart() -> Result<()> {
    // Without offloads the recorded frames have their checksums, and so reach the daemon.
    let network = Network::build(single().with_offloads(Offloads::NicLike))?;
    let (router, wire) = (network.node("r1"), network.node("h2").interface("eth0"));
    let file = key_file(&network, "site", &[&key(1, "site", "router")])?;
    router.start(&keyed(&file))?;
    let tap = wire.tap()?;
    Subscriber::with(network.node("h2"), Filter::All, &["--key-file", &file])?.process.kill()?;
    let recording = tap.take().into_iter().filter(|frame| frame.outgoing && frame.is_signalling());
    let recording: Vec<_> = recording.map(|frame| frame.bytes).collect();

    router.stop()?;
    router.start(&keyed(&file))?;
    router.wait_until_settled(1)?;
    wire.inject(&recording)?;
    eventually("the replay to be seen", || Ok(router.rejected("replayed")? > 0))?;
    let sent = send_burst(network.node("h1"))?;
    assert_eq!(router.counters()?.total("drop_no_subscriber"), sent.len());
    assert!(router.neighbours()?.is_empty());
    Ok(())
}
