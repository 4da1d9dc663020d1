//! Which record is an entity's last, and when none is to be sent.

use std::thread::sleep;
use std::time::Duration;

use super::*;
use crate::support::frames::Datagram;

#[test]
fn no_router_replays_an_entity_from_where_it_no_longer_is() -> Result<()> {
    let network = start_with(built_in("chain"), &config())?;
    let [source, last] = ["h1", "r3"].map(|name| network.node(name));
    park(&network, 10)?;
    let (bystander, _held) = assert_gets(network.node("h3"), 0..10)?;

    let moved = Entity::at(0, 500).state();
    let removed = Entity { is_deactivated: true, ..Entity::at(1, 500) };
    source.sender(CHANNEL)?.send_all([moved.clone(), removed.state()])?;
    wait_for_entities(last, 8)?;
    let (receiver, _held) = watch(network.node("h5"), &region(0..1000))?;
    assert_receives(&receiver, parked(2..10).iter().chain([&moved]));
    assert_silent(&bystander);
    Ok(())
}

#[test]
fn moving_and_deactivated_entities_are_withheld_and_counted() -> Result<()> {
    let network = start_with(single(), &config())?;
    let [router, source] = ["r1", "h1"].map(|name| network.node(name));
    let creeping = Entity { speed: 0.001, ..Entity::at(3, 3) }.state();
    let stopped = Entity::at(4, 4).state();
    let later = [
        Entity { speed: -30.0, ..Entity::at(0, 0) }.state(),
        Entity { is_deactivated: true, ..Entity::at(1, 1) }.state(),
        Entity { is_deactivated: true, ..Entity::at(2, 2) }.update(),
        creeping.clone(),
        Entity { speed: 30.0, ..Entity::at(4, 0) }.state(),
        stopped.clone(),
    ];
    source.sender(CHANNEL)?.send_all(parked(0..4).iter().chain(&later))?;
    wait_for_entities(router, 5)?;
    sleep(Duration::from_millis(50));
    assert_receives(&watch(network.node("h2"), &Filter::All)?.0, [creeping, stopped]);
    assert_eq!(router.counters()?.on("h2", "replay_outdated"), 3);
    assert_has(&doctor(router)?, "3 packets were not replayed");
    Ok(())
}

#[test]
fn a_replayed_record_times_out_downstream_when_it_does_at_its_first_router() -> Result<()> {
    let network =
        start_each(pair(), |name| config_with(if name == "r1" { "'4s'" } else { "'1h'" }))?;
    park(&network, 10)?;
    let _held = assert_gets(network.node("h3"), 0..10)?;
    wait_for_entities(network.node("r2"), 10)?;
    network.routers().try_for_each(|router| wait_for_entities(router, 0))?;
    assert_silent(&watch(network.node("h2"), &Filter::All)?.0);
    Ok(())
}

#[test]
fn an_update_comes_after_the_full_state_that_it_amends() -> Result<()> {
    let network = start_with(pair(), &config())?;
    let [near, far, renewed] = [(0, 1), (1, 500), (2, 2)].map(|(id, x)| Entity::at(id, x));
    let updates = [near, far, renewed].map(|it| Entity { x: 5.0, ..it }.update());
    let sender = network.node("h1").sender(CHANNEL)?;
    sender.send_all([near, far, renewed].iter().flat_map(|it| [it.state(), it.update()]))?;
    sender.send_all(updates.iter().chain([&renewed.state(), &Entity::at(3, 999).state()]))?;
    wait_for_entities(network.node("r1"), 4)?;

    // An update has no force, but its entity has.
    assert_silent(&watch(network.node("h3"), &force(2))?.0);
    let (receiver, _held) = watch(network.node("h2"), &region(0..10))?;
    let received = receiver.settle(4);
    let place = |packet: &Packet| received.iter().position(|it| *it == packet.payload).unwrap();
    assert_eq!(received.len(), 4);
    assert!(place(&near.state()) < place(&updates[0]));
    place(&renewed.state());
    // Alone, this state would not pass the filter at `r2`.
    place(&Packet::bundle([far.state(), updates[1].clone()]));
    Ok(())
}

#[test]
fn records_are_taken_out_of_bundles_with_their_companions() -> Result<()> {
    let network = start_with(pair(), &config())?;
    let mut attribute = vec![0; 32];
    (attribute[0], attribute[2], attribute[9]) = (7, 72, 32);
    let mut all = parked(0..100);
    all[1].payload.extend(attribute);
    // One fits a frame, one comes in fragments, and one has too many records to be filtered.
    let bundles = [0..5, 5..30, 30..100].map(|ids| Packet::bundle(all[ids].to_vec()));
    let sender = network.node("h1").sender(CHANNEL)?;
    sender.send_all(bundles)?;

    // The sender's offload keeps these together.
    all.extend(parked(100..110));
    nix::sys::socket::setsockopt(sender.socket(), nix::sys::socket::sockopt::UdpGsoSegment, &144)?;
    sender.send(Packet::bundle(all[100..].to_vec()))?;
    wait_for_entities(network.node("r1"), 110)?;
    assert_receives(&watch(network.node("h2"), &region(1..109))?.0, &all[1..109]);
    Ok(())
}

#[test]
fn what_could_not_have_been_delivered_is_not_remembered() -> Result<()> {
    let network = start_with(single(), &config())?;
    let source = network.node("h1");
    let frame = |id: u32, ttl| {
        let mut datagram = Datagram::new(source, Entity::at(id, id).state())?;
        datagram.ip.time_to_live = ttl;
        datagram.whole()
    };
    let mut frames = [frame(0, 1)?, frame(1, 16)?, frame(2, 16)?, frame(3, 16)?];
    // The IP checksum, and a byte under the UDP checksum.
    (frames[1][24], frames[2][150]) = (!frames[1][24], 1);
    source.interface("eth0").inject(&frames)?;
    wait_for_entities(network.node("r1"), 1)?;
    assert_receives(&watch(network.node("h2"), &Filter::All)?.0, parked(3..4));
    Ok(())
}

#[test]
fn a_replay_never_has_the_last_word_over_a_live_record() -> Result<()> {
    const COUNT: u32 = 5000;
    let network = start_with(pair(), &config())?;
    park(&network, COUNT)?;
    let _held = assert_gets(network.node("h3"), 0..COUNT / 2)?;
    let newer =
        Vec::from_iter((0..COUNT).map(|id| Entity { serial: 1, ..Entity::at(id, id) }.state()));
    let (receiver, _held) = watch(network.node("h2"), &Filter::All)?;
    let sender = network.node("h1").sender(CHANNEL)?;
    eventually("the replay to begin", || Ok(receiver.count() > 0))?;
    sender.send_bursts(&newer)?;

    let received = receiver.settle(newer.len() + 1);
    let last = std::collections::BTreeMap::from_iter(received.iter().map(|it| (&it[14..18], it)));
    assert!(last.into_values().eq(newer.iter().map(|it| &it.payload)));
    Ok(())
}
