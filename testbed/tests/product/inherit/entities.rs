//! Records about an entity take its place, and a shape gives one.

use testbed::shared_capture;

use super::*;

const OWN: (u16, u16) = (2, 1);

on_each_path!(emissions_reach_further_and_bring_their_entity);

fn emissions_reach_further_and_bring_their_entity(path: Path) -> Result<()> {
    let network = start_pair(path, inheriting(), &follow("h2", "emission-radius = '200km'"))?;
    publish(&network, Pdu::state(OWN, 0.0))?;
    let (near, radar, far, tank) = ((1, 1), (1, 2), (1, 3), (1, 4));
    check(
        network.node("h1"),
        &network.node("h2").receiver(CHANNEL)?,
        &[
            (true, Pdu::state(near, 10.0)),
            (false, Pdu::state(radar, 150.0)),
            (false, Pdu::state(far, 300.0)),
            (false, Pdu::state(tank, 150.0)),
            (true, Pdu::emission(near)),
            (true, Pdu::emission(radar)),
            (false, Pdu::emission(far)),
            (false, Pdu::new(28, 60, far)),
            (true, Pdu::emission((1, 99))),
            // An emission is of no use without the entity that it comes from.
            (true, Pdu::state(radar, 150.0)),
            (false, Pdu::state(far, 300.0)),
            (false, Pdu::state(tank, 150.0)),
            // Damage is seen no further than the entity.
            (true, Pdu::new(69, 24, near)),
            (false, Pdu::new(69, 24, tank)),
            (false, Pdu::update(far, 190.0)),
            (true, Pdu::emission(far)),
        ],
    )
}

#[test]
fn an_update_keeps_the_force_and_map_tests_apply_to_what_is_inherited() -> Result<()> {
    let network = start_pair(Path::Tc, inheriting(), "")?;
    let [source, host] = ["h1", "h2"].map(|name| network.node(name));
    let _held = host.subscribe("force = 1 and lon < -123")?;
    let (friend, enemy, eastern) = ((1, 1), (1, 2), (1, 3));
    check(
        source,
        &host.receiver(CHANNEL)?,
        &[
            (true, Pdu::state(friend, 0.0)),
            (false, Pdu::state(enemy, 0.0).with(18, [2])),
            (false, Pdu::state(eastern, 50.0)),
            (true, Pdu::update(friend, 1.0)),
            (false, Pdu::update(enemy, 1.0)),
            (true, Pdu::emission(friend)),
            (false, Pdu::emission(enemy)),
            (false, Pdu::emission(eastern)),
        ],
    )?;
    let text = table(network.node("r1"), &["explain", "pdu=23", "id=1:1:2"])?;
    assert_has(&text, "From what was last seen of it on h1: x, y, z, force");
    assert_has(&text, "r2 not sent");

    // The exercise that was left out is the entity's.
    let _other = source.subscribe("exercise = 2")?;
    assert_has(&table(network.node("r1"), &["explain", "id=1:1:1"])?, "h1 not sent");
    Ok(())
}

on_each_path!(a_shape_goes_wherever_it_may_touch);

fn a_shape_goes_wherever_it_may_touch(path: Path) -> Result<()> {
    let network = path.start(single(), inheriting())?;
    let [source, host] = ["h1", "h2"].map(|name| network.node(name));
    let _held = host.subscribe("x in -2800100..-2799900")?;
    let pdus = [
        (true, Pdu::route(&[0.0])),
        (false, Pdu::route(&[50.0, 55.0, 45.0])),
        // Neither end is in the region.
        (true, Pdu::route(&[-5.0, 4.9])),
        (true, Pdu::route(&[50.0, 55.0, 0.0])),
        (true, Pdu::route(&[])),
        (true, Pdu::route(&[50.0, f64::NAN])),
        // A plume, and a count that runs past the end.
        (true, Pdu::route(&[50.0]).with(32, [0x60, 0, 0, 0])),
        (true, Pdu::route(&[50.0]).with(29, [2])),
        (true, Pdu::route(&[10.0])),
        (false, Pdu::route(&[10.2])),
    ];
    check(source, &host.receiver(CHANNEL)?, &pdus)?;
    if path != Path::Tc {
        return Ok(());
    }
    let file = write_capture(&network, pdus.iter().map(|(_, pdu)| pdu))?;
    for ((is_sent, _), frame) in pdus.iter().zip(1..) {
        let arguments = ["explain", "--capture", &file, "--frame", &frame.to_string()];
        let text = table(network.node("r1"), &arguments)?;
        assert_has(&text, if *is_sent { "h2 sent a filter matches" } else { "h2 not sent" });
        assert!(frame != 2 || text.contains("it is 50 km outside the nearest region"), "{text}");
    }
    Ok(())
}

#[test]
fn the_recordings_send_no_environmental_process_to_a_site_far_away() -> Result<()> {
    let network = start_with(single().with_mtu(9000), &inheriting())?;
    let [source, host] = ["h1", "h2"].map(|name| network.node(name));
    let receiver = host.receiver(CHANNEL)?;
    for (name, around) in
        [("convoy-v5.pcap", "-2812300..-2811800"), ("patrol-v7.pcap", "-5506330..-5506000")]
    {
        let Some(path) = shared_capture(name) else { return Ok(()) };
        let all = capture::Reader::open(&path)?.map(|datagram| Ok(datagram?.payload));
        let all = all.collect::<Result<Vec<_>>>()?;
        // Process 98 is at 0°N 0°E, which stands for everywhere.
        let is_placed = |pdu: &&Vec<u8>| matches!(pdu[2], 1..=3) || pdu[2] == 41 && pdu[17] != 98;
        let unplaced = all.iter().filter(|pdu| !is_placed(pdu));
        let mut held = host.subscribe("x in 0..1")?;
        source.sender(CHANNEL)?.send_all(&all)?;
        assert_receives(&receiver, unplaced);
        held.stop()?;

        let mut held = host.subscribe(format!("pdu = 41 and x in {around}"))?;
        source.sender(CHANNEL)?.send_all(&all)?;
        assert_receives(&receiver, all.iter().filter(|it| it[2] == 41));
        held.stop()?;
    }
    Ok(())
}

#[test]
fn the_update_that_leaves_is_the_last_to_arrive() -> Result<()> {
    let tables = follow("h2", "departures = true") + &follow("h3", "");
    let network = start_pair(Path::Tc, inheriting(), &tables)?;
    let [source, host, bystander] = ["h1", "h2", "h3"].map(|name| network.node(name));
    bystander.sender(CHANNEL)?.send(Pdu::state((3, 7), 0.0))?;
    publish(&network, Pdu::state(OWN, 0.0))?;
    wait_for_request(network.node("r1"), "r2", "target_entity in 7..", true)?;
    let (receiver, other) = (host.receiver(CHANNEL)?, bystander.receiver(CHANNEL)?);
    let deactivated = Pdu::state((1, 2), 0.0).with(48, [0; 24]).with(85, [0x80]);
    let steps = [
        (false, Pdu::state((1, 1), -90.0)),
        (true, Pdu::state((1, 1), 0.0)),
        (true, Pdu::update((1, 1), 90.0)),
        (false, Pdu::state((1, 1), 91.0)),
        (true, Pdu::state((1, 2), 5.0)),
        (true, deactivated),
    ];
    check(source, &receiver, &steps)?;
    assert_receives(&other, [&steps[1].1, &steps[4].1]);
    Ok(())
}

#[test]
fn data_for_one_entity_goes_to_its_site() -> Result<()> {
    let network = start_pair(Path::Tc, inheriting(), &follow("h2", ""))?;
    publish(&network, Pdu::state(OWN, 0.0))?;
    // A manager has no entity of its own, but is answered.
    network.node("h2").sender(CHANNEL)?.send(Pdu::new(18, 40, (2, 70)))?;
    wait_for_request(network.node("r1"), "r2", "receiver_entity in 70..", true)?;
    let to = |id| Pdu::data((1, 1), id);
    check(
        network.node("h1"),
        &network.node("h2").receiver(CHANNEL)?,
        &[
            (true, to(OWN)),
            (true, to((2, 70))),
            (false, to((3, 1))),
            (true, to((3, 0))),
            (true, to((3, 65535))),
            (true, to((65535, 1))),
            (true, Pdu::new(11, 28, (1, 1)).with_id(18, (3, 1))),
        ],
    )
}
