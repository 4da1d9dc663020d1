//! Limits on boxes cost precision, and never a wanted packet.

use anyhow::Result;
use etherparse::PacketBuilder;
use serde_json::json;
use testbed::dis::{Field, Filter, Packet};
use testbed::{CHANNEL, Config, Network};

use crate::support::*;

/// One box for each of these entities.
fn entities(numbers: impl IntoIterator<Item = u16>) -> Filter {
    numbers.into_iter().map(|n| Filter::is(Field::Entity, n)).reduce(Filter::or).unwrap()
}

#[test]
fn a_budget_on_a_link_is_made_good_by_the_next_router() -> Result<()> {
    let network = start_each(pair(), |router| match router {
        "r2" => Config::default().interface("r1", "max-boxes = 2"),
        _ => Config::default(),
    })?;
    let subscriber = Subscriber::new(network.node("h2"), entities([1, 3, 5, 41, 43, 45]))?;
    let sent = send_burst(network.node("h1"))?;

    subscriber.assert_exact(&sent);
    let request = &network.node("r1").filters("r2")?["request"];
    assert_eq!(request["boxes"], json!(["entity in 1..5", "entity in 41..45"]));
    let carried = entities((1..=5).chain(41..=45)).select(&sent).len();
    assert_eq!(network.node("r2").counters()?.total("received"), carried);
    assert_has(&table(network.node("r2"), &["show", "filters"])?, "(simplified from 6 boxes)");
    Ok(())
}

#[test]
fn a_router_out_of_room_simplifies_until_there_is_room_again() -> Result<()> {
    let network = start_with(single(), &Config::default().setting("max-boxes = 8"))?;
    let router = network.node("r1");
    let modest = Subscriber::new(network.node("h3"), entities([2, 50]))?;
    let mut greedy = Subscriber::new(network.node("h2"), entities((1..40).step_by(2)))?;
    router.wait_for_log("more boxes than `max-boxes` (8) are asked for")?;

    let sent = send_burst(network.node("h1"))?;
    let tally = greedy.tally(&sent);
    assert!(tally.missed == 0 && tally.unwanted > 0 && tally.received < sent.len(), "{tally:?}");
    modest.assert_exact(&sent);
    assert!(router.status()?["channels"][0]["boxes"].as_u64().is_some_and(|boxes| boxes <= 8));
    assert_has(&table(router, &["status"])?, "simplified for want of room");

    greedy.process.stop()?;
    router.wait_for_log("there is room for every box of every filter again")
}

/// A pcap file of raw IP packets.
fn pcap(packets: &[&Packet]) -> Result<Vec<u8>> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for packet in packets {
        let headers = PacketBuilder::ipv4([192, 0, 2, 1], CHANNEL.ip().octets(), 16).udp(1, 3000);
        let size = u32::try_from(headers.size(packet.payload.len()))?;
        file.extend([0, 0, size, size].map(u32::to_le_bytes).concat());
        headers.write(&mut file, &packet.payload)?;
    }
    Ok(file)
}

#[test]
fn a_sample_of_traffic_steers_the_simplification() -> Result<()> {
    let network = Network::build(pair())?;
    let packets = burst(1);
    // By volume, 1 and 4 would be merged. But the traffic lies between those two.
    let (filter, busy) = (entities([1, 4, 50]), entities(1..=4));
    let sample = network.write_file("sample.pcap", pcap(&busy.select(&packets))?)?;
    let channel = channel_table("exercise", CHANNEL, "dis");
    let config = Config::default().channels(format!("{channel}traffic = '{}'", sample.display()));
    network.start_routers(&config.every_interface("max-boxes = 2"))?;
    network.wait_until_settled()?;

    let subscriber = Subscriber::new(network.node("h2"), filter)?;
    network.node("h1").sender(CHANNEL)?.send_all(busy.select(&packets))?;
    let wanted = assert_receives(&subscriber.receiver, entities([1, 4]).select(&packets));
    let request = &network.node("r1").filters("r2")?["request"];
    assert_eq!(request["boxes"], json!(["entity in 1..1", "entity in 4..50"]));
    assert_eq!(network.node("r2").counters()?.total("received"), wanted);
    Ok(())
}
