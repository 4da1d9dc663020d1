//! Authorisation: what a neighbour that is heard may ask for, and how it learns of a refusal.

use anyhow::Result;
use testbed::dis::{Field, Filter};
use testbed::{CHANNEL, Config, Network, Signal};

use crate::support::keys::{key, key_file, start_keyed};
use crate::support::*;

/// A router that holds the host key `desk` to `policy`, and the path of that key's file.
fn with_policy(policy: &str) -> Result<(Network, String)> {
    let (network, desk) = (Network::build(single())?, key(2, "desk", "host"));
    start_keyed(&network, &[&key(1, "site", "router"), &desk, policy])?;
    // The host's own copy has no policy: only the router's counts.
    let file = key_file(&network, "desk", &[&desk])?;
    Ok((network, file))
}

fn refusal(network: &Network, filter: &str, options: &[&str]) -> Result<String> {
    let complaint = hold(network.node("h2"), "subscribe", filter, options)?.complaint()?;
    Ok(complaint.replace("afspctl: the subscription was refused: ", ""))
}

#[test]
fn a_key_is_held_to_its_channels() -> Result<()> {
    let (network, file) = with_policy("channels = ['another']")?;
    assert_eq!(
        refusal(&network, "all", &["--key-file", &file])?,
        "the key `desk` may not use the channel `exercise`"
    );
    Ok(())
}

#[test]
fn a_key_is_held_to_its_region_boxes_and_exclusions() -> Result<()> {
    let (network, file) = with_policy("region = 'force in 1..2'\nmax-boxes = 2")?;
    let options = ["--key-file", &file];
    assert_has(&refusal(&network, "force in 2..3", &options)?, "force in 1..2");
    assert_eq!(
        refusal(&network, "force = 1 and (entity = 1 or entity = 3 or entity = 5)", &options)?,
        "the key `desk` is limited to 2 boxes, and this would make 3"
    );
    assert_eq!(
        refusal(&network, "force = 1", &["--key-file", &file, "--except", "entity = 1"])?,
        "the key `desk` may not use exclusions"
    );

    let allowed = force(2).and(Filter::within(Field::Entity, 1, 20));
    let subscriber = Subscriber::with(network.node("h2"), allowed, &options)?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_narrowed_policy_ends_what_it_no_longer_allows() -> Result<()> {
    let (network, file) = with_policy("exclude = true")?;
    let options = ["--key-file", &file, "--except", "force in 2..3"];
    let mut subscriber = Subscriber::with(network.node("h2"), Filter::All, &options)?;
    assert_receives(&subscriber.receiver, force(1).select(&send_burst(network.node("h1"))?));

    let keys = [&key(1, "site", "router")[..], &key(2, "desk", "host"), "channels = []"];
    key_file(&network, "routers", &keys)?;
    network.node("r1").signal(Signal::SIGHUP)?;
    assert_has(&subscriber.process.complaint()?, "may not use the channel `exercise`");
    Ok(())
}

#[test]
fn a_host_with_another_space_is_told() -> Result<()> {
    let config = Config::default().channels(channel_table("game", CHANNEL, ARENA));
    let network = start_with(single(), &config)?;
    let refusal = refusal(&network, "all", &["--no-auth"])?;
    assert!(refusal.contains("`arena`") && refusal.contains("`dis`"), "{refusal}");
    Ok(())
}

#[test]
fn routers_with_different_spaces_both_say_so() -> Result<()> {
    let network = Network::build(pair())?;
    for (router, space) in network.routers().zip(["dis", ARENA]) {
        router.launch(&Config::default().channels(channel_table("exercise", CHANNEL, space)))?;
    }
    for router in network.routers() {
        router.wait_for_log("`arena`")?;
        let neighbours = table(router, &["show", "neighbours"])?;
        assert_has(&neighbours, "`exercise` is refused here");
    }
    Ok(())
}
