//! Broadcast channels.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::Result;
use etherparse::{Ipv4Header, UdpHeader};
use testbed::dis::Packet;
use testbed::{Config, Network, Offloads, Sender};

use crate::support::frames::ETHERNET;
use crate::support::joins::send_burst_to;
use crate::support::*;

const EVERYONE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::BROADCAST, 3000);

on_each_path!(is_filtered_and_readdressed);

fn config() -> Config {
    Config::default().channels(channel_table("exercise", EVERYONE, "dis"))
}

fn is_filtered_and_readdressed(path: Path) -> Result<()> {
    let network = path.start(pair(), config())?;
    let [source, h2, h3] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let _held = (h2.subscribe_to(EVERYONE, force(1))?, h3.subscribe_to(EVERYONE, "all")?);
    // Bound to their subnets' addresses, they hear nothing that is not readdressed.
    let listen = |host: testbed::Node| {
        host.receiver(SocketAddrV4::new(host.interface("eth0").broadcast(), EVERYONE.port()))
    };
    let (narrow, wide) = (listen(h2)?, listen(h3)?);
    let large = Packet::bundle(entity_states(2).take(30));
    let sent: Vec<_> = burst(1).into_iter().chain([large]).collect();

    let foreign = Ipv4Addr::new(192, 168, 7, 255);
    ip(source, "address add 192.168.7.1/24 broadcast + dev eth0")?;
    for to in [*EVERYONE.ip(), source.interface("eth0").broadcast(), foreign] {
        source.sender(SocketAddrV4::new(to, EVERYONE.port()))?.send_all(&sent)?;
        assert_receives(&narrow, force(1).select(&sent));
        assert_receives(&wide, &sent);
    }
    Ok(())
}

/// A veth vouches for checksums, so here they are finished, and checked by the test.
#[test]
fn every_copy_has_right_checksums() -> Result<()> {
    let network = start_with(single().with_offloads(Offloads::NicLike), &config())?;
    let (source, hosts) = (network.node("h1"), ["h2", "h3"].map(|name| network.node(name)));
    let _held = (hosts[0].subscribe_to(EVERYONE, "all")?, hosts[1].subscribe_to(EVERYONE, "all")?);
    let (taps, sent) = (hosts.map(|host| host.interface("eth0").tap()), burst(1));
    let (last, local) = (hosts[1].receiver(EVERYONE)?, network.node("r1").receiver(EVERYONE)?);
    let subnet = SocketAddrV4::new(source.interface("eth0").broadcast(), EVERYONE.port());
    source.sender(subnet)?.send_all(&sent)?;
    assert_receives(&last, &sent);
    assert_receives(&local, &sent);

    for (host, tap) in hosts.into_iter().zip(taps) {
        let mut copies = tap?.take();
        copies.retain(|frame| frame.is_udp_to(host.interface("eth0").broadcast()));
        assert_eq!(copies.len(), sent.len());
        for copy in copies {
            let (ip, rest) = Ipv4Header::from_slice(&copy.bytes[ETHERNET..])?;
            let (udp, payload) = UdpHeader::from_slice(rest)?;
            assert_eq!(copy.bytes[..6], [0xff; 6]);
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            assert_eq!(udp.checksum, udp.calc_checksum_ipv4(&ip, payload)?);
        }
    }
    Ok(())
}

/// Each host gets only frames for its own subnet. XDP forwards them until the router has a listener.
#[test]
fn native_xdp_readdresses_each_copy_in_bursts() -> Result<()> {
    let network = Path::Native.start(single(), config())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let wide = force(1).or(force(2));
    let _held = (h2.subscribe_to(EVERYONE, force(1))?, h3.subscribe_to(EVERYONE, wide.clone())?);
    let subnet = |host: testbed::Node| {
        SocketAddrV4::new(host.interface("eth0").broadcast(), EVERYONE.port())
    };
    let (sender, probe) = (source.sender(subnet(source))?, force(1).select(&burst(1))[0].clone());
    let by_xdp = || anyhow::Ok(router.counters()?.total("by_xdp"));
    eventually("a devmap for both", || sender.send(&probe).and_then(|()| Ok(by_xdp()? > 0)))?;
    let receivers = [h2.receiver(subnet(h2))?, h3.receiver(subnet(h3))?];
    router.interface("h1").thread_napi()?;

    let (sent, before) = (burst(2), by_xdp()?);
    for has_listener in [false, true] {
        let local = has_listener.then(|| router.receiver(EVERYONE)).transpose()?;
        // The flow cache has a new listener by the next tick.
        std::thread::sleep(Duration::from_millis(20));
        sender.send_all(&sent)?;
        assert_receives(&receivers[0], force(1).select(&sent));
        assert_receives(&receivers[1], wide.select(&sent));
        local.iter().for_each(|local| _ = assert_receives(local, &sent));
        assert_eq!(by_xdp()? - before, sent.len());
    }
    Ok(())
}

#[test]
fn unicast_and_other_ports_stay_where_they_are() -> Result<()> {
    let network = start_with(single(), &config().append(interest_table("exercise", "h2", "all")))?;
    let (router, source) = (network.node("r1"), network.node("h1"));
    for to in [SocketAddrV4::new(router.address(), 3000), SocketAddrV4::new(*EVERYONE.ip(), 3001)] {
        let listener = router.receiver(to)?;
        source.sender(to)?.send("mine")?;
        assert_receives(&listener, ["mine"]);
    }
    assert_eq!(router.counters()?.total("received"), 0);
    Ok(())
}

#[test]
fn every_subnet_of_an_interface_gets_it() -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    ip(router, "address add 169.254.7.7/16 scope link dev h2\naddress add 192.168.7.1/24 dev h3")?;
    ip(h3, "address flush eth0\naddress add 192.168.7.2/24 dev eth0\nroute add default dev eth0")?;
    router.start(&config())?;
    let own = router.interface("h2").address().to_string();
    assert_eq!(router.status()?["interfaces"][1]["address"], own);

    for host in [h2, h3] {
        let (_held, receiver) = (host.subscribe_to(EVERYONE, force(1))?, host.receiver(EVERYONE)?);
        assert_receives(&receiver, force(1).select(&send_burst_to(source, EVERYONE.into())?));
    }
    Ok(())
}

#[test]
fn a_subnet_broadcast_on_a_tun_is_forwarded_and_a_unicast_is_not() -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let _vpn = (open_vpn(router, source, 1)?, open_vpn(source, router, 2)?);
    ip(source, "address add 10.8.0.2/24 dev vpn0")?;
    router.start(&config().replace_interface("h1", "vpn0"))?;
    ip(router, "address add 10.8.0.1/24 dev vpn0")?;
    let (_held, receiver) = (host.subscribe_to(EVERYONE, force(1))?, host.receiver(EVERYONE)?);

    let sent = burst(1);
    for last in [255, 1, 77] {
        let to = SocketAddrV4::new(Ipv4Addr::new(10, 8, 0, last), EVERYONE.port());
        let sender = source.enter(|| Sender::open(Ipv4Addr::new(10, 8, 0, 2), to))?;
        sender.send_paced(&sent, Duration::from_millis(1))?;
    }
    assert_receives(&receiver, force(1).select(&sent));
    Ok(())
}
