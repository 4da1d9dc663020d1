//! What a simulator gets of a federate.

use afsp_rti::Callback;
use rti_dis::Fate;

use crate::from_dis::spatial;
use crate::pdus::*;
use crate::rig::{Network, PATIENCE, Rig, Seen, VEHICLE};

scenarios! {
    heartbeats_are_dead_reckoned_until_the_object_is_deleted,
    a_bad_or_late_value_is_dropped_alone,
    a_moving_entity_that_stays_where_it_is_is_set_back_on_both_sides,
    an_object_that_comes_back_takes_its_id_from_its_own_echo,
    a_signal_has_the_id_of_the_radio_whose_stream_it_is,
}

pub const ATTRIBUTES: &[&str] = &["EntityIdentifier", "EntityType", "Spatial", "DamageState"];

fn x(place: &[u8]) -> f64 {
    f64::from_be_bytes(place[..8].try_into().unwrap())
}

fn heartbeats_are_dead_reckoned_until_the_object_is_deleted() {
    let (rig, network) = (Rig::new(), Network::new());
    let (_translator, federate) =
        (rig.translator(&network, &["--heartbeat", "200ms"]), rig.federate());
    let object =
        federate.register("BaseEntity.PhysicalEntity.Platform.AmphibiousVehicle", ATTRIBUTES);
    assert_eq!(federate.next(), Seen::Provide);
    // Algorithm 4: at 100 m/s, gaining 10 m/s each second, and turning at 0.01 rad/s.
    let here = place(36.0, -122.0);
    let rates = floats(&[0.0, 0.0, 0.0, 100.0, 0.0, 0.0, 10.0, 0.0, 0.0, 0.0, 0.0, 0.01]);
    let moving = [&[4, 0, 0, 0, 0, 0, 0, 0], &here[..], &[0; 4], &rates].concat();
    federate.update(
        object,
        &[("EntityIdentifier", &id(7)), ("EntityType", &TANK), ("Spatial", &moving)],
        SECOND,
    );
    let mut seconds = 0.0;
    for n in 0..4 {
        let pdu = network.next();
        seconds = f64::from(stamp(&pdu) - SECOND) / f64::from(SECOND);
        let float = |at: usize| f64::from(f32::from_be_bytes(pdu[at..][..4].try_into().unwrap()));
        assert_eq!((&pdu[12..18], &pdu[20..28], &pdu[28..36]), (&id(7)[..], &TANK[..], &TANK[..]));
        assert!(seconds >= 0.199 * f64::from(n));
        assert!((x(&pdu[48..]) - x(&here) - (100.0 + 5.0 * seconds) * seconds).abs() < 0.01);
        assert!((float(36) - 100.0 - 10.0 * seconds).abs() < 0.01);
        assert!((float(72) - 0.01 * seconds).abs() < 1e-5);
    }
    assert!(seconds > 0.5);

    federate.update(object, &[("Spatial", &with(moving, 32, &[1]))], 100 * SECOND);
    while appearance(&network.next()) != 1 << 21 {}
    assert_eq!(network.next()[48..72], here, "a frozen entity has moved");
    federate.0.delete_object(object, &[]).unwrap();
    while appearance(&network.next()) & DEACTIVATED == 0 {}
}

fn a_bad_or_late_value_is_dropped_alone() {
    let (rig, network) = (Rig::new(), Network::new());
    let (translator, federate) =
        (rig.translator(&network, &["--dis-version", "6"]), rig.federate());
    let (object, here) = (federate.register(VEHICLE, ATTRIBUTES), place(36.0, -122.0));
    federate.update(object, &[("EntityIdentifier", &id(7)), ("EntityType", &TANK)], 0);
    federate.update(object, &[("Spatial", &spatial(&here))], 5 * SECOND);
    assert_eq!(network.next()[..3], [6, 1, 1]);
    let bad = [
        (spatial(&here)[..50].to_vec(), 6),
        (with(spatial(&here), 0, &[10]), 6),
        (with(spatial(&here), 8, &f64::NAN.to_be_bytes()), 6),
        (spatial(&place(0.0, 0.0)), 4),
    ];
    for (damage, (value, second)) in [1, 2, 3, 0].into_iter().zip(bad) {
        federate.update(
            object,
            &[("Spatial", &value), ("DamageState", &[0, 0, 0, damage])],
            second * SECOND,
        );
        let pdu = network.next();
        assert_eq!((appearance(&pdu), &pdu[56..72]), (u32::from(damage) << 3, &here[8..]));
    }

    let name = federate.0.object_name(object).unwrap() + "\0";
    federate.send("WeaponFire", &[("FiringLocation", &[1, 2, 3])]);
    federate.send(
        "RadioSignal.RawBinaryRadioSignal",
        &[("HostRadioIndex", b"DIS.1.2.3.4\0"), ("SignalDataLength", &[1, 0])],
    );
    let event = [&[0, 9], name.as_bytes()].concat();
    let names: &[(&str, &[u8])] = &[
        ("FiringObjectIdentifier", name.as_bytes()),
        ("TargetObjectIdentifier", b"DIS.1.2.3\0"),
        ("MunitionObjectIdentifier", b"nobody's\0"),
        ("EventIdentifier", &event),
    ];
    federate.send("WeaponFire", names);
    assert_eq!(network.next()[12..36], [id(7), id(3), [0; 6], id(9)].concat());
    let counters = translator.stop();
    let fates = [Fate::Incomplete, Fate::MalformedValue, Fate::StaleSpatial, Fate::UnknownObject];
    assert_eq!(fates.map(|it| counters.get(it)), [1, 5, 1, 1]);
}

fn a_signal_has_the_id_of_the_radio_whose_stream_it_is() {
    let (rig, network) = (Rig::new(), Network::new());
    let (_translator, federate) = (rig.translator(&network, &[]), rig.federate());
    let stream = b"a stream";
    let values: &[(&str, &[u8])] = &[
        ("EntityIdentifier", &id(7)),
        ("RadioIndex", &[0, 3]),
        ("StreamTag", stream),
        ("TransmitterOperationalStatus", &[2]),
    ];
    let names = Vec::from_iter(values.iter().map(|it| it.0));
    let radio = federate.register("EmbeddedSystem.RadioTransmitter", &names);
    federate.update(radio, values, 0);
    assert_eq!(network.next()[28], 2);
    let audio =
        [&stream[..], &[0, 0, 0, 1, 0, 0, 0x1f, 0x40, 0, 32, 0, 0, 0, 0, 0, 4], b"word"].concat();
    federate.send("RadioSignal.EncodedAudioRadioSignal", &[("AudioData", &audio)]);
    let signal = [&id(7)[..], &[0, 3, 0, 1, 0, 0, 0, 0, 0x1f, 0x40, 0, 32, 0, 4], b"word"].concat();
    assert_eq!(network.next()[12..], signal);
    federate.0.delete_object(radio, &[]).unwrap();
    assert_eq!(network.next()[28], 0, "it is not off");
}

fn a_moving_entity_that_stays_where_it_is_is_set_back_on_both_sides() {
    let (rig, networks) = (Rig::new(), [Network::new(), Network::new()]);
    let _translators = networks.each_ref().map(|network| rig.translator(network, &[]));
    let here = place(36.0, -122.0);
    for second in [5, 10, 25] {
        networks[0].send(&entity_state(1, second * SECOND, &here));
        let pdu = networks[1].next();
        assert_eq!((stamp(&pdu), &pdu[48..72]), (second * SECOND, &here[..]));
    }
}

/// In a partition, the other translator goes on sending the object that this one has lost.
fn an_object_that_comes_back_takes_its_id_from_its_own_echo() {
    let (rig, network) = (Rig::new(), Network::new());
    let (_translator, federate) = (rig.translator(&network, &[]), rig.federate());
    let (here, (class, attributes)) = (place(36.0, -122.0), federate.handles(VEHICLE, ATTRIBUTES));
    federate.subscribe(&["Spatial"], None);
    federate.0.publish_object_class(class, &attributes).unwrap();
    federate.0.reserve_names(&["tank"]).unwrap();
    while !matches!(federate.0.next_callback(PATIENCE).unwrap(), Callback::NamesReserved { .. }) {}
    let register = || {
        let object = federate.0.register_object(class, Some("tank"), &[]).unwrap();
        let spatial = spatial(&here);
        federate.update(
            object,
            &[("EntityIdentifier", &id(7)), ("EntityType", &TANK), ("Spatial", &spatial)],
            0,
        );
        assert_eq!(appearance(&network.next()), 0);
        object
    };
    federate.0.delete_object(register(), &[]).unwrap();
    assert_eq!(appearance(&network.next()), DEACTIVATED);
    network.send(&entity_state(7, 0, &here));
    while federate.next() != Seen::Discover("DIS.1.2.7".into()) {}
    register();
    while federate.next() != Seen::Remove {}
}
