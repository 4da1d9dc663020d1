//! What is relevant to a site reaches it, on any channel.

use super::*;

const TARGET: (u16, u16) = (2, 1);
const SHOOTER: (u16, u16) = (1, 1);
const MISSILE: (u16, u16) = (1, 50);

on_each_path!(each_side_of_an_engagement_sees_the_other_for_a_while);

fn each_side_of_an_engagement_sees_the_other_for_a_while(path: Path) -> Result<()> {
    let table =
        |router: &str| follow(if router == "r1" { "h1" } else { "h2" }, "engagement = '6s'");
    let network = path.start_each(pair(), |router| Config::default().append(table(router)))?;
    let [first, second, west, east] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    publish(&network, Pdu::state(TARGET, 0.0))?;
    west.sender(CHANNEL)?.send(Pdu::state(SHOOTER, 900.0))?;
    wait_for_request(second, "r1", "target_entity in 1..", true)?;

    let heard = east.receiver(CHANNEL)?;
    check(
        west,
        &heard,
        &[
            (false, Pdu::state(SHOOTER, 900.0)),
            (false, Pdu::fire((1, 2), (0, 0), (0, 0), 900.0)),
            (false, Pdu::detonation((1, 2), (2, 2), 900.0)),
            (true, Pdu::fire(SHOOTER, TARGET, MISSILE, 900.0)),
        ],
    )?;
    wait_for_request(first, "r2", "and entity in 50..50", true)?;
    let steps = [
        (true, Pdu::state(SHOOTER, 900.0)),
        (true, Pdu::update(MISSILE, 600.0)),
        (false, Pdu::state((1, 2), 900.0)),
        (true, Pdu::new(24, 88, (1, 3)).with_id(20, TARGET).at(48, 500.0)),
        (true, Pdu::new(4, 60, (1, 3)).with_id(18, TARGET)),
        (true, Pdu::detonation(SHOOTER, TARGET, 400.0)),
    ];
    check(west, &heard, &steps)?;
    drop(heard);
    let (heard, killed) = (west.receiver(CHANNEL)?, || Pdu::state(TARGET, 0.0).with(87, [0x18]));
    check(east, &heard, &[(true, killed()), (false, Pdu::state((2, 3), 0.0))])?;

    // It is the daemon that ends it, whatever the path.
    if path != Path::Tc {
        return Ok(());
    }
    wait_for_request(second, "r1", "and site in 2..2", false)?;
    check(east, &heard, &[(false, killed())])
}

#[test]
fn aircraft_are_seen_further_and_other_exercises_not_at_all() -> Result<()> {
    let air = follow("h2", "only = 'exercise = 1 and domain = 2'").replace("20km", "150km");
    let network =
        start_pair(Path::Tc, Config::default(), &(follow("h2", "only = 'exercise = 1'") + &air))?;
    publish(&network, Pdu::state(TARGET, 0.0))?;
    let aircraft = |km| Pdu::state(SHOOTER, km).with(21, [2]);
    check(
        network.node("h1"),
        &network.node("h2").receiver(CHANNEL)?,
        &[
            (true, Pdu::state(SHOOTER, 10.0)),
            (false, Pdu::state(SHOOTER, 100.0)),
            (true, aircraft(100.0)),
            (false, aircraft(200.0)),
            (false, aircraft(10.0).with(1, [2])),
            (true, Pdu::signal(SHOOTER, 1)),
            (false, Pdu::signal(SHOOTER, 1).with(1, [2])),
        ],
    )
}

#[test]
fn an_observer_follows_an_entity_of_another_site() -> Result<()> {
    let around = follow("h2", "around = 'site = 1 and entity = 5'");
    let network = start_pair(Path::Tc, Config::default(), &around)?;
    let [first, second, source] = ["r1", "r2", "h1"].map(|name| network.node(name));
    let receiver = network.node("h2").receiver(CHANNEL)?;
    wait_for_request(first, "r2", "entity in 5..5", true)?;
    for (km, before) in [(0.0, 500.0), (500.0, 0.0)] {
        check(
            source,
            &receiver,
            &[(false, Pdu::state((1, 6), km)), (true, Pdu::state((1, 5), km))],
        )?;
        eventually("the entity's box", || {
            let entity = &second.query(&["show", "entities"])?[0]["entities"][0];
            let boxes = first.filters("r2")?["request"]["boxes"].to_string();
            Ok(entity["position"][0] == pdus::place(km)[0]
                && boxes.contains(&entity["box"].to_string()))
        })?;
        check(
            source,
            &receiver,
            &[(true, Pdu::state((1, 6), km + 15.0)), (false, Pdu::state((1, 7), before))],
        )?;
    }
    Ok(())
}

#[test]
fn explain_says_how_far_a_named_entity_is() -> Result<()> {
    let config = Config::default().append(follow("h1", "")).append(follow("h2", ""));
    let network = start_with(single(), &config)?;
    let router = network.node("r1");
    network.node("h2").sender(CHANNEL)?.send(Pdu::state(TARGET, 0.0))?;
    network.node("h1").sender(CHANNEL)?.send(Pdu::state((1, 5), 60.0))?;
    wait_for_request(router, "h1", "target_entity in 5..", true)?;
    wait_for_request(router, "h2", "target_entity in 1..", true)?;
    let text = table(router, &["explain", "site=1", "application=1", "entity=5"])?;
    assert_has(&text, "h2 not sent");
    assert_has(&text, "it is 60 km from the site's nearest entity, 1:2:1:1; the radius is 20 km");

    // A shot at the site would be wanted from there.
    assert_has(&table(router, &["explain", "lat=10", "lon=10"])?, "h2 not sent");
    let text = table(router, &["explain", "id=1:1:6"])?;
    assert_has(&text, "This router does not know where that entity is");
    assert_has(&text, "h2 depends");
    let _held = network.node("h3").subscribe("force = 1")?;
    assert_has(&table(router, &["explain", "id=1:1:6"])?, "h3 depends");
    Ok(())
}

#[test]
fn explain_does_not_measure_an_interest_from_the_followed_entities() -> Result<()> {
    let tables = follow("h2", "") + &interest_table("exercise", "h2", "altitude > 9000");
    let network = start_with(single(), &Config::default().append(tables))?;
    let text = table(network.node("r1"), &["explain", "lat=10", "lon=10", "altitude=0"])?;
    assert_has(&text, "it fails altitude");
    Ok(())
}
