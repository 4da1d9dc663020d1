//! Federation management, with no server.

use afsp_rti::{RegistrationFailure, ResignAction};

use super::*;

fn module(name: &str, class: &str) -> Module {
    let classes = format!(
        "<objectClass><name>HLAobjectRoot</name><objectClass><name>Vehicle</name>\n{class}"
    );
    let text = format!(
        "<objectModel><objects>{classes}</objectClass></objectClass></objects></objectModel>"
    );
    Module::parse(name, text.as_bytes()).unwrap()
}

#[test]
fn of_those_who_claim_a_name_at_once_just_one_gets_it() -> Result<()> {
    let channel = Channel::new()?;
    let all = at_once([(); 4], |()| channel.connect().unwrap());
    let winners = |outcomes: [afsp_rti::Result<()>; 4], exception| {
        assert!(
            outcomes.iter().all(|it| it.as_ref().err().is_none_or(|it| it.exception == exception)),
            "{outcomes:?}"
        );
        outcomes.iter().filter(|it| it.is_ok()).count()
    };
    let created = at_once(all.each_ref(), |rti| {
        rti.create_federation(FEDERATION, &[vehicles()], Some("HLAinteger64Time"))
    });
    assert_eq!(winners(created, Exception::FederationExecutionAlreadyExists), 1);
    let joined =
        at_once(all.each_ref(), |rti| rti.join(FEDERATION, Some("same"), "test", &[]).map(drop));
    assert_eq!(winners(joined, Exception::FederateNameAlreadyInUse), 1);
    at_once(all.each_ref(), |rti| drop(rti.join(FEDERATION, None, "test", &[])));
    assert!(all.iter().all(|rti| rti.list_federates(FEDERATION).unwrap().len() == 4));
    assert_eq!(all[0].list_federations()?[0].time, "HLAinteger64Time");

    let names = Vec::from_iter((0..200).map(|n| format!("tank {n}")));
    let reserved = at_once(all.each_ref(), |rti| {
        names.iter().for_each(|name| rti.reserve_names(&[name]).unwrap());
        let answers = names.iter().map(|_| rti.next_callback(PATIENCE).unwrap());
        let won = |answer| match answer {
            Callback::NamesReserved { names, succeeded } => succeeded.then_some(names),
            other => panic!("{other:?}"),
        };
        Vec::from_iter(answers.filter_map(won).flatten())
    });
    assert_eq!(sorted(reserved.concat()), sorted(names));
    Ok(())
}

#[test]
fn a_federation_outlives_its_creator_and_can_be_destroyed_and_made_anew() -> Result<()> {
    let channel = Channel::new()?;
    let [creator, a, b] = at_once([(); 3], |()| channel.connect().unwrap());
    assert_raises(a.destroy_federation(FEDERATION), Exception::FederationExecutionDoesNotExist);
    assert_raises(
        a.create_federation("x", &[], Some("MyTime")),
        Exception::CouldNotCreateLogicalTimeFactory,
    );
    assert_raises(a.object_class_handle("Vehicle"), Exception::FederateNotExecutionMember);
    creator.create_federation(FEDERATION, &[vehicles()], None)?;
    let handle = a.join(FEDERATION, Some("a"), "test", &[])?;
    assert_raises(a.join(FEDERATION, None, "test", &[]), Exception::FederateAlreadyExecutionMember);
    creator.disconnect();
    assert_raises(creator.list_federations(), Exception::NotConnected);
    b.join(FEDERATION, Some("b"), "test", &[])?;
    assert_eq!((b.federate_handle("a")?, b.federate_name(handle)?), (handle, "a".into()));
    assert_eq!(
        a.object_class_handle("HLAobjectRoot.Vehicle.Tank")?,
        b.object_class_handle("Vehicle.Tank")?
    );

    a.resign(ResignAction::NoAction)?;
    assert_raises(b.federate_handle("a"), Exception::NameNotFound);
    assert_raises(a.destroy_federation(FEDERATION), Exception::FederatesCurrentlyJoined);
    b.resign(ResignAction::NoAction)?;
    a.destroy_federation(FEDERATION)?;
    assert_eq!(b.list_federations()?, []);
    assert_raises(
        b.join(FEDERATION, None, "test", &[]),
        Exception::FederationExecutionDoesNotExist,
    );
    a.create_federation(FEDERATION, &[module("bare.xml", "")], None)?;
    b.join(FEDERATION, Some("a"), "test", &[])?;
    assert_raises(b.object_class_handle("Vehicle.Tank"), Exception::NameNotFound);
    Ok(())
}

#[test]
fn a_module_that_joins_reaches_those_who_subscribe_above_it_and_no_other_federation() -> Result<()>
{
    let channel = Channel::new()?;
    let ([viewer], joiner, stranger) =
        (channel.join(["viewer"])?, channel.connect()?, channel.connect()?);
    let ([marking], vehicle) = (viewer.attributes(["Marking"]), viewer.class("Vehicle"));
    viewer.subscribe_object_class(vehicle, &[marking])?;
    let conflict = module(
        "odd.xml",
        "<attribute><name>Fuel</name><transportation>HLAreliable</transportation></attribute>",
    );
    let error = joiner.join(FEDERATION, None, "test", &[conflict]).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("InconsistentFOM: odd.xml:2: the transportation of `Vehicle.Fuel`"),
        "{error}"
    );

    let trucks =
        [vehicles(), module("trucks.xml", "<objectClass><name>Truck</name></objectClass>")];
    stranger.create_federation("other", &trucks, None)?;
    for (rti, federation) in [(&stranger, "other"), (&joiner, FEDERATION)] {
        rti.join(federation, None, "test", &trucks)?;
        let truck = rti.object_class_handle("Vehicle.Truck")?;
        rti.publish_object_class(truck, &[marking])?;
        rti.update(
            rti.register_object(truck, None, &[])?,
            &[(marking, federation.as_bytes())],
            b"",
        )?;
    }
    assert_eq!(
        viewer.told(3)?,
        ["discover 1 Vehicle", "in 1 Marking", "reflect 1 Marking=exercise"]
    );
    assert_eq!(viewer.class("Vehicle.Truck"), joiner.object_class_handle("Vehicle.Truck")?);
    drop(joiner);
    assert_eq!(viewer.told(1)?, ["remove 1"]);
    assert_quiet(&[&viewer])
}

#[test]
fn a_point_waits_for_its_set_and_for_late_joiners_but_not_for_those_who_resign() -> Result<()> {
    let channel = Channel::new()?;
    let [a, b, c] = channel.join(["a", "b", "c"])?;
    a.register_synchronization_point("pair", b"tag", &[b.handle, c.handle])?;
    assert_eq!(a.told(1)?, ["registered pair None"]);
    assert_raises(
        a.synchronization_point_achieved("pair", true),
        Exception::SynchronizationPointLabelNotAnnounced,
    );
    assert_eq!([b.told(1)?, c.told(1)?], [["announce pair tag"]; 2]);
    b.register_synchronization_point("pair", b"", &[])?;
    b.register_synchronization_point("odd", b"", &[FederateHandle(7)])?;
    let failures = [
        ("odd", RegistrationFailure::SetMemberNotJoined),
        ("pair", RegistrationFailure::LabelNotUnique),
    ];
    assert_eq!(
        b.told_sorted(2)?,
        failures.map(|(label, why)| format!("registered {label} Some({why:?})"))
    );
    b.synchronization_point_achieved("pair", false)?;
    c.synchronization_point_achieved("pair", true)?;
    let outcome = Callback::FederationSynchronized { label: "pair".into(), failed: vec![b.handle] };
    assert_eq!([b.next()?, c.next()?], [outcome.clone(), outcome]);

    a.register_synchronization_point("all", b"", &[])?;
    assert_eq!(
        (a.told(2)?.remove(1), b.told(1)?.remove(0)),
        ("announce all".into(), "announce all".into())
    );
    a.synchronization_point_achieved("all", true)?;
    b.synchronization_point_achieved("all", true)?;
    let [late] = channel.join(["late"])?;
    assert_eq!(late.told(1)?, ["announce all"]);
    c.resign(ResignAction::NoAction)?;
    assert_eq!(a.next_callback(Duration::from_millis(200)), None);
    late.synchronization_point_achieved("all", true)?;
    assert_eq!([a.told(1)?, b.told(1)?, late.told(1)?], [["synchronized all 0"]; 3]);
    // A label can be used again at once, and by anyone.
    (0..60)
        .try_for_each(|n| assert_quiet(&[[&a, &b, &late], [&b, &late, &a], [&late, &a, &b]][n % 3]))
}

#[test]
fn of_a_join_and_two_destroys_that_cross_just_one_succeeds() -> Result<()> {
    let channel = Channel::new()?;
    // A join that loses waits a second for its federation, so several races run at once.
    let outcomes = at_once([0, 1, 2, 3, 4, 5], |race| {
        let all = at_once([(); 4], |()| channel.connect().unwrap());
        let [joiner, first, second, _] = &all;
        for round in 0..5 {
            let name = format!("{race} {round}");
            all[(race + round) % 4].create_federation(&name, &[vehicles()], None)?;
            let [joined, destroyed @ ..] =
                at_once([None, Some(first), Some(second)], |destroyer| {
                    let outcome = match destroyer {
                        Some(rti) => rti.destroy_federation(&name),
                        None => {
                            std::thread::sleep(Duration::from_micros(200) * (round * round) as u32);
                            joiner.join(&name, None, "test", &[]).map(drop)
                        }
                    };
                    outcome.err().map(|error| error.exception)
                });
            if joined.is_none() {
                assert_eq!(destroyed, [Some(Exception::FederatesCurrentlyJoined); 2]);
                joiner.object_class_handle("Vehicle")?;
                joiner.resign(ResignAction::NoAction)?;
                first.destroy_federation(&name)?;
            } else {
                let gone = Some(Exception::FederationExecutionDoesNotExist);
                assert_eq!(joined, gone);
                assert!([[None, gone], [gone, None]].contains(&destroyed), "{destroyed:?}");
            }
        }
        Ok(())
    });
    outcomes.into_iter().collect()
}
