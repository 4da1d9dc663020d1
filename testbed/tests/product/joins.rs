//! Plain IGMP and MLD joins, made by the kernels of hosts.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header, NetSlice};
use testbed::{CHANNEL, Config, Frame, Ip, Network, PATIENCE, Topology};

use crate::support::joins::*;
use crate::support::keys::{key, key_file, keyed};
use crate::support::*;

const V4: SocketAddr = BOTH[0];

/// The newer and the older protocol for a channel.
fn protocols(channel: SocketAddr) -> [&'static str; 2] {
    if channel.is_ipv4() { ["IGMPv3", "IGMPv2"] } else { ["MLDv2", "MLDv1"] }
}

/// `h1 ─ r1`, and `h2` and `h3` on its LAN.
fn office() -> Topology {
    topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3']
         ip = 'dual'
         link = [{ ends = ['r1', 'h1'] }]
         lan = [{ name = 'office', members = ['r1', 'h2', 'h3'] }]",
    )
}

#[test]
fn a_join_of_any_version_draws_the_whole_channel_until_the_leave() -> Result<()> {
    let network = Network::build(pair().with_ip(Ip::Dual))?;
    let [first, last, sender] = ["r1", "r2", "h1"].map(|name| network.node(name));
    // Linux answers a query that it heard before this in the newer version.
    force_older_versions(network.node("h3"))?;
    network.start_routers(&dual_config())?;
    network.wait_until_settled()?;

    for channel in BOTH {
        for (host, protocol) in ["h2", "h3"].into_iter().zip(protocols(channel)) {
            let receiver = network.node(host).receiver(channel)?;
            wait_for_joins(last, channel, &[&format!("{host} {protocol} plain")])?;
            wait_for_request(first, channel, "r2", is_everything)?;
            assert_receives(&receiver, send_burst_to(sender, channel)?);

            drop(receiver);
            wait_for_request(first, channel, "r2", <[_]>::is_empty)?;
        }
    }

    // A listener on a router is no reason to send that router everything.
    let _listener = last.interface("r1").receiver(V4)?;
    wait_for_joins(first, V4, &["r2 IGMPv3 router"])?;
    let sent = send_burst_to(sender, V4)?;
    assert_eq!(first.counters()?.total("drop_no_subscriber"), sent.len());
    Ok(())
}

#[test]
fn queries_find_earlier_joins_and_a_source_filter_is_a_join() -> Result<()> {
    let network = Network::build(single().with_ip(Ip::Dual))?;
    let [router, sender, picky] = ["r1", "h1", "h3"].map(|name| network.node(name));
    let receivers = BOTH.map(|channel| network.node("h2").receiver(channel));
    // Hosts repeat their reports for a second. After that, only a query brings them out.
    std::thread::sleep(std::time::Duration::from_millis(1200));
    network.start_routers(&dual_config())?;
    for (channel, receiver) in BOTH.into_iter().zip(receivers) {
        wait_for_request(router, channel, "h2", is_everything)?;
        assert_receives(&receiver?, send_burst_to(sender, channel)?);
    }
    wait_for_joins(router, V4, &[])?;

    let socket = picky.enter(|| Ok(socket2::Socket::from(UdpSocket::bind(CHANNEL)?)))?;
    let sources = [sender.address(), Ipv4Addr::new(10, 9, 9, 9)];
    for source in &sources {
        socket.join_ssm_v4(source, CHANNEL.ip(), &picky.address())?;
    }
    wait_for_request(router, V4, "h3", is_everything)?;
    sender.sender(V4)?.send("hello")?;
    let (socket, mut buffer) = (UdpSocket::from(socket), [0; 5]);
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.recv(&mut buffer)?;
    assert_eq!(&buffer, b"hello");

    drop(socket);
    wait_for_request(router, V4, "h3", <[_]>::is_empty)
}

#[test]
fn a_subscribers_own_join_does_not_open_its_lan() -> Result<()> {
    let network = start_with(office(), &dual_config())?;
    let [router, sender, aware, plain] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));

    for channel in BOTH {
        let [subscribed, joined] =
            ["subscribed", "plain"].map(|why| format!("office {} {why}", protocols(channel)[0]));
        let mut subscription = aware.subscribe_to(channel, force(1))?;
        let receiver = aware.receiver(channel)?;
        wait_for_joins(router, channel, &[&subscribed])?;
        assert_receives(&receiver, force(1).select(&send_burst_to(sender, channel)?));

        let other = plain.receiver(channel)?;
        wait_for_request(router, channel, "office", is_everything)?;
        wait_for_joins(router, channel, &[&subscribed, &joined])?;
        assert_receives(&other, send_burst_to(sender, channel)?);
        drop(other);
        wait_for_request(router, channel, "office", |boxes| !is_everything(boxes))?;
        receiver.take();
        assert_receives(&receiver, force(1).select(&send_burst_to(sender, channel)?));

        subscription.stop()?;
        wait_for_request(router, channel, "office", is_everything)?;
        assert_receives(&receiver, send_burst_to(sender, channel)?);
    }
    Ok(())
}

#[test]
fn a_host_that_keeps_quiet_behind_a_subscriber_gets_everything() -> Result<()> {
    let network = start_with(office(), &dual_config())?;
    let [router, sender, aware, quiet] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    [aware, quiet].into_iter().try_for_each(force_older_versions)?;
    // It is as if h3 lost every race to answer.
    let gag = "table inet gag { chain out { type filter hook output priority 0; policy drop; }; }";
    quiet.run("nft", &[gag])?;

    for channel in BOTH {
        let _subscription = aware.subscribe_to(channel, force(1))?;
        let (_first, receiver) = (aware.receiver(channel)?, quiet.receiver(channel)?);
        wait_for_joins(
            router,
            channel,
            &[&format!("office {} suppression", protocols(channel)[1])],
        )?;
        wait_for_request(router, channel, "office", is_everything)?;
        assert_receives(&receiver, send_burst_to(sender, channel)?);
    }
    Ok(())
}

#[test]
fn with_keys_a_join_counts_only_where_it_is_trusted_and_no_interest_speaks() -> Result<()> {
    let links = ["h1", "h2", "h3", "h4"].map(|host| format!("{{ ends = ['r1', '{host}'] }}"));
    let hosts = "routers = ['r1']\nhosts = ['h1', 'h2', 'h3', 'h4']";
    let network = Network::build(topology(&format!("{hosts}\nlink = [{}]", links.join(","))))?;
    let config = keyed(&key_file(&network, "routers", &[&key(1, "site", "router")])?)
        .interface("h3", "trust-joins = true")
        .interface("h4", "trust-joins = true")
        .append(interest_table("exercise", "h4", force(2)));
    network.start_routers(&config)?;
    let router = network.node("r1");

    let join = |host| network.node(host).receiver(V4);
    let (untrusted, trusted, configured) = (join("h2")?, join("h3")?, join("h4")?);
    wait_for_joins(
        router,
        V4,
        &["h2 IGMPv3 untrusted", "h3 IGMPv3 plain", "h4 IGMPv3 configured"],
    )?;
    wait_for_request(router, V4, "h3", is_everything)?;
    let sent = send_burst(network.node("h1"))?;
    assert_receives(&trusted, &sent);
    assert_receives(&configured, force(2).select(&sent));
    assert_eq!(untrusted.count(), 0);

    let counts: Vec<_> = listed(router, "joins")?.iter().map(|it| it["counts"].clone()).collect();
    assert_eq!(counts, [false, true, false]);
    let text = table(router, &["show", "joins"])?;
    assert_has(&text, "h2 IGMPv3 this router not trusted -\n");
    assert_has(&text, "h2 exercise 239.1.2.3 10.0.2.2 ");
    assert_has(&text, " IGMPv3 ignored: set `trust-joins = true` on the interface");
    Ok(())
}

#[test]
fn the_lower_address_is_elected_and_a_snooping_switch_serves_both_routers() -> Result<()> {
    let network = Network::build(topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         ip = 'dual'
         link = [{ ends = ['r2', 'h3'] }]
         lan = [{ name = 'office', members = ['r1', 'r2', 'h1', 'h2'] }]",
    ))?;
    let [first, second, near, bystander, far] =
        ["r1", "r2", "h1", "h2", "h3"].map(|name| network.node(name));
    network.link("office").set_switch("mcast_snooping 1")?;
    // The switch passes reports of these versions to routers alone.
    force_older_versions(near)?;
    // In this order the switch never takes r2 for the querier, and knows it only by its
    // advertisements.
    first.start(&dual_config())?;
    second.start(&dual_config())?;
    network.wait_until_settled()?;
    let office = first.interface("office");
    let elected = [office.address().to_string(), office.link_local().to_string()];
    for router in [first, second] {
        eventually("the election", || {
            let rows = listed(router, "interfaces")?;
            let rows = rows.iter().filter(|row| row["interface"] == "office");
            Ok(rows.map(|row| &row["querier"]).eq(&elected))
        })?;
    }

    let tap = bystander.interface("eth0").tap()?;
    let is_probe = |frame: &Frame| frame.bytes.ends_with(b"probe");
    for channel in BOTH {
        eventually("the switch to stop flooding", || {
            tap.take();
            near.sender(channel)?.send("probe")?;
            Ok(!tap.take().iter().any(is_probe))
        })?;
        let outside = far.receiver(channel)?;
        wait_for_request(second, channel, "h3", is_everything)?;
        assert_receives(&outside, send_burst_to(near, channel)?);

        let inside = near.receiver(channel)?;
        wait_for_joins(
            second,
            channel,
            &[
                &format!("h3 {} plain", protocols(channel)[0]),
                &format!("office {} plain", protocols(channel)[1]),
            ],
        )?;
        wait_for_request(second, channel, "office", is_everything)?;
        let sent = send_burst_to(far, channel)?;
        assert_receives(&inside, &sent);
        assert!(!tap.take().iter().any(|frame| frame.bytes.ends_with(&sent[0].payload)));
    }
    Ok(())
}

#[test]
fn an_uplink_draws_a_channel_while_someone_wants_it() -> Result<()> {
    let network = Network::build(topology(
        "routers = ['r1']
         hosts = ['h1', 'h2']
         ip = 'dual'
         link = [{ ends = ['r1', 'h2'] }]
         lan = [{ name = 'campus', members = ['r1', 'h1'] }]",
    ))?;
    let [router, sender, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    network.start_routers(&dual_config().interface("campus", "uplink = true"))?;
    let campus = network.link("campus");
    campus.set_switch("mcast_snooping 1 mcast_query_response_interval 10")?;
    campus.set_switch("mcast_last_member_interval 10 mcast_querier 1")?;
    let wait_for_traffic = |arrives: bool| {
        eventually(&format!("traffic to arrive: {arrives}"), || {
            let before = router.counters()?.total("received");
            sender.sender(V4)?.send("probe")?;
            Ok((router.counters()?.total("received") > before) == arrives)
        })
    };
    wait_for_traffic(false)?;

    let mut subscription = host.subscribe(force(1))?;
    wait_for_traffic(true)?;
    let receiver = host.receiver(V4)?;
    assert_receives(&receiver, force(1).select(&send_burst(sender)?));
    let text = table(router, &["show", "joins"])?;
    assert_has(&text, "campus IGMPv3 0.0.0.0 trusted 239.1.2.3\n");
    assert_has(&text, "campus MLDv2 none heard trusted nothing\n");
    drop(receiver);
    subscription.stop()?;
    wait_for_traffic(false)?;

    let _receiver = host.receiver(BOTH[1])?;
    eventually("the router to join in IPv6", || {
        Ok(router.run("ip", &["maddress", "show", "campus"])?.contains("ff15::3"))
    })
}

/// An IGMPv3 join of the default channel by one of 65,536 hosts.
fn forged_join(number: u16) -> Vec<u8> {
    let [high, low] = number.to_be_bytes();
    let mut body = [&[0x22, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0][..], &CHANNEL.ip().octets()].concat();
    let sum = Sum16BitWords::new().add_slice(&body).ones_complement();
    body[2..4].copy_from_slice(&sum.to_ne_bytes());
    let ip = Ipv4Header::new(16, 1, IpNumber::IGMP, [10, 9, high, low], [224, 0, 0, 22]).unwrap();
    let mut frame = vec![1, 0, 0x5e, 0, 0, 22, 2, 0, 0, 0, high, low, 8, 0];
    ip.write(&mut frame).unwrap();
    [frame, body].concat()
}

#[test]
fn a_flood_of_reports_is_bounded_and_shuts_nobody_out() -> Result<()> {
    let other: SocketAddr = "239.9.9.9:3000".parse()?;
    let network =
        start_with(single(), &Config::default().append(channel_table("b", other, "dis")))?;
    let [router, sender, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    for batch in Vec::from_iter((0..20_000).map(forged_join)).chunks(1000) {
        host.interface("eth0").inject(batch)?;
        // That paces the flood.
        router.status()?;
    }

    let receiver = host.receiver(other)?;
    wait_for_joins(router, other, &["h2 IGMPv3 plain"])?;
    // The rest are merged into one nameless host for each group.
    assert_eq!(listed(router, "joins")?.len(), 16_384 + 2);
    eventually("the join to hold", || {
        sender.sender(other)?.send("probe")?;
        Ok(receiver.count() > 0)
    })
}

#[test]
fn an_interface_is_queried_when_it_comes_back() -> Result<()> {
    let network = Network::build(single())?;
    let (router, host) = (network.node("r1"), network.node("h2"));
    let tap = host.interface("eth0").tap()?;
    let heard = || {
        let is_query = |frame: &&Frame| {
            matches!(frame.headers().and_then(|headers| headers.net), Some(NetSlice::Ipv4(ip))
                if ip.payload().ip_number == IpNumber::IGMP && ip.payload().payload[0] == 0x11)
        };
        tap.take().iter().filter(|frame| !frame.outgoing).filter(is_query).count()
    };
    let _receiver = host.receiver(V4)?;

    router.start(&Config::default())?;
    let mut queries = 0;
    eventually("the first two queries, after which there is a long pause", || {
        queries += heard();
        Ok(queries >= 2)
    })?;
    router.interface("h2").down()?;
    eventually("the router to notice", || Ok(listed(router, "interfaces")?.len() == 2))?;
    router.interface("h2").up()?;
    eventually("another query", || Ok(heard() > 0))
}
