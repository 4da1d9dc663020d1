//! Object management.

use afsp_rti::{ResignAction, Switch, Transportation};

use super::*;

#[test]
fn a_subscriber_sees_an_object_as_the_class_and_the_attributes_that_it_asked_for() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, near, general] = channel.join(["owner", "near", "general"])?;
    let (tank, vehicle) = (owner.class("Vehicle.Tank"), owner.class("Vehicle"));
    let [position, damage, rounds, fuel] =
        owner.attributes(["Position", "Damage", "Rounds", "Fuel"]);
    near.subscribe_object_class(tank, &[position, rounds])?;
    near.subscribe_object_class(vehicle, &[damage])?;
    general.subscribe_object_class(vehicle, &[damage, fuel])?;
    assert_raises(
        general.subscribe_object_class(vehicle, &[rounds]),
        Exception::AttributeNotDefined,
    );
    assert_raises(owner.register_object(tank, None, &[]), Exception::ObjectClassNotPublished);
    owner.publish_object_class(tank, &[position, damage, rounds])?;
    assert_raises(
        owner.register_object(tank, Some("T1"), &[]),
        Exception::ObjectInstanceNameNotReserved,
    );
    assert_raises(owner.reserve_names(&["HLAmine"]), Exception::IllegalName);
    owner.reserve_names(&["T1", "T2"])?;
    assert_eq!(owner.told(1)?, ["reserved T1,T2 true"]);
    near.reserve_names(&["T2", "T3"])?;
    assert_eq!(near.told(1)?, ["reserved T2,T3 false"]);

    let object = owner.register_object(tank, Some("T1"), &[])?;
    assert_raises(owner.register_object(tank, Some("T1"), &[]), Exception::ObjectInstanceNameInUse);
    assert_raises(owner.release_names(&["T1"]), Exception::ObjectInstanceNameInUse);
    assert_eq!(near.told(2)?, ["discover 1 Tank", "in 1 Position,Rounds"]);
    assert_eq!(general.told(2)?, ["discover 1 Vehicle", "in 1 Damage"]);
    assert_eq!(
        (near.object_handle("T1")?, near.object_name(object)?, object.owner()),
        (object, "T1".into(), owner.handle)
    );
    assert_raises(
        owner.update(object, &[(damage, b"no"), (fuel, b"")], b""),
        Exception::AttributeNotOwned,
    );
    assert_raises(near.update(object, &[(rounds, b"")], b""), Exception::AttributeNotOwned);
    assert_raises(near.delete_object(object, b""), Exception::DeletePrivilegeNotHeld);
    owner.update(object, &[(position, b"here"), (damage, b"none"), (rounds, b"40")], b"first")?;
    assert_eq!(
        near.told_sorted(2)?,
        ["reflect 1 Position=here first", "reflect 1 Rounds=40 first"]
    );
    assert_eq!(general.told(1)?, ["reflect 1 Damage=none first"]);

    general.request_object_update(object, &[damage, fuel], b"one")?;
    assert_eq!(owner.told(1)?, ["provide 1 Damage one"]);
    near.request_class_update(vehicle, &[(vec![position, damage], vec![])], b"all")?;
    assert_eq!(owner.told(1)?, ["provide 1 Damage,Position all"]);
    near.local_delete_object(object)?;
    assert_eq!(near.told(2)?, ["discover 1 Tank", "in 1 Position,Rounds"]);
    near.unsubscribe_object_class(tank, None)?;
    assert_eq!(near.told(1)?, ["out 1 Position,Rounds"]);

    let large = "x".repeat(300_000);
    owner.update(object, &[(damage, large.as_bytes())], b"")?;
    assert_raises(
        owner.update(object, &[(position, large.as_bytes())], b""),
        Exception::RTIinternalError,
    );
    assert_raises(owner.resign(ResignAction::NoAction), Exception::FederateOwnsAttributes);
    owner.delete_object(object, b"gone")?;
    assert_eq!(near.told(1)?, ["remove 1 gone"]);
    let told = Vec::from_iter(
        (0..3)
            .map(|_| general.told(1).unwrap().remove(0))
            .take_while(|it| it != "remove 1 gone")
            .filter(|it| it != "out 1 Damage"),
    );
    assert!(told == [format!("reflect 1 Damage={large}")]);
    assert_raises(near.object_name(object), Exception::ObjectInstanceNotKnown);
    owner.release_names(&["T1", "T2"])?;
    near.reserve_names(&["T1"])?;
    assert_eq!(near.told(1)?, ["reserved T1 true"]);
    assert_quiet(&[&owner, &near, &general])
}

#[test]
fn a_late_joiner_gets_each_object_with_the_values_that_are_kept_and_asks_for_the_rest() -> Result<()>
{
    const OBJECTS: usize = 2000;
    let channel = Channel::new()?;
    let [owner] = channel.join(["owner"])?;
    let (tank, all @ [marking, fuel, damage]) =
        (owner.class("Vehicle.Tank"), owner.attributes(["Marking", "Fuel", "Damage"]));
    owner.publish_object_class(tank, &all)?;
    let mut objects = Vec::new();
    for _ in 0..OBJECTS {
        objects.push(owner.register_object(tank, None, &[])?);
        for value in [b"old", b"new"] {
            owner.update(
                objects[objects.len() - 1],
                &[(marking, value), (fuel, value), (damage, value)],
                b"",
            )?;
        }
    }
    assert_raises(
        owner.update(objects[0], &[(marking, &[0; 70_000])], b""),
        Exception::RTIinternalError,
    );

    let [late] = channel.join(["late"])?;
    late.set_switch(Switch::AttributeScopeAdvisory, false)?;
    late.set_switch(Switch::AutoProvide, true)?;
    late.subscribe_object_class(tank, &all)?;
    let each =
        |text: &str| Vec::from_iter((1..=OBJECTS).map(|n| text.replace('#', &n.to_string())));
    let expected = ["discover # Tank", "reflect # Fuel=new", "reflect # Marking=new"].map(each);
    assert!(late.told_sorted(3 * OBJECTS)? == sorted(expected.concat()));
    assert!(owner.told_sorted(OBJECTS)? == sorted(each("provide # Damage,Fuel,Marking")));
    owner.update(objects[0], &[(marking, b"newer")], b"")?;
    let Callback::Reflect { values, transportation, .. } = late.next()? else {
        bail!("it is no reflection")
    };
    assert_eq!(
        (values, transportation),
        (vec![(marking, b"newer".into())], Transportation::StateConsistent)
    );
    // Heartbeats are not reflected again.
    assert_eq!(late.next_callback(Duration::from_millis(1200)), None);
    owner.resign(ResignAction::DeleteObjects)?;
    assert!(late.told_sorted(OBJECTS)? == sorted(each("remove #")));
    assert_quiet(&[&late])
}

#[test]
fn an_object_that_lives_for_an_instant_is_discovered_reflected_and_removed_in_order() -> Result<()>
{
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, [damage]) = (owner.class("Vehicle.Tank"), owner.attributes(["Damage"]));
    viewer.set_switch(Switch::AttributeScopeAdvisory, false)?;
    viewer.subscribe_object_class(tank, &[damage])?;
    owner.publish_object_class(tank, &[damage])?;
    for _ in 0..500 {
        let object = owner.register_object(tank, None, &[])?;
        owner.update(object, &[(damage, b"hit")], b"")?;
        owner.delete_object(object, b"")?;
    }
    let told = viewer.told(1500)?;
    for number in 1..=500 {
        let own = told.iter().filter(|it| it.split(' ').nth(1) == Some(&number.to_string()));
        let expected = [
            format!("discover {number} Tank"),
            format!("reflect {number} Damage=hit"),
            format!("remove {number}"),
        ];
        assert!(own.eq(&expected), "{number}");
    }
    assert_quiet(&[&owner, &viewer])
}

#[test]
fn a_publisher_is_told_whether_anybody_wants_its_class() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (class, [damage]) = (owner.class("Vehicle.Tank"), owner.attributes(["Damage"]));
    owner.set_switch(Switch::ObjectClassRelevanceAdvisory, true)?;
    owner.publish_object_class(class, &[damage])?;
    assert_eq!(
        [owner.next()?, owner.next()?],
        [true, false].map(|is_wanted| Callback::ObjectClassRelevance { class, is_wanted })
    );
    viewer.subscribe_object_class(viewer.class("Vehicle"), &[damage])?;
    assert_eq!(owner.next()?, Callback::ObjectClassRelevance { class, is_wanted: true });
    Ok(())
}

#[test]
fn a_call_that_is_past_a_limit_sends_nothing() -> Result<()> {
    let channel = Channel::new()?;
    let [owner, viewer] = channel.join(["owner", "viewer"])?;
    let (tank, all @ [damage, marking, fuel]) =
        (owner.class("Vehicle.Tank"), owner.attributes(["Damage", "Marking", "Fuel"]));
    viewer.subscribe_object_class(tank, &[damage])?;
    owner.publish_object_class(tank, &all)?;
    let object = owner.register_object(tank, None, &[])?;
    assert_eq!(viewer.told(2)?, ["discover 1 Tank", "in 1 Damage"]);

    let (value, tag) = (&[0; 60_000], &[0; 6000]);
    let refused = |outcome| assert_raises(outcome, Exception::RTIinternalError);
    refused(owner.update(object, &[(damage, b"hit"), (marking, value)], tag));
    owner.update(object, &[(marking, value)], b"")?;
    refused(owner.update(object, &[(damage, b"hit"), (fuel, b"full")], tag));
    refused(viewer.request_object_update(object, &[damage], tag));
    assert_quiet(&[&owner, &viewer])
}

#[test]
fn a_federate_that_takes_no_callbacks_cannot_make_more_for_ever() -> Result<()> {
    let channel = Channel::new()?;
    let [alone] = channel.join(["alone"])?;
    let names = Vec::from_iter((0..100).map(|n| format!("{n:1000}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let failure = (0..1000).find_map(|_| alone.reserve_names(&names).err());
    assert!(failure.context("100 MB are waiting")?.text.contains("callbacks"));
    alone.object_class_handle("Vehicle")?;
    while alone.next_callback(Duration::ZERO).is_some() {}
    Ok(alone.release_names(&names)?)
}
