//! Connections that fail, move, or are blocked.

use std::time::{Duration, Instant};

use super::*;

const BLOCK_UDP: &str = "table ip firewall { chain out { type filter hook forward priority 0; udp dport 1666 drop; }; }";

fn wait_for_transport(wan: &Wan, transport: &str) -> Result<()> {
    eventually(transport, || {
        let row = wan.site_end("a")?;
        Ok(row["transport"] == transport && row["up"] == true)
    })?;
    wan.wait_until_settled()
}

/// Sends probes until one arrives, and returns how long that took.
fn time_to_delivery(wan: &Wan) -> Result<Duration> {
    let (sender, receiver) = (wan.host("a").sender(CHANNEL)?, wan.host("hub").receiver(CHANNEL)?);
    let (start, mut probes) = (Instant::now(), entity_states(7));
    eventually("a probe to arrive", || {
        sender.send_all(probes.next()).map(|()| receiver.count() > 0)
    })?;
    Ok(start.elapsed())
}

#[test]
fn tcp_serves_while_udp_is_blocked() -> Result<()> {
    let wan = Wan::build(&["a"], None)?;
    let carrier = wan.network.node("carrier");
    nft(carrier, BLOCK_UDP)?;
    wan.start(|router| wants(router, "all"))?;
    assert_eq!(wan.site_end("a")?["transport"], "tls");
    assert_crosses(&wan, "a")?;
    let (large, receiver) = ([vec![7; 65_507]], wan.host("a").receiver(CHANNEL)?);
    wan.host("hub").sender(CHANNEL)?.send_all(&large)?;
    assert_receives(&receiver, &large);
    assert_has(&doctor(wan.network.node("a"))?, "it runs over TCP");

    // The change of connection loses nothing.
    let (packets, receiver) = (traffic(1, 6000), wan.host("hub").receiver(CHANNEL)?);
    nft(carrier, "delete table ip firewall")?;
    let mut sent = 0;
    for some in packets.chunks(100) {
        wan.host("a").sender(CHANNEL)?.send_paced(some, Duration::from_millis(2))?;
        sent += some.len();
        if wan.site_end("a")?["transport"] == "quic" {
            break;
        }
    }
    assert_receives(&receiver, &packets[..sent]);

    // The neighbours outlast the change back. A busy machine can miss the hold time, but not always.
    let losses = || wan.network.logs().matches("neighbour-down").count();
    for _ in 0..3 {
        wait_for_transport(&wan, "quic")?;
        let before = losses();
        nft(carrier, BLOCK_UDP)?;
        wait_for_transport(&wan, "tls")?;
        if losses() == before {
            return assert_crosses(&wan, "a");
        }
        nft(carrier, "delete table ip firewall")?;
    }
    anyhow::bail!("each change to TCP has taken the link down")
}

#[test]
fn a_path_whose_mtu_shrinks_below_quics_is_crossed_by_tcp() -> Result<()> {
    let wan = two_ends(None, &reliable("where = 'all'"))?;
    ip(wan.network.node("carrier"), "link set dev a mtu 576")?;
    ip(wan.network.node("a"), "link set dev carrier mtu 576")?;
    let noise = Vec::from_iter(
        (0..60_000u32).map(|n| (n.wrapping_mul(n).wrapping_mul(2_654_435_761) >> 24) as u8),
    );
    let receiver = wan.host("hub").receiver(CHANNEL)?;
    wan.host("a").sender(CHANNEL)?.send(&noise)?;
    eventually("the datagram", || Ok(receiver.count() > 0))?;
    assert_receives(&receiver, [noise]);
    wait_for_transport(&wan, "tls")
}

#[test]
fn a_site_that_changes_its_address_loses_no_reliable_pdu() -> Result<()> {
    let wan = Wan::build(&["a", "b", "c"], None)?;
    wan.start(|router| reliable("where = 'all'") + &wants(router, "all"))?;
    let (packets, receiver) = (traffic(1, 1500), wan.host("hub").receiver(CHANNEL)?);
    let (router, sender) = (wan.network.node("c"), wan.host("c").sender(CHANNEL)?);
    let ([a, b, c, old], gateway) =
        (router.address().octets(), wan.network.node("carrier").interface("c").address());
    std::thread::scope(|scope| {
        scope.spawn(|| sender.send_paced(&packets, Duration::from_millis(2)).unwrap());
        std::thread::sleep(Duration::from_millis(500));
        ip(
            router,
            &format!(
                "address del {a}.{b}.{c}.{old}/24 dev carrier\naddress add {a}.{b}.{c}.99/24 dev carrier\nroute add default via {gateway}"
            ),
        )
    })?;
    assert_in_order(&receiver.settle(packets.len()), &Vec::from_iter(&packets));
    assert_has(wan.hub_end("c")?["address"].as_str().unwrap(), &format!("{a}.{b}.{c}.99:"));
    Ok(())
}

#[test]
fn a_cut_link_comes_back_with_the_reliable_pdus_that_it_had() -> Result<()> {
    let wan = two_ends(Some(Wan::poor_path()), &reliable("where = 'pdu = 2'"))?;
    let (packets, receiver) = (traffic(1, 300), wan.host("hub").receiver(CHANNEL)?);
    // The second is longer than QUIC's own time-out.
    for seconds in [3, 11] {
        wan.access("a").impair(Impairment { loss: 100.0, ..Wan::poor_path() })?;
        wan.host("a").sender(CHANNEL)?.send_all(&packets)?;
        std::thread::sleep(Duration::from_secs(seconds));
        assert_eq!([&wan.site_end("a")?["up"], &wan.hub_end("a")?["up"]], [false; 2]);
        wan.access("a").impair(Wan::poor_path())?;
        println!("after a cut of {seconds} s, the link was back in {:?}", time_to_delivery(&wan)?);
        assert_in_order(&receiver.settle(packets.len()), &fires().select(&packets));
        wan.wait_until_settled()?;
    }
    Ok(())
}

#[test]
fn a_second_link_takes_over_from_one_that_fails_one_way() -> Result<()> {
    let wan = Wan::build(&["a"], None)?;
    let backup = |router: &str| match router {
        "hub" => "listen = '0.0.0.0:1667'".into(),
        _ => format!("connect = '{}:1667'", wan.hub_address().ip()),
    };
    wan.start(|router| {
        format!(
            "[[link]]\nname = 'backup'\ncost = 50\n{}\n{}",
            backup(router),
            wants(router, "all")
        )
    })?;
    let router = wan.network.node("a");
    eventually("the backup", || Ok(router.neighbours()?.len() == 2))?;
    eventually("the cheaper link to be taken", || {
        Ok(wan.network.node("hub").status()?["channels"][0]["blocked"][0] == "backup")
    })?;
    wan.wait_until_settled()?;
    assert_crosses(&wan, "a")?;
    assert_eq!(router.counters()?.on("backup", "sent"), 0);

    let rule = "table ip firewall { chain out { type filter hook forward priority 0; th sport 1666 drop; }; }";
    nft(wan.network.node("carrier"), rule)?;
    eventually("the link to go down", || Ok(wan.site_end("a")?["up"] == false))?;
    time_to_delivery(&wan)?;
    eventually("the request", || {
        Ok(wan.network.node("hub").filters("backup").is_ok_and(|it| it["request"]["count"] == 1))
    })?;
    assert_crosses(&wan, "a")?;
    assert_has(&doctor(router)?, "FAULT hub: a link to hub, but");
    Ok(())
}
