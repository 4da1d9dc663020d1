//! Two translators between one DIS network and one federation.

use std::time::Duration;

use rti_dis::Fate;

use crate::from_dis::spatial;
use crate::from_hla::ATTRIBUTES;
use crate::pdus::*;
use crate::rig::{Federate, Network, Rig, Seen, VEHICLE};

scenarios! {
    a_loop_ends_even_if_one_never_hears_the_original,
    each_thing_crosses_once_and_the_second_takes_over,
    two_that_are_told_of_separate_networks_make_no_loop,
    one_with_another_filter_is_refused,
    an_event_that_is_repeated_later_reaches_the_other_network_again,
    a_deleted_radio_is_no_dis_radio_to_the_one_that_takes_over,
}

/// How long nothing must come, for an echo to be ruled out.
const QUIET: Duration = Duration::from_millis(400);
/// So many callbacks are a loop.
const MOST: usize = 20;

/// What comes until it is quiet, after the first `least`. Answers to Provide are no echoes.
fn news(federate: &Federate, least: usize) -> Vec<Seen> {
    let is_news = |it: &Seen| !matches!(it, Seen::Provide | Seen::Reflect(..));
    let mut all = Vec::from_iter(
        std::iter::repeat_with(|| federate.next()).take(MOST).filter(is_news).take(least),
    );
    all.extend(std::iter::from_fn(|| federate.within(QUIET)).take(MOST).filter(is_news));
    all
}

fn each_thing_crosses_once_and_the_second_takes_over() {
    let (rig, network) = (Rig::new(), Network::new());
    let [first, second] = [(); 2].map(|()| rig.translator(&network, &[]));
    let (federate, here) = (rig.federate(), place(36.0, -122.0));
    federate.subscribe(&["Spatial"], None);

    network.send(&fire(1, &here));
    network.send(&entity_state(1, 0, &here));
    let object = federate.register(VEHICLE, ATTRIBUTES);
    federate.update(
        object,
        &[("EntityIdentifier", &id(7)), ("EntityType", &TANK), ("Spatial", &spatial(&here))],
        0,
    );
    federate.send("WeaponFire", &[]);
    assert_eq!([network.next()[2], network.next()[2]], [1, 2]);
    let seen = news(&federate, 2);
    assert!(
        matches!(&seen[..], [Seen::Interaction(_), Seen::Discover(name)] if name == "DIS.1.2.1"),
        "{seen:?}"
    );
    assert_eq!(network.within(Duration::ZERO), None);

    // The simulator and the federate say nothing more.
    first.stop();
    let pdu = network.next();
    assert_eq!((&pdu[12..18], appearance(&pdu)), (&id(7)[..], 0));
    assert_eq!(news(&federate, 2), [Seen::Remove, Seen::Discover("DIS.1.2.1".into())]);
    assert_eq!(network.within(Duration::ZERO), None);
    assert_eq!(second.stop().get(Fate::ToDis), 1);
}

fn two_that_are_told_of_separate_networks_make_no_loop() {
    let (rig, network) = (Rig::new(), Network::new());
    let _translators =
        ["one", "other"].map(|name| rig.translator(&network, &["--dis-network", name]));
    let (federate, here) = (rig.federate(), place(36.0, -122.0));
    federate.subscribe(&["Spatial"], None);
    network.send(&entity_state(1, 0, &here));
    assert_eq!(news(&federate, 1), [Seen::Discover("DIS.1.2.1".into())]);
    network.send(&fire(1, &here));
    // One may have the other's interaction before it has the PDU, and send that once.
    assert!(news(&federate, 1).len() <= 2);
    assert!(std::iter::from_fn(|| network.within(Duration::ZERO)).count() <= 1);
}

fn a_loop_ends_even_if_one_never_hears_the_original() {
    let (rig, network) = (Rig::new(), Network::new());
    let _hearing = rig.translator(&network, &[]);
    let _deaf = rig.translator(&network, &["--dis-network", "other", "--where", "pdu = 1"]);
    let federate = rig.federate();
    federate.subscribe(&["Spatial"], None);
    network.send(&fire(1, &place(36.0, -122.0)));
    assert_eq!(news(&federate, 2).len(), 2);
}

fn one_with_another_filter_is_refused() {
    let (rig, network) = (Rig::new(), Network::new());
    let _first = rig.translator(&network, &["--where", "force = 1"]);
    let error = rig.start(&network, &["--where", "force = 2"]).err().unwrap();
    assert!(error.to_string().contains("another --where"), "{error:#}");
}

fn an_event_that_is_repeated_later_reaches_the_other_network_again() {
    let (rig, networks) = (Rig::new(), [Network::new(), Network::new()]);
    let _translators = networks.each_ref().map(|network| rig.translator(network, &[]));
    for pause in [1100, 0] {
        networks[0].send(&fire(1, &place(36.0, -122.0)));
        assert_eq!(networks[1].next()[2], 2);
        std::thread::sleep(Duration::from_millis(pause));
    }
}

fn a_deleted_radio_is_no_dis_radio_to_the_one_that_takes_over() {
    let (rig, network) = (Rig::new(), Network::new());
    let [first, second] = [(); 2].map(|()| rig.translator(&network, &[]));
    let (federate, names) = (rig.federate(), ["EntityIdentifier", "RadioIndex"]);
    let radio = federate.register("EmbeddedSystem.RadioTransmitter", &names);
    assert_eq!([federate.next(), federate.next()], [Seen::Provide, Seen::Provide]);
    federate.update(radio, &[(names[0], &id(7)), (names[1], &[0, 3])], 0);
    network.next();
    federate.0.delete_object(radio, &[]).unwrap();
    let off = network.next();
    // Again, since the second may have had the PDU before the deletion.
    std::thread::sleep(QUIET);
    network.send(&off);
    std::thread::sleep(QUIET);
    first.stop();
    std::thread::sleep(QUIET);
    assert_eq!(second.stop().get(Fate::ToHla), 0);
}
