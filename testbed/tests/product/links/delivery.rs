//! What crosses a link, and how reliably.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use testbed::dis::Region;
use testbed::{CHANNEL_V6, Tally};

use super::*;
use crate::captures::{due, verdicts};
use crate::support::simulator::{Simulator, filter_reverse_paths, readdress};

#[test]
fn a_hub_filters_for_each_site_apart() -> Result<()> {
    let sites = [("a", force(1)), ("b", force(2)), ("c", force(3))];
    let wan = Wan::build(&["a", "b", "c"], None)?;
    wan.start(|name| {
        sites.iter().filter(|it| it.0 == name).map(|it| wants(name, &it.1)).collect()
    })?;
    let receivers =
        sites.iter().map(|it| wan.host(it.0).receiver(CHANNEL)).collect::<Result<Vec<_>>>()?;
    let bursts = sites.iter().map(|it| send_burst(wan.host(it.0))).collect::<Result<Vec<_>>>()?;
    for (index, (site, filter)) in sites.iter().enumerate() {
        let others = bursts.iter().enumerate().filter(|it| it.0 != index).flat_map(|it| it.1);
        let wanted = assert_receives(&receivers[index], filter.select(others));
        let unwanted = filter.select(&bursts[index]).len();
        // Nothing unwanted has crossed either way.
        let row = wan.site_end(site)?;
        assert_eq!([count(&row, "offered"), count(&row, "delivered")], [180 - unwanted, wanted]);
        assert_eq!(row["transport"], "quic");
    }
    let nat = wan.network.node("carrier").interface("hub").address().to_string();
    assert_has(wan.hub_end("a")?["address"].as_str().unwrap(), &nat);
    assert_has(&doctor(wan.network.node("hub"))?, "No fault was found");
    Ok(())
}

#[test]
fn three_sites_lose_no_reliable_pdu_on_poor_paths() -> Result<()> {
    let (sites, wan) = (["a", "b", "c"], Wan::build(&["a", "b", "c"], Some(Wan::poor_path()))?);
    wan.start(|name| reliable("where = 'pdu = 2'") + &wants(name, "all"))?;
    let receivers =
        sites.iter().map(|it| wan.host(it).receiver(CHANNEL)).collect::<Result<Vec<_>>>()?;
    let sent = [1, 2, 3].map(|site| traffic(site, 3000));
    std::thread::scope(|scope| {
        for (site, packets) in sites.iter().zip(&sent) {
            let sender = wan.host(site).sender(CHANNEL).unwrap();
            scope.spawn(move || sender.send_paced(packets, Duration::from_millis(1)).unwrap());
        }
    });
    for (index, receiver) in receivers.iter().enumerate() {
        let (received, others) =
            (receiver.settle(6000), sent.iter().enumerate().filter(|it| it.0 != index));
        others
            .clone()
            .for_each(|(_, packets)| assert_in_order(&received, &fires().select(packets)));
        let tally = Tally::of(others.flat_map(|it| it.1), &received);
        assert!(tally.unwanted == 0 && tally.missed > 0, "{tally:?}");
        // What best effort has lost has been counted, on one of the links on its way.
        let others = sites.iter().filter(|site| **site != sites[index]).map(|it| wan.site_end(it));
        let rows = others.chain([wan.hub_end(sites[index])]).collect::<Result<Vec<_>>>()?;
        let drops =
            rows.iter().flat_map(|row| ["drop_path", "drop_replaced"].map(|it| count(row, it)));
        assert!(drops.sum::<usize>() >= tally.missed, "{tally:?} {rows:?}");
    }
    let row = wan.site_end("a")?;
    assert!(count(&row, "repairs") > 0 && count(&row, "drop_path") > 0, "{row}");
    assert_has(&doctor(wan.network.node("a"))?, "`drop_path` is");
    Ok(())
}

#[test]
fn the_recordings_cross_whole_and_in_order_and_shrink() -> Result<()> {
    let Some([convoy, .., patrol]) = verdicts() else { return Ok(()) };
    let wan = Wan::build(&["a", "b"], Some(Wan::poor_path()))?;
    wan.start(|name| {
        reliable("where = 'all'") + &if name == "b" { wants("b", "all") } else { String::new() }
    })?;
    let (sender, receiver) = (wan.host("a").sender(CHANNEL)?, wan.host("b").receiver(CHANNEL)?);
    for packets in [convoy.packets()?, patrol.packets()?] {
        sender.send_paced(&packets, Duration::from_millis(2))?;
        assert_in_order(&receiver.settle(packets.len()), &Vec::from_iter(&packets));
    }
    let row = wan.site_end("a")?;
    assert!(count(&row, "packet_bytes") < count(&row, "offered_bytes"), "{row}");
    Ok(())
}

#[test]
fn the_recordings_are_filtered_as_on_any_interface() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let wan = Wan::build(&["a"], None)?;
    // A recording leaves all at once, and on a busy machine newer updates would replace queued ones.
    wan.start(|_| reliable("where = 'all'"))?;
    let (sender, keys) = (wan.host("hub").sender(CHANNEL)?, wan.keys.to_string_lossy());
    for verdict in verdicts {
        let packets = verdict.packets()?;
        let mut subscriber =
            Subscriber::with(wan.host("a"), verdict.filter.clone(), &["--key-file", &keys])?;
        sender.send_all(&packets)?;
        let delivered = assert_receives(&subscriber.receiver, due(&verdict.filter, &packets, 1500));
        assert_eq!(delivered, verdict.delivered_at_1500);
        subscriber.process.stop()?;
    }
    Ok(())
}

#[test]
fn datagrams_of_any_size_cross_on_every_kind_of_channel() -> Result<()> {
    let everyone = SocketAddrV4::new(Ipv4Addr::BROADCAST, 3001);
    let wan = Wan::build(&["a", "b"], None)?;
    let more = channel_table("all", everyone, "dis") + &channel_table("six", CHANNEL_V6, "dis");
    let interests =
        ["exercise", "all", "six"].map(|channel| interest_table(channel, "b-host", "all"));
    wan.start(|name| more.clone() + &if name == "b" { interests.concat() } else { String::new() })?;
    for host in ["a", "b"].map(|site| wan.host(site)) {
        host.enter(|| Ok(std::fs::write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "0")?))?;
        ip(host, &format!("address add fd00::{}/64 dev eth0 nodad", host.address().octets()[2]))?;
    }
    let payloads = [0, 1, 1100, 1472, 1473, 9000, 65_507].map(|size| {
        Vec::from_iter(
            (0..size as u32).map(|n| (n.wrapping_mul(n).wrapping_mul(2_654_435_761) >> 24) as u8),
        )
    });
    for channel in [CHANNEL.into(), everyone.into(), std::net::SocketAddr::from(CHANNEL_V6)] {
        let receiver = wan.host("b").receiver(channel)?;
        wan.host("a").sender(channel)?.send_all(&payloads)?;
        assert!(receiver.settle(payloads.len()) == payloads, "{channel}");
    }
    Ok(())
}

#[test]
fn what_is_close_to_a_sites_entities_is_reliable() -> Result<()> {
    let wan = Wan::build(&["a", "b"], Some(Impairment::default()))?;
    // Nobody wants b's own entity, so only `within` can tell the others of it.
    wan.start(|name| {
        reliable("within = '2km'") + &if name == "b" { wants("b", "all") } else { String::new() }
    })?;
    let around = |site, latitude, count| {
        let region = Region { latitude, longitude: -123.0, radius: 500.0 };
        Vec::from_iter(
            Scenario { site, region, entities: 3, ..Scenario::default() }.packets().take(count),
        )
    };
    wan.host("b").sender(CHANNEL)?.send_all(around(2, 36.0, 3))?;
    let sender = wan.host("a").sender(CHANNEL)?;
    eventually("b's position to reach a", || {
        sender.send_all(around(9, 36.0, 1))?;
        Ok(count(&wan.site_end("a")?, "reliable") > 0)
    })?;

    let lossy = Impairment { loss: 10.0, ..Wan::poor_path() };
    ["a", "b"].iter().try_for_each(|site| wan.access(site).impair(lossy))?;
    let (near, far, receiver) =
        (around(1, 36.0, 300), around(3, 36.2, 300), wan.host("b").receiver(CHANNEL)?);
    sender.send_paced(near.iter().zip(&far).flat_map(<[_; 2]>::from), Duration::from_millis(3))?;
    let received = receiver.settle(600);
    assert_in_order(&received, &Vec::from_iter(&near));
    assert!(Tally::of(&far, &received).missed > 10);
    assert_eq!(wan.network.node("b").query(&["show", "entities"])?, serde_json::json!([]));
    Ok(())
}

#[test]
fn sites_of_one_computer_and_the_same_address_follow_and_hear_each_other() -> Result<()> {
    let wan = Wan::build(&["a", "b"], None)?;
    let (sites, forms) = (["a", "b"], ["255.255.255.255:3001", "239.9.9.9:3000"]);
    wan.network.node("hub").start(&wan.config("hub"))?;
    for (site, form) in sites.into_iter().zip(forms) {
        let (router, lan) = (wan.network.node(site), format!("{site}-host"));
        readdress(router, &lan, "192.168.1.10/24")?;
        filter_reverse_paths(router)?;
        let follow =
            format!("[[follow]]\nchannel = 'exercise'\ninterface = '{lan}'\nradius = '20km'");
        let config = wan.config(site).interface(&lan, format!("addresses.exercise = '{form}'"));
        router.start(&config.append(follow))?;
    }
    wan.wait_until_settled()?;
    let around = |site, latitude| {
        let region = Region { latitude, longitude: -123.0, radius: 1000.0 };
        Vec::from_iter(
            Scenario { site, region, entities: 3, ..Scenario::default() }.packets().take(30),
        )
    };
    let start = |n: usize| {
        Simulator::start(wan.network.node(sites[n]), &format!("{}-host", sites[n]), forms[n])
    };
    (0..2).try_for_each(|n| start(n)?.send(around(1 + n as u16, 36.0)))?;
    for site in sites {
        let router = wan.network.node(site);
        eventually("a request", || {
            Ok(router.filters("hub")?["request"]["count"].as_u64() > Some(1))
        })?;
    }
    wan.wait_until_settled()?;
    let simulators = [start(0)?, start(1)?];

    let (near, far) = ([around(1, 36.0), around(2, 36.0)], around(3, 46.0));
    simulators[0].send(near[0].iter().chain(&far))?;
    simulators[1].send(&near[1])?;
    // A broadcast comes back to its sender.
    simulators[0].assert_hears(near.iter().flatten().chain(&far));
    simulators[1].assert_hears(&near[0]);
    Ok(())
}

#[test]
fn a_deadline_ends_repair_and_the_receiver_counts_what_it_missed() -> Result<()> {
    let wan = two_ends(Some(Impairment::default()), &reliable("where = 'all'\ndeadline = '50ms'"))?;
    wan.access("a").impair_toward(
        "carrier",
        Impairment { loss: 10.0, delay: Duration::from_millis(100), ..Impairment::default() },
    )?;
    let (packets, receiver) = (traffic(1, 300), wan.host("hub").receiver(CHANNEL)?);
    wan.host("a").sender(CHANNEL)?.send_paced(&packets, Duration::from_millis(3))?;
    let tally = Tally::of(&packets, receiver.settle(300));
    assert!(tally.missed > 0 && tally.unwanted == 0, "{tally:?}");
    assert_eq!(count(&wan.hub_end("a")?, "drop_deadline"), tally.missed);
    assert_has(&doctor(wan.network.node("hub"))?, "FAULT sites: `drop_deadline` is");
    Ok(())
}
