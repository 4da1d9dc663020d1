//! HLA federates across real routers, on a link that loses packets and then fails.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use afsp_rti::{Callback, Exception, ResignAction};
use anyhow::Result;
use testbed::{CHANNEL, Federate, Impairment, Network, hla_sites};

use crate::support::*;

#[test]
fn a_federation_holds_through_loss_and_comes_together_again_after_a_partition() -> Result<()> {
    let network = hla_sites()?;
    let (link, delay) = (network.link("west-east"), Duration::from_millis(5));
    link.impair(Impairment { loss: 10.0, delay, reorder: 10.0, ..Impairment::default() })?;
    let join = |host| Federate::on(network.node(host));
    let (owner, far, bystander) = (join("w1")?, join("e1")?, join("w2")?);
    assert_eq!(far.list_federates("exercise")?.len(), 3);
    for federate in [&far, &bystander] {
        federate.subscribe(federate.region(0..500)?)?;
    }
    // Neighbours are in different regions, so their bundles have to be merged.
    let regions = [owner.region(0..100)?, owner.region(100..200)?, owner.region(200..300)?];
    let tanks = regions.iter().cycle().take(200).map(|region| Ok(owner.register(1, *region)?[0]));
    let tanks = tanks.collect::<Result<Vec<_>>>()?;
    let hidden = owner.register(1, owner.region(500..600)?)?[0];
    let send = |numbers: std::ops::Range<u32>| {
        for (number, tank) in numbers.clone().zip(tanks.iter().cycle()) {
            owner.update(*tank, &[(owner.damage, &number.to_be_bytes())], b"")?;
            owner.update(hidden, &[(owner.damage, b"hidden")], b"")?;
        }
        anyhow::Ok(Vec::from_iter(numbers.map(|number| number.to_be_bytes().to_vec())))
    };
    let sent = send(0..1000)?;
    assert!(far.reflect(1000)? == sent && bystander.reflect(1000)? == sent);
    assert!(far.counters().lost > 0, "nothing needed repair");

    let (host, channel) = (network.node("e2"), CHANNEL.to_string());
    eventually("the status to list all three", || {
        let status = host.run("afsp-rti", &["status", "--channel", &channel, "--no-auth"])?;
        Ok(status.contains(&format!("Federation \"exercise\" on {CHANNEL}, with 3 joined")))
    })?;

    // A point that only a federate beyond the fault has yet to achieve ends when that is lost.
    owner.register_synchronization_point("go", b"", &[])?;
    for federate in [&owner, &bystander] {
        federate.collect(1, |it| {
            matches!(it, Callback::AnnounceSynchronizationPoint { .. }).then_some(())
        })?;
        federate.synchronization_point_achieved("go", true)?;
    }
    link.impair(Impairment { loss: 100.0, ..Impairment::default() })?;
    assert_eq!(BTreeSet::from_iter(far.await_removals(200)?), BTreeSet::from_iter(tanks.clone()));
    bystander
        .collect(1, |it| matches!(it, Callback::FederationSynchronized { .. }).then_some(()))?;
    // Each federate times the silent one out by itself.
    eventually("the owner to lose it too", || Ok(owner.list_federates("exercise")?.len() == 2))?;
    owner.delete_object(tanks[199], b"")?;
    assert_eq!(bystander.await_removals(1)?, [tanks[199]]);

    link.impair(Impairment { delay, ..Impairment::default() })?;
    assert_eq!(BTreeSet::from_iter(far.discover(199)?), BTreeSet::from_iter(tanks[..199].to_vec()));
    eventually("the federates to meet", || {
        Ok([&owner, &far]
            .iter()
            .all(|it| it.list_federates("exercise").is_ok_and(|all| all.len() == 3)))
    })?;
    let sent = send(1000..1100)?;
    assert!(far.reflect(100)? == sent && bystander.reflect(100)? == sent);
    Ok(())
}

#[test]
fn a_federation_is_destroyed_once_or_not_at_all_through_loss_and_a_partition() -> Result<()> {
    let network = hla_sites()?;
    let (link, delay) = (network.link("west-east"), Duration::from_millis(5));
    let connect = |host| {
        let federate = Federate::on(network.node(host))?;
        federate.resign(ResignAction::NoAction)?;
        anyhow::Ok(federate)
    };
    let (near, joiner, far) = (connect("w1")?, connect("w2")?, connect("e1")?);
    link.impair(Impairment { loss: 10.0, delay, reorder: 10.0, ..Impairment::default() })?;
    for round in 0..6 {
        let name = round.to_string();
        [&near, &joiner, &far][round % 3].create_federation(&name, &[], None)?;
        let (joined, destroyed) = thread::scope(|scope| {
            let destroys = [&near, &far].map(|it| scope.spawn(|| it.destroy_federation(&name)));
            thread::sleep(delay * (round / 2) as u32);
            (joiner.join(&name, None, "test", &[]), destroys.map(|it| it.join().unwrap()))
        });
        let failures =
            Vec::from_iter(destroyed.into_iter().filter_map(|it| Some(it.err()?.exception)));
        if let Err(error) = joined {
            assert_eq!(error.exception, Exception::FederationExecutionDoesNotExist);
            assert_eq!(failures, [error.exception]);
        } else {
            assert_eq!(failures, [Exception::FederatesCurrentlyJoined; 2]);
            joiner.resign(ResignAction::NoAction)?;
        }
    }

    // The destroyer goes while it waits for the far site, after the only holder has consented.
    joiner.create_federation("kept", &[], None)?;
    link.impair(Impairment { loss: 100.0, ..Impairment::default() })?;
    thread::scope(|scope| {
        let destroy = scope.spawn(|| near.destroy_federation("kept"));
        thread::sleep(Duration::from_millis(300));
        near.disconnect();
        assert_eq!(destroy.join().unwrap().unwrap_err().exception, Exception::NotConnected);
    });
    Ok(joiner.join("kept", None, "test", &[]).map(drop)?)
}

#[test]
fn federates_on_one_lan_need_no_router() -> Result<()> {
    let network = Network::build(topology(
        "routers = []\nhosts = ['h1', 'h2']\nlink = [{ ends = ['h1', 'h2'] }]",
    ))?;
    let (owner, viewer) = (Federate::on(network.node("h1"))?, Federate::on(network.node("h2"))?);
    viewer.subscribe(viewer.region(0..500)?)?;
    for (east, value) in [(500..600, b"far!"), (499..600, b"near")] {
        let tank = owner.register(1, owner.region(east)?)?[0];
        owner.update(tank, &[(owner.damage, value)], b"")?;
    }
    assert_eq!(viewer.reflect(1)?, [b"near"]);
    drop(owner);
    viewer.await_removals(1).map(drop)
}
