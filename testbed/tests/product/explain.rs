//! `afspctl explain`, held against the kernel.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use serde_json::{Value, json};
use testbed::dis::{Field, Packet};
use testbed::{CHANNEL, CHANNEL_V6, Config, Network};

use crate::support::explaining::{Frames, compare};
use crate::support::frames::Datagram;
use crate::support::*;

fn state_of(number: u8) -> Vec<u8> {
    force(number).select(&burst(1))[0].payload.clone()
}

fn changed(mut payload: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    payload[at..at + bytes.len()].copy_from_slice(bytes);
    payload
}

/// A PDU that ends soon after the number of its entity.
fn stub(kind: u8, entity: u16) -> Vec<u8> {
    [&[7, 1, kind, 1, 0, 0, 0, 0, 0, 20, 0, 0, 0, 1, 0, 1][..], &entity.to_be_bytes(), &[3, 0]]
        .concat()
}

fn on<'a>(answer: &'a Value, interface: &str) -> &'a Value {
    let verdicts = answer["interfaces"].as_array().unwrap();
    verdicts.iter().find(|verdict| verdict["interface"] == interface).unwrap()
}

/// The reason for each interface, in the order of the topology.
fn reasons(answer: &Value) -> String {
    let verdicts = answer["interfaces"].as_array().unwrap().iter();
    Vec::from_iter(verdicts.map(|verdict| verdict["reason"].as_str().unwrap())).join(" ")
}

#[test]
fn every_verdict_is_the_kernels() -> Result<()> {
    let topology = topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3', 'h4', 'h5']
         link = [
             { ends = ['r2', 'h1'] },
             { ends = ['r2', 'h2'] },
             { ends = ['r2', 'h3'], mtu = 1280 },
             { ends = ['r2', 'h4'] },
             { ends = ['r1', 'r2'], name = 'wan' },
             { ends = ['r1', 'r2'], name = 'spare' },
             { ends = ['r1', 'h5'] },
         ]",
    );
    let second = Config::default()
        .interface("spare", "cost = 99")
        .append(channel_table("six", CHANNEL_V6, "dis") + "forward-ttl-1 = true")
        .append(channel_table("all", "255.255.255.255:3001", "dis"))
        .append(interest_table("exercise", "h3", "force = 1 and near(36, -122.99, 50km)"))
        .append(interest_table("six", "h3", "force = 1"))
        .append(interest_table("all", "h4", "force = 1"));
    let network =
        start_each(topology, |name| if name == "r2" { second.clone() } else { Config::default() })?;
    let (router, source) = (network.node("r2"), network.node("h1"));
    let _held = (network.node("h2").subscribe(force(2))?, network.node("h5").subscribe(force(1))?);

    let (blue, red, other) = (state_of(1), state_of(2), state_of(3));
    let long = [changed(blue.clone(), 8, &[0, 0]), vec![0; 1200]].concat();
    let afar = changed(blue.clone(), 48, &1e6_f64.to_be_bytes());
    let elsewhere =
        |address: Ipv4Addr, port| Datagram::to(SocketAddrV4::new(address, port), source, &blue);
    let mut frames = Frames::new(source);
    let (none, blues) =
        ("no-match no-match no-subscriber no-match", "no-match match no-subscriber match");
    let unread = "unread unread no-subscriber unread";
    let cases = [
        (frames.add(&blue)?, blues),
        (frames.add(&red)?, "match no-match no-subscriber no-match"),
        (frames.add(&other)?, none),
        (frames.add(&afar)?, "no-match no-match no-subscriber match"),
        (frames.add([&other[..], &stub(72, 1), &blue].concat())?, blues),
        (frames.add([&other[..], &stub(72, 1)].concat())?, none),
        (frames.add([changed(other.clone(), 8, &[0, 0]), blue.clone()].concat())?, unread),
        (frames.add(changed(blue.clone(), 8, &[9, 9]))?, blues),
        (frames.add(changed(afar.clone(), 48, &f64::NAN.to_be_bytes()))?, blues),
        (frames.add([])?, "match match no-subscriber match"),
        (frames.add(stub(1, 1).repeat(60))?, none),
        (frames.add_changed(stub(1, 1).repeat(65), |ip| ip.dont_fragment = false)?, unread),
        (frames.add_fragments(&other)? - 1, unread),
        (frames.add_changed(&blue, |ip| ip.time_to_live = 1)?, "ttl ttl no-subscriber ttl"),
        (frames.add_changed(&blue, |ip| ip.time_to_live = 2)?, blues),
        (frames.add(&long[..1252])?, blues),
        // With Don't Fragment it would get a new id, and the test could not tell its copies.
        (frames.add_changed(&long[..1253], |ip| ip.dont_fragment = false)?, blues),
        (frames.add_v6(&blue)?, "no-subscriber match no-subscriber no-subscriber"),
        (frames.add_v6(&long)?, "no-subscriber match no-subscriber no-subscriber"),
        (
            frames.add_with(elsewhere(source.interface("eth0").broadcast(), 3001)?, |it| {
                it[..6].fill(0xff)
            })?,
            "no-subscriber no-subscriber match no-subscriber",
        ),
    ];
    let corrupt = frames.add_with(Datagram::new(source, &blue)?, |frame| frame[22] += 1)?;
    let astray = frames.add_with(elsewhere(*CHANNEL.ip(), 3002)?, |_| {})?;

    let answers = compare(&network, router, source.interface("eth0"), &frames)?;
    for (frame, expected) in cases {
        assert_has(&reasons(&answers[frame - 1]), &format!("arrival {expected} "));
    }
    assert_eq!(on(&answers[0], "spare")["reason"], "off-tree");
    assert_eq!(on(&answers[corrupt - 1], "h3")["reason"], "malformed");
    assert_has(&answers[astray - 1]["remarks"].to_string(), "differs only in its UDP port");

    let who = |answer: &Value, interface| {
        let subscriber = &on(answer, interface)["subscribers"][0];
        json!(["kind", "name", "address", "record", "fails"].map(|key| &subscriber[key]))
    };
    let (h2, r1) = (network.node("h2").address(), network.node("r1").interface("wan").address());
    assert_eq!(who(&answers[0], "h2"), json!(["host", null, h2, 1, ["force in 2..2"]]));
    assert_eq!(who(&answers[4], "h3"), json!(["interest", null, null, 3, []]));
    assert_eq!(who(&answers[0], "wan"), json!(["router", "r1", r1, 1, []]));
    assert_eq!(on(&answers[0], "wan")["subscribers"][0]["box"], "force in 1..1");
    assert_eq!(answers[4]["records"][1]["companion"], true);
    let oddities = [6, 7, 8].map(|frame| &answers[frame]["records"][0]["oddities"]);
    assert_eq!(json!(oddities), json!([["length-zero"], ["length-past-end"], ["not-a-number"]]));
    assert_has(&answers[8]["records"][0]["absent"].to_string(), r#"["x","frequency","lat","lon","#);

    let ask = |values: &str| {
        let arguments = format!("explain --channel exercise --from h1 {values}");
        table(router, &Vec::from_iter(arguments.split(' ')))
    };
    let text = ask("force=1 lat=36.1 lon=-123")?;
    assert_has(
        &text,
        "h3 sent a filter matches\nthis router's [[interest]] wants it: force = friendly, in a region 100 km",
    );
    assert_has(&text, &format!("host at {h2} does not want it: it fails force = opposing"));
    assert_has(&ask("force=1 lat=37 lon=-123")?, "h3 not sent no filter matches");
    assert_has(&ask("force=1 x=36 y=-123 z=0")?, "as if degrees were written for metres");
    assert_has(&ask("force=1 --ttl 1")?, "h3 not sent its TTL is 1");

    network.node("h4").interface("eth0").down()?;
    eventually("h4 to be down", || Ok(router.status()?["interfaces"][3]["state"] == "down"))?;
    network.wait_until_settled()?;
    frames.all.truncate(1);
    let answers = compare(&network, router, network.node("r1").interface("spare"), &frames)?;
    assert_eq!(on(&answers[0], "h3")["reason"], "arrival-off-tree");
    assert_eq!(on(&answers[0], "h4")["reason"], "down");

    let file = frames.save(&network)?;
    for (arguments, complaint) in [
        (&["force=1"][..], "say which channel with --channel: `exercise` at 239.1.2.3:3000, "),
        (&["force=1", "--channel", "exercize"], "did you mean `exercise`?"),
        (&["force=1", "--from", "wam"], "the config has no interface `wam`; did you mean `wan`?"),
        (&["--capture", &file, "--frame", "2"], "there is no frame 2: the capture has 1"),
    ] {
        let error = router.query(&[&["explain"], arguments].concat()).unwrap_err();
        assert_has(&format!("{error:#}"), complaint);
    }
    Ok(())
}

#[test]
fn joins_and_followed_entities_are_named_and_cells_are_the_kernels() -> Result<()> {
    let config = Config::default()
        .append("[[follow]]\nchannel = 'exercise'\ninterface = 'h3'\nradius = '1km'")
        .append(
            "[[gateway]]\nchannel = 'exercise'\ninterface = 'h2'
             first-group = '239.2.0.0'\ncatch-all = '239.3.0.0'
             grid = [{ dimension = 'force', from = 1, size = 1, cells = 3 },
                     { dimension = 'entity', from = 0, size = 2, cells = 2 }]",
        );
    let network = start_with(single(), &config)?;
    let [router, source, gridded, follower] =
        ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let cell = SocketAddrV4::new([239, 2, 0, 4].into(), CHANNEL.port());
    let _joined = (gridded.receiver(cell)?, follower.receiver(CHANNEL)?);
    let states: Vec<Packet> = entity_states(1).take(3).collect();
    follower.sender(CHANNEL)?.send(&states[0])?;
    let near = Field::AXES.map(|axis| format!("{axis}={}", states[0].records[0][&axis]));
    let question = ["explain", "force=2", "entity=2", &near[0], &near[1], &near[2]];
    eventually("the joins and the entity", || {
        let answer = router.query(&question)?;
        Ok(reasons(&answer) == "no-subscriber match match"
            && !on(&answer, "h3")["subscribers"][1].is_null())
    })?;
    let text = table(router, &question)?;
    assert_has(&text, &format!("the join of 239.2.0.4 at {} wants it: ", gridded.address()));
    assert_has(&text, "this router's [[follow]] of entity 1:1:1:1 wants it: a region ");
    assert_has(&text, &format!("the join of 239.1.2.3 at {} is ignored: ", follower.address()));

    let mut frames = Frames::new(source);
    states.iter().try_for_each(|state| frames.add(state).map(drop))?;
    let bundle = frames.add(Packet::bundle(states.clone()))?;
    frames.add(stub(26, 2))?;
    frames.add(stub(1, 1).repeat(65))?;
    frames.add_fragments(&states[0])?;
    let answers = compare(&network, router, source.interface("eth0"), &frames)?;
    assert_eq!(on(&answers[bundle - 1], "h2")["to"].as_array().unwrap().len(), 3);

    for (host, channel) in [(gridded, json!("exercise")), (source, json!(null))] {
        let mut frames = Frames::new(host);
        frames.add_with(Datagram::to(cell, host, &states[0])?, |_| {})?;
        let answers = compare(&network, router, host.interface("eth0"), &frames)?;
        assert_eq!(answers[0]["channel"], channel);
        assert_has(&answers[0]["remarks"].to_string(), "group of cell 4 of the gateway on h2");
    }
    Ok(())
}

#[test]
fn one_box_among_many_is_found_and_simplification_is_owned_up_to() -> Result<()> {
    let network = start_with(single(), &Config::default().setting("max-boxes = 1"))?;
    let (router, source) = (network.node("r1"), network.node("h1"));
    let application = Application::start(network.node("h2"))?;
    application.subscribe(
        &Vec::from_iter((1..=3000).map(|n| format!("entity = {}", 2 * n))).join(" or "),
    )?;

    let mut frames = Frames::new(source);
    for last in [2, 3000, 6000, 3001, 7000] {
        frames.add([stub(1, 9000).repeat(63), stub(1, last)].concat())?;
    }
    let answers = compare(&network, router, source.interface("eth0"), &frames)?;
    let verdicts = answers.iter().map(|answer| {
        let verdict = on(answer, "h2");
        json!([verdict["reason"], verdict["subscribers"][0]["partial"]])
    });
    let (hit, others) =
        (json!(["match", false]), [json!(["simplified", true]), json!(["no-match", true])]);
    assert_eq!(Vec::from_iter(verdicts), [vec![hit; 3], others.into()].concat());
    assert_eq!(on(&answers[1], "h2")["subscribers"][0]["box"], "entity in 3000..3000");
    Ok(())
}

#[test]
fn filter_only_verdicts_are_the_kernels() -> Result<()> {
    let network = Network::build(single())?;
    let (router, source) = (network.node("r1"), network.node("h1"));
    router.run("ip", &["link", "add", "br0", "up", "type", "bridge", "mcast_snooping", "0"])?;
    for port in ["h1", "h2", "h3"] {
        router.run("ip", &["link", "set", port, "master", "br0"])?;
    }
    let config = Config::default().setting("mode = 'filter-only'");
    router.start(&config.append(interest_table("exercise", "h2", force(1))))?;
    network.wait_until_settled()?;

    let mut frames = Frames::new(source);
    frames.add(state_of(2))?;
    frames.add_changed(state_of(1), |ip| ip.time_to_live = 1)?;
    let answers = compare(&network, router, source.interface("eth0"), &frames)?;
    assert_eq!(
        Vec::from_iter(answers.iter().map(reasons)),
        ["arrival no-match unsure", "arrival match unsure"]
    );
    Ok(())
}
