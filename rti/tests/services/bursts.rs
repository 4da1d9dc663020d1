//! Updates and interactions that are sent faster than one datagram each allows.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use afsp_rti::Switch;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

/// Each takes a hundred of the dimension `East`. Nobody wants the last.
const REGIONS: u32 = 5;

#[test]
fn each_federate_gets_its_share_of_a_burst_in_the_order_in_which_it_was_sent() -> Result<()> {
    let channel = Channel::new()?;
    let [sender, one, most] = channel.join(["sender", "one", "most"])?;
    let (tank, [damage]) = (sender.class("Vehicle.Tank"), sender.attributes(["Damage"]));
    let fire = sender.interaction_class_handle("Fire")?;
    let wants = [(&one, 1..2), (&most, 0..REGIONS - 1)];
    for (federate, wanted) in &wants {
        let region = federate.region(&[("East", 100 * wanted.start..100 * wanted.end)])?;
        federate.set_switch(Switch::AttributeScopeAdvisory, false)?;
        federate.subscribe_object_class_with_regions(tank, &[(vec![damage], vec![region])])?;
        federate.subscribe_interaction_class(fire, Some(&[region]))?;
    }
    sender.publish_object_class(tank, &[damage])?;
    sender.publish_interaction_class(fire)?;
    let place = |n| {
        let region = sender.region(&[("East", 100 * n..100 * n + 100)])?;
        Ok((region, sender.register_object(tank, None, &[(vec![damage], vec![region])])?))
    };
    let places = (0..REGIONS).map(place).collect::<Result<Vec<_>>>()?;
    wants.iter().try_for_each(|(federate, wanted)| federate.told(wanted.len()).map(drop))?;

    // Bursts go on until some have been bundled, which shows in those that nobody wants.
    let (mut rng, mut number) = (ChaCha8Rng::seed_from_u64(1), 0..);
    for round in 0.. {
        assert!(round < 200, "no burst was bundled");
        if round >= 5 && sender.counters().withheld > 10 {
            break;
        }
        let mut sent = Vec::new();
        for number in number.by_ref().take(rng.random_range(1..2000)) {
            let (n, tag) = (rng.random_range(0..REGIONS), number.to_string());
            let (region, object) = places[n as usize];
            let value = "v".repeat(if rng.random_ratio(1, 500) { 5000 } else { 50 });
            if rng.random_ratio(1, 10) {
                sender.send_interaction(fire, &[], &[region], tag.as_bytes())?;
                sent.push((n, format!("Fire  {tag}")));
            } else {
                sender.update(object, &[(damage, value.as_bytes())], tag.as_bytes())?;
                sent.push((n, format!("reflect {} Damage={value} {tag}", n + 1)));
            }
        }
        // Nothing follows the last ones, so only the timer can send them.
        for (federate, wanted) in &wants {
            let due = sent.iter().filter(|(n, _)| wanted.contains(n)).map(|it| it.1.clone());
            let due = Vec::from_iter(due);
            assert!(federate.told(due.len())? == due, "in round {round}");
        }
    }

    // One that is refused costs those before it nothing, and a deletion comes after them.
    let (object, too_long) = (places[1].1, vec![0; 16 << 20]);
    (0..100).try_for_each(|_| sender.update(object, &[(damage, b"last")], b""))?;
    assert_raises(sender.update(object, &[(damage, &too_long)], b""), Exception::RTIinternalError);
    (0..100).try_for_each(|_| sender.update(object, &[(damage, b"last")], b""))?;
    sender.delete_object(object, b"")?;
    for (federate, _) in wants {
        assert_eq!(federate.told(200)?, ["reflect 2 Damage=last"; 200]);
        assert_eq!(federate.told(1)?, ["remove 2"]);
    }
    assert_eq!(one.counters().unwanted, 0);
    assert_quiet(&[&sender, &one, &most])
}

#[test]
fn a_subscription_counts_from_its_call_though_the_sender_is_keeping_bundles_back() -> Result<()> {
    let channel = Channel::new()?;
    let [sender, viewer] = channel.join(["sender", "viewer"])?;
    let fire = sender.interaction_class_handle("Fire")?;
    sender.publish_interaction_class(fire)?;
    let (sent, last) = (AtomicU32::new(0), AtomicU32::new(2_000_000));
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| {
            for number in (1..).take_while(|it| *it <= last.load(SeqCst)) {
                sent.store(number, SeqCst);
                sender.send_interaction(fire, &[], &[], &number.to_be_bytes())?;
            }
            anyhow::Ok(())
        });
        while sender.counters().withheld < 10 {
            assert!(!sending.is_finished(), "nothing was kept back");
            std::thread::sleep(Duration::from_millis(5));
        }
        viewer.subscribe_interaction_class(fire, None)?;
        let first = sent.load(SeqCst) + 1;
        last.store(first + 5000, SeqCst);
        sending.join().unwrap()?;
        let mut numbers = Vec::new();
        while numbers.last() < Some(&(first + 5000)) {
            let Callback::Interaction { tag, .. } = viewer.next()? else { bail!("no interaction") };
            numbers.push(u32::from_be_bytes(tag[..].try_into()?));
        }
        assert!(numbers.ends_with(&Vec::from_iter(first..=first + 5000)));
        Ok(())
    })
}

#[test]
fn a_best_effort_burst_arrives_in_order_for_each_object_that_is_wanted() -> Result<()> {
    let channel = Channel::new()?;
    let [sender, viewer] = channel.join(["sender", "viewer"])?;
    let (tank, [position]) = (sender.class("Vehicle.Tank"), sender.attributes(["Position"]));
    let wanted = [(vec![position], vec![viewer.region(&[("East", 0..200)])?])];
    viewer.set_switch(Switch::AttributeScopeAdvisory, false)?;
    viewer.subscribe_object_class_with_regions(tank, &wanted)?;
    viewer.in_force()?;
    sender.publish_object_class(tank, &[position])?;
    let register = |n: u32| {
        let region = sender.region(&[("East", 100 * n..100 * n + 100)])?;
        Ok(sender.register_object(tank, None, &[(vec![position], vec![region])])?)
    };
    let objects = (0..3).map(register).collect::<Result<Vec<_>>>()?;
    viewer.told(2)?;

    // The values' lengths differ, so bundles fill at different times.
    let value = |number: usize| format!("{number:0width$}", width = 4 + number % 200);
    for number in 0..3000 {
        sender.update(objects[number % 3], &[(position, value(number).as_bytes())], b"")?;
    }
    let told = viewer.told(2000)?;
    for n in 0..2 {
        let start = format!("reflect {} Position=", n + 1);
        let values = told.iter().filter_map(|it| it.strip_prefix(&start));
        assert!(values.eq((n..3000).step_by(3).map(value)), "object {n}");
    }
    assert_quiet(&[&sender, &viewer])
}
