//! What a link keeps from the path, from strangers, and from the other site.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};

use super::*;
use crate::support::keys::{key, key_file};

#[test]
fn nothing_readable_is_on_the_wire() -> Result<()> {
    let wan = Wan::build(&["alpha-site"], None)?;
    let tap = wan.network.node("carrier").interface("hub").tap()?;
    wan.start(|router| wants(router, "all"))?;
    let (secret, receiver) = (
        b"a secret that is sent once, and so is not compressed",
        wan.host("hub").receiver(CHANNEL)?,
    );
    wan.host("alpha-site").sender(CHANNEL)?.send(secret)?;
    assert_receives(&receiver, [secret]);
    let frames = tap.take();
    assert!(frames.iter().filter(|frame| frame.is_udp_to(*wan.hub_address().ip())).count() > 5);
    for text in [&secret[..8], b"alpha-site", &CHANNEL.ip().octets()] {
        assert!(!frames.iter().any(|frame| frame.bytes.windows(text.len()).any(|it| it == text)));
    }
    Ok(())
}

#[test]
fn a_wrong_key_gets_nothing_and_both_ends_say_why() -> Result<()> {
    let wan = Wan::build(&["a", "b"], None)?;
    let (right, wrong) = (key(1, "ours", "router"), key(2, "theirs", "router"));
    // The second knows the hub's key, but has one of its own first.
    for (router, keys) in wan.routers().zip([&[&*right][..], &[&wrong], &[&wrong, &right]]) {
        let (name, file) = (router.name(), key_file(&wan.network, router.name(), keys)?);
        router.start(
            &wan.config(name).auth(format!("key-file = '{file}'")).append(wants(name, "all")),
        )?;
    }
    let (unknown, rejected) =
        ("its key is not a router key in", "it does not have this router's key");
    for (site, text) in [("hub", unknown), ("hub", rejected), ("a", unknown), ("b", rejected)] {
        wan.network.node(site).wait_for_log(text)?;
        eventually("doctor to say so", || {
            Ok(doctor(wan.network.node(site))?
                .contains("put the same router key in both key files"))
        })?;
    }
    let receiver = wan.host("a").receiver(CHANNEL)?;
    send_burst(wan.host("hub"))?;
    assert!(receiver.settle(0).is_empty() && wan.network.node("hub").neighbours()?.is_empty());

    let router = wan.network.node("a");
    key_file(&wan.network, "a", &[&right])?;
    router.query(&["reload"])?;
    router.wait_until_settled(2)
}

#[test]
fn keys_rotate_and_one_that_is_removed_ends_its_link() -> Result<()> {
    let wan = Wan::build(&["a"], None)?;
    let [old, new, other] = [1, 2, 3].map(|id| key(id, "all", "router"));
    std::fs::write(&wan.keys, &old)?;
    wan.start(|router| reliable("where = 'all'") + &wants(router, "all"))?;
    for keys in [[&*old, &new].concat(), [&*new, &old].concat(), new.clone()] {
        std::fs::write(&wan.keys, keys)?;
        wan.routers().try_for_each(|router| router.query(&["reload"]).map(drop))?;
        assert_crosses(&wan, "a")?;
    }
    std::fs::write(&wan.keys, other)?;
    wan.network.node("hub").query(&["reload"])?;
    eventually("the link to end", || Ok(wan.site_end("a")?["up"] == false))?;
    assert_eq!(wan.hub_end("a")?["address"], Value::Null);
    Ok(())
}

#[test]
fn allow_passes_only_what_certainly_matches() -> Result<()> {
    let wan = Wan::build(&["a"], None)?;
    wan.start(
        |router| if router == "a" { "allow = 'force = 1'".into() } else { wants("hub", "all") },
    )?;
    let (router, all) = (wan.network.node("a"), traffic(1, 200));
    let (friendly, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| it.records[0].get(&Field::Force) == Some(&1.0));
    assert!(others.iter().any(|packet| fires().wants(packet)));
    let bundle =
        |size: usize, last: &Packet| Packet::bundle(friendly[..size].iter().chain([last]).cloned());
    // Thirty are sent in fragments, which the data plane cannot read.
    let allowed = [bundle(3, &friendly[40]), bundle(30, &friendly[41])];
    let mut hiding = bundle(1, &others[0]);
    hiding.payload[8..10].fill(0);
    let mut cut_off = friendly[0].clone();
    cut_off.payload.truncate(18);
    let refused = [bundle(3, &others[0]), bundle(30, &others[0]), hiding, cut_off];

    let receiver = wan.host("hub").receiver(CHANNEL)?;
    wan.host("a")
        .sender(CHANNEL)?
        .send_all(others.iter().chain(&refused).chain(&friendly).chain(&allowed))?;
    assert_receives(&receiver, friendly.iter().chain(&allowed));
    assert_eq!(count(&wan.site_end("a")?, "drop_not_allowed"), others.len() + refused.len());
    for (values, verdict) in [
        ("force=1", "as best effort"),
        ("force=2", "`allow` does not pass"),
        ("pdu=2", "`allow` does not pass"),
    ] {
        assert_has(&table(router, &["explain", "--from", "a-host", values])?, verdict);
    }
    Ok(())
}

#[test]
fn a_flood_of_handshakes_costs_little_memory_and_no_reliable_packet() -> Result<()> {
    // If the flood queues at a busy hub, the site takes that for congestion, and replaces updates.
    let all = reliable("where = 'all'");
    let wan = two_ends(None, &all)?;
    let (hub, stranger, address) = (wan.network.node("hub"), wan.host("hub"), wan.hub_address());
    // A real first packet of QUIC, from a second start of the site.
    let tap = wan.network.node("carrier").interface("hub").tap()?;
    wan.network.node("a").stop()?;
    wan.network.node("a").start(&wan.config("a").append(all + &wants("a", "all")))?;
    wan.wait_until_settled()?;
    let frames = tap.take();
    let mut payloads = frames.iter().filter_map(|frame| Some(frame.payload_and_class()?.0));
    let initial = payloads.find(|payload| payload.len() >= 1200).unwrap();

    let before = kilobytes(hub, "VmRSS")?;
    let _held = stranger.enter(|| {
        let mut streams = Vec::new();
        for round in 0..400u32 {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            for n in 0..25 {
                let mut packet = initial.to_vec();
                // Most get a connection id of their own, and so cannot be decrypted.
                packet[6..10].iter_mut().zip((n * round).to_le_bytes()).for_each(|(a, b)| *a ^= b);
                socket.send_to(&packet, address)?;
            }
            let mut stream = TcpStream::connect(address)?;
            // A TLS record that promises more than comes.
            let _ = stream.write_all(&[22, 3, 1, 0x3f, 0xff, 1, 0, 0xff, 0xff]);
            streams.push(stream);
            std::thread::sleep(std::time::Duration::from_millis(3));
        }
        Ok(streams)
    })?;
    assert_crosses(&wan, "a")?;
    let growth = kilobytes(hub, "VmRSS")?.saturating_sub(before);
    assert!(growth < 30_000, "{growth} kB");
    Ok(())
}
