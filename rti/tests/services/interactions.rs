//! Interactions, plain and directed.

use afsp_rti::Switch;

use super::*;

#[test]
fn one_arrives_as_the_nearest_class_that_is_subscribed_to_where_it_is_sent() -> Result<()> {
    let channel = Channel::new()?;
    let [sender, special, general] = channel.join(["sender", "special", "general"])?;
    let [fire, salvo] =
        ["Fire", "Fire.Salvo"].map(|name| sender.interaction_class_handle(name).unwrap());
    let [target, count] =
        ["Target", "Count"].map(|name| sender.parameter_handle(salvo, name).unwrap());
    let west = special.region(&[("East", 0..100)])?;
    special.subscribe_interaction_class(salvo, Some(&[west]))?;
    general.subscribe_interaction_class(fire, None)?;
    sender.subscribe_interaction_class(fire, None)?;
    assert_raises(
        sender.send_interaction(salvo, &[], &[], b""),
        Exception::InteractionClassNotPublished,
    );
    [fire, salvo].into_iter().try_for_each(|class| sender.publish_interaction_class(class))?;
    assert_raises(
        sender.send_interaction(fire, &[(count, b"")], &[], b""),
        Exception::InteractionParameterNotDefined,
    );
    let side = sender.region(&[("Side", 0..1)])?;
    assert_raises(
        sender.send_interaction(fire, &[], &[side], b""),
        Exception::InvalidRegionContext,
    );

    let [edge, beyond] = [99..200, 100..200]
        .map(|range| sender.region(&[("East", range), ("North", 0..9)]).unwrap());
    for (class, regions, tag) in [
        (salvo, &[edge][..], "a"),
        (salvo, &[beyond], "b"),
        (fire, &[edge], "c"),
        (salvo, &[], "d"),
    ] {
        let values: [(_, &[u8]); 2] = [(target, b"T"), (count, b"3")];
        sender.send_interaction(
            class,
            &values[..if class == salvo { 2 } else { 1 }],
            regions,
            tag.as_bytes(),
        )?;
    }
    assert_eq!(special.told(2)?, ["Salvo Count=3,Target=T a", "Salvo Count=3,Target=T d"]);
    assert_eq!(general.told(4)?, ["a", "b", "c", "d"].map(|tag| format!("Fire Target=T {tag}")));
    assert_eq!(special.counters().unwanted, 0, "the distributor has filtered the others out");
    assert_raises(special.delete_region(west), Exception::RegionInUseForUpdateOrSubscription);
    special.unsubscribe_interaction_class(salvo, Some(&[west]))?;
    special.delete_region(west)?;

    general.set_switch(Switch::ConveyRegionDesignatorSets, true)?;
    sender.send_interaction(salvo, &[], &[edge], b"")?;
    let Callback::Interaction { sender: from, regions, .. } = general.next()? else {
        bail!("it is no interaction")
    };
    assert!(
        from == sender.handle && regions[0].contains(&(sender.dimension_handle("East")?, 99..200))
    );
    assert_quiet(&[&sender, &special, &general])
}

#[test]
fn a_directed_one_reaches_the_owner_and_those_who_subscribe_universally() -> Result<()> {
    let channel = Channel::new()?;
    let all @ [sender, owner, other, monitor] =
        &channel.join(["sender", "owner", "other", "monitor"])?;
    let (vehicle, tank, [damage]) =
        (owner.class("Vehicle"), owner.class("Vehicle.Tank"), owner.attributes(["Damage"]));
    let [order, fire] =
        ["Order", "Fire"].map(|name| sender.interaction_class_handle(name).unwrap());
    for federate in all {
        federate.set_switch(Switch::AttributeScopeAdvisory, false)?;
        federate.subscribe_object_class(tank, &[damage])?;
        federate.subscribe_directed(vehicle, &[order], federate.handle == monitor.handle)?;
    }
    owner.publish_object_class(tank, &[damage])?;
    let object = owner.register_object(tank, None, &[])?;
    assert_eq!([sender.told(1)?, other.told(1)?, monitor.told(1)?], [["discover 1 Tank"]; 3]);
    assert_raises(
        sender.send_directed_interaction(order, object, &[], b""),
        Exception::InteractionClassNotPublished,
    );
    assert_raises(sender.publish_directed(vehicle, &[fire]), Exception::InteractionClassNotDefined);
    sender.publish_directed(vehicle, &[order])?;
    sender.send_directed_interaction(
        order,
        object,
        &[(sender.parameter_handle(order, "Text")?, b"halt")],
        b"",
    )?;
    assert_eq!([owner.told(1)?, monitor.told(1)?], [["Order Text=halt"]; 2]);
    monitor.unsubscribe_directed(vehicle, None)?;
    sender.send_directed_interaction(order, object, &[], b"")?;
    assert!(
        matches!(owner.next()?, Callback::Interaction { target, .. } if target == Some(object))
    );
    assert_quiet(&all.each_ref())
}
