//! Forwarding between different cards, while their links and MTUs change.

use anyhow::Result;
use testbed::dis::Packet;
use testbed::{Config, Network};

use super::cards::{Cable, Cables, star};
use super::*;

/// Each host is named after the router's card.
const PATHS: [(&str, &str); 4] =
    [("igb", "native"), ("virtio", "native"), ("vmxnet3", "native"), ("e1000e", "tc")];

fn mixed() -> Result<(Network, Vec<Cable>)> {
    let (network, mut cables) = (star(&PATHS.map(|(host, _)| host))?, Cables::default());
    let plug =
        |(host, _): &(&str, _)| cables.plug(&network, host, &host.replace("virtio", "virtio-pci"));
    let plugged = PATHS.iter().map(plug).collect::<Result<_>>()?;
    Ok((network, plugged))
}

/// Some packets are for one of the three, some for two, and some for none.
fn subscribe(network: &Network) -> Result<[Subscriber; 3]> {
    let subscriber = |host, number| Subscriber::new(network.node(host), force(number));
    Ok([subscriber("igb", 1)?, subscriber("virtio", 1)?, subscriber("vmxnet3", 2)?])
}

/// Checks that each of the first three hosts reaches the others, and that XDP comes to do it all.
fn assert_xdp_between(network: &Network, subscribers: &[Subscriber; 3]) -> Result<()> {
    for (source, (name, _)) in PATHS[..3].iter().enumerate() {
        let others = [1, 2].map(|step| &subscribers[(source + step) % 3]);
        // The first packets for a set of ports go by TC, until it has a devmap.
        eventually("XDP to take a whole burst", || Ok(cross(network, name, &others)? == 180))?;
    }
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn every_pair_forwards_untagged_bursts_through_link_flaps() -> Result<()> {
    let (network, cables) = mixed()?;
    let router = network.node("r1");
    let all_features = || PATHS.iter().map(|it| features(router, it.0)).collect::<Result<Vec<_>>>();
    // A card's filter drops the frames of a VLAN that nobody has.
    for (name, _) in PATHS {
        ip(router, &format!("link add link {name} name {name}.7 up type vlan id 7"))?;
    }
    let before = all_features()?;
    start_on(&network, &Config::default(), &PATHS)?;
    assert_eq!(reported(router, "vmxnet3")?, ["vmxnet3 rx-vlan-hw-parse"]);
    assert!(reported(router, "virtio")?.is_empty() && reported(router, "e1000e")?.is_empty());
    assert_eq!(features(router, "e1000e")?, before[3]);

    let subscribers = subscribe(&network)?;
    for (name, _) in PATHS {
        send_tagged(network.node(name), 7)?;
        eventually("the tagged frames", || Ok(router.counters()?.on(name, "of_vlan") >= 12))?;
    }
    assert_xdp_between(&network, &subscribers)?;

    let mut slow = Subscriber::new(network.node("e1000e"), force(3))?;
    for (source, (name, _)) in PATHS.iter().enumerate() {
        let mut others = Vec::from_iter(subscribers.iter().chain([&slow]));
        others.remove(source);
        assert_eq!(cross(&network, name, &others)?, 0, "XDP cannot send to e1000e");
    }
    slow.process.stop()?;
    drop(slow);

    for (index, (name, _)) in PATHS[..3].iter().enumerate() {
        let state = |state| eventually(state, || Ok(row(router, name)?["state"] == state));
        let (source, last) = (PATHS[(index + 1) % 3].0, &subscribers[(index + 2) % 3]);
        cables[index].set_carrier(false)?;
        state("down")?;
        cross(&network, source, &[last])?;
        cables[index].set_carrier(true)?;
        state("up")?;
        router.interface(name).down()?;
        state("down")?;
        cross(&network, source, &[last])?;
        router.interface(name).up()?;
        wait_for_paths(router, &PATHS)?;
        wait_for_subscribers(router, 3)?;
    }
    assert_xdp_between(&network, &subscribers)?;
    router.stop()?;
    assert_eq!(all_features()?, before);
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn a_card_that_has_no_xdp_at_mtu_9000_is_left_to_tc() -> Result<()> {
    let (network, _) = mixed()?;
    let router = network.node("r1");
    let set_mtu = |name: &str, mtu| ip(router, &format!("link set {name} mtu {mtu}"));
    for (name, _) in PATHS {
        ip(network.node(name), "link set eth0 mtu 9000")?;
        set_mtu(name, 9000)?;
    }
    let before = [features(router, "igb")?, features(router, "vmxnet3")?];
    let untouched =
        || anyhow::Ok([features(router, "igb")?, features(router, "vmxnet3")?] == before);
    let jumbo = [("igb", "tc"), ("virtio", "native"), ("vmxnet3", "tc"), ("e1000e", "tc")];
    start_on(&network, &Config::default(), &jumbo)?;
    assert!(untouched()? && reported(router, "igb")?.is_empty());
    assert_has(&table(router, &["doctor"])?, "igb: the driver refuses XDP at MTU 9000");

    let subscribers = subscribe(&network)?;
    let of_force =
        |number| force(number).select(&burst(2)).into_iter().cloned().collect::<Vec<_>>();
    let bundles = [1, 2, 3].map(|number| Packet::bundle(of_force(number).into_iter().take(55)));
    assert!(bundles.iter().all(|bundle| bundle.payload.len() > 7000));
    let sent = Vec::from_iter(burst(1).into_iter().chain(bundles));
    let send_from = |source: usize| {
        let others = subscribers.iter().enumerate().filter(|(index, _)| *index != source);
        carry(&network, PATHS[source].0, &sent, &Vec::from_iter(others.map(|it| it.1))).map(drop)
    };
    (0..4).try_for_each(send_from)?;

    ["igb", "vmxnet3"].into_iter().try_for_each(|name| set_mtu(name, 1500))?;
    wait_for_paths(router, &PATHS)?;
    wait_for_subscribers(router, 3)?;
    assert_xdp_between(&network, &subscribers)?;
    // These are over the others' MTU, and span several of virtio-net's buffers.
    send_from(1)?;

    // igb refuses a large MTU while it has XDP. vmxnet3 takes it, and then cannot run the program.
    assert!(set_mtu("igb", 9000).is_err());
    set_mtu("vmxnet3", 9000)?;
    wait_for_paths(router, &[("igb", "native"), ("vmxnet3", "tc")])?;
    assert_eq!(features(router, "vmxnet3")?, before[1]);
    // qemu's vmxnet3 receives no jumbo frames if it was last reset with LRO off, as XDP has it.
    router.interface("vmxnet3").down()?;
    eventually("it to be down", || Ok(row(router, "vmxnet3")?["state"] == "down"))?;
    router.interface("vmxnet3").up()?;
    wait_for_paths(router, &[("vmxnet3", "tc")])?;
    wait_for_subscribers(router, 3)?;
    [1, 2].into_iter().try_for_each(send_from)
}
