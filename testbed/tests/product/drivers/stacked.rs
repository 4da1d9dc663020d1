//! Cards under a bond, a bridge and a VLAN interface.

use std::net::Ipv4Addr;

use anyhow::Result;
use testbed::{CHANNEL, Config, Receiver, Sender};

use super::cards::{Cables, configure, star};
use super::*;

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn a_bond_runs_xdp_on_its_active_members() -> Result<()> {
    let (network, mut cables) = (star(&["lan", "far"])?, Cables::default());
    let [router, lan, far] = ["r1", "lan", "far"].map(|name| network.node(name));
    cables.plug(&network, "far", "igb")?;
    // The host stands for a switch, which floods multicast to the backup too.
    ip(router, "link delete lan\nlink add lan type bond mode active-backup miimon 100")?;
    ip(lan, "link add eth0 type bridge mcast_snooping 0")?;
    for member in ["first", "second"] {
        cables.lay("igb", lan, [member, member], router)?;
        ip(lan, &format!("link set {member} master eth0 up"))?;
    }
    ip(router, "link set first master lan")?;
    [router.interface("lan"), lan.interface("eth0")].into_iter().try_for_each(configure)?;
    ip(router, "link add link lan name lan.7 up type vlan id 7")?;
    router.run("ethtool", &["-K", "lan", "rx-vlan-stag-hw-parse", "on"])?;
    let devices = ["lan", "first", "second"];
    let stripping = || devices.iter().map(|it| strips_tags(router, it)).collect::<Result<Vec<_>>>();
    assert_eq!(stripping()?, [true; 3]);

    let paths = [("lan", "native"), ("far", "native")];
    start_on(&network, &Config::default(), &paths)?;
    assert_eq!(stripping()?, [false, false, true]);
    let (near, distant) = (Subscriber::new(lan, force(1))?, Subscriber::new(far, force(2))?);
    let assert_both_ways = || {
        wait_for_paths(router, &paths)?;
        wait_for_subscribers(router, 2)?;
        send_tagged(lan, 7)?;
        eventually("XDP on the bond", || Ok(cross(&network, "lan", &[&distant])? == 180))?;
        assert_eq!(cross(&network, "far", &[&near])?, 180);
        // The switch sends these to the backup, from where they must not come back.
        assert_eq!(distant.receiver.settle(0).len(), 0);
        anyhow::Ok(())
    };
    assert_both_ways()?;

    ip(router, "link set second master lan")?;
    eventually("the new member to stop stripping", || Ok(stripping()? == [false; 3]))?;
    let has_carrier = || Ok(router.run("ip", &["link", "show", "second"])?.contains("LOWER_UP"));
    eventually("its carrier", has_carrier)?;
    let changes = reported(router, "lan")?;
    for change in ["lan rx-vlan-stag-hw-parse", "first rx-vlan-hw-parse", "second rx-vlan-hw-parse"]
    {
        assert!(changes.iter().any(|it| it == change), "{changes:?}");
    }
    assert_both_ways()?;
    ip(router, "link set lan type bond active_slave second")?;
    assert_both_ways()?;

    ip(router, "link set first nomaster")?;
    eventually("the old member to strip again", || Ok(stripping()? == [false, true, false]))?;
    assert_both_ways()?;
    assert!(router.counters()?.on("lan", "of_vlan") >= 4 * 12);
    router.stop()?;
    assert_eq!(stripping()?, [true; 3]);
    assert!(features(router, "lan")?.contains("rx-vlan-stag-hw-parse"));
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn a_bridge_and_a_vlan_interface_forward_by_tc() -> Result<()> {
    let (network, mut cables) = (star(&["trunk", "bridged", "plain"])?, Cables::default());
    let [router, trunk, bridged, plain] =
        ["r1", "trunk", "bridged", "plain"].map(|it| network.node(it));
    cables.plug(&network, "trunk", "igb")?;
    cables.plug(&network, "plain", "vmxnet3")?;
    ip(router, "link delete bridged\nlink add bridged type bridge mcast_snooping 0")?;
    cables.lay("igb", bridged, ["port", "eth0"], router)?;
    ip(router, "link set port master bridged up")?;
    [router.interface("bridged"), bridged.interface("eth0")].into_iter().try_for_each(configure)?;
    for (node, parent, number) in [(router, "trunk", 1), (trunk, "eth0", 2)] {
        ip(node, &format!("link add link {parent} name v7 up type vlan id 7"))?;
        ip(node, &format!("address add 10.7.0.{number}/24 dev v7"))?;
    }
    let before = features(router, "port")?;
    let config = Config::default().append("[[interface]]\nname = 'v7'");
    let paths = [("trunk", "native"), ("plain", "native"), ("bridged", "tc"), ("v7", "tc")];
    start_on(&network, &config, &paths)?;
    assert_eq!(features(router, "port")?, before);

    let (behind, direct) = (Subscriber::new(bridged, force(1))?, Subscriber::new(plain, force(2))?);
    cross(&network, "trunk", &[&behind, &direct])?;
    cross(&network, "bridged", &[&direct])?;
    let tagged = burst(7);
    send_in_rings(&trunk.enter(|| Sender::open(Ipv4Addr::new(10, 7, 0, 2), CHANNEL))?, &tagged)?;
    [&behind, &direct].into_iter().for_each(|subscriber| _ = subscriber.assert_exact(&tagged));
    assert_eq!(router.counters()?.on("v7", "received"), tagged.len());

    let _held = Subscriber::with(trunk, force(3), &["--no-auth", "--interface", "v7"])?.process;
    let receiver = trunk.enter(|| Receiver::open(&["v7"], CHANNEL.into()))?;
    cross(&network, "plain", &[&behind])?;
    assert_receives(&receiver, force(3).select(&burst(1)));

    // A card that becomes a bridge's port is given up.
    ip(router, "link add other type bridge\nlink set plain master other")?;
    eventually("it to strip tags again", || strips_tags(router, "plain"))?;
    assert_has(&row(router, "plain")?["reason"].to_string(), "it is a port of a bridge");
    cross(&network, "trunk", &[&behind]).map(drop)
}
