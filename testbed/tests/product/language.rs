//! Filters in the user's words: against tshark's reading of real traffic, and through a router.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use interest::{Filter, Space};
use map_3d::{Ellipsoid, ecef2geodetic, geodetic2ecef};
use serde_json::{Value, json};
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Network, PATIENCE, shared_capture};

use crate::support::keys::{key, key_file, keyed};
use crate::support::*;

const FIELDS: [&str; 12] = [
    "pdu_type",
    "entity_id_site",
    "entity_id_application",
    "entity_id_entity",
    "force_id",
    "entityDomain",
    "country",
    "entity_marking",
    "radio.frequency",
    "entity_location.x",
    "entity_location.y",
    "entity_location.z",
];

/// What tshark makes of one datagram: each occurrence of each of `FIELDS`.
struct Dissected(Vec<Vec<String>>);

impl Dissected {
    fn all(capture: &Path) -> Result<Vec<Self>> {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-Tfields", "-r"]).arg(capture);
        let output = tshark.args(FIELDS.map(|field| format!("-edis.{field}"))).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let values = |column: &str| column.split(',').map(String::from).collect();
        let row = |line: &str| Self(line.split('\t').map(values).collect());
        Ok(String::from_utf8(output.stdout)?.lines().map(row).collect())
    }

    fn nth(&self, field: &str, n: usize) -> &str {
        self.0[FIELDS.iter().position(|it| *it == field).unwrap()].get(n).map_or("", |it| it)
    }

    fn is(&self, field: &str, value: &str) -> bool {
        self.nth(field, 0) == value
    }

    fn id(&self, n: usize) -> String {
        ["site", "application", "entity"]
            .map(|it| self.nth(&format!("entity_id_{it}"), n))
            .join(":")
    }

    /// The latitude, longitude and altitude of an Entity State.
    fn place(&self) -> Option<[f64; 3]> {
        let [x, y, z] =
            ["x", "y", "z"].map(|it| self.nth(&format!("entity_location.{it}"), 0).parse().ok());
        let (lat, lon, altitude) = ecef2geodetic(x?, y?, z?, Ellipsoid::WGS84);
        self.is("pdu_type", "1").then_some([lat.to_degrees(), lon.to_degrees(), altitude])
    }
}

/// Checks each datagram on which `oracle` has a verdict. Some must pass, and some must not.
fn assert_agrees(
    capture: &Path,
    rows: &[Dissected],
    text: &str,
    oracle: impl Fn(&Dissected) -> Option<bool>,
) -> Result<()> {
    let dis = Space::load("dis")?;
    let (filter, mut seen) = (Filter::parse(text, &dis)?, [false; 2]);
    for (n, datagram) in capture::Reader::open(capture)?.enumerate() {
        let Some(expected) = oracle(&rows[n]) else { continue };
        assert_eq!(filter.matches(&dis, &datagram?.payload), expected, "{text} on frame {}", n + 1);
        seen[usize::from(expected)] = true;
    }
    assert_eq!(seen, [true; 2], "{text}");
    Ok(())
}

#[test]
fn words_pick_what_tshark_reads() -> Result<()> {
    let Some(convoy) = shared_capture("convoy-v5.pcap") else { return Ok(()) };
    let Some(patrol) = shared_capture("patrol-v7.pcap") else { return Ok(()) };
    let rows = Dissected::all(&convoy)?;
    let check = |text, oracle: fn(&Dissected) -> bool| {
        assert_agrees(&convoy, &rows, text, |it| Some(oracle(it)))
    };
    check("pdu in (fire, detonation)", |it| it.is("pdu_type", "2") || it.is("pdu_type", "3"))?;
    check("pdu == EntityState && force == opposing", |it| it.is("force_id", "2"))?;
    check("pdu = entity_state and domain = air and country = 225", |it| {
        it.is("pdu_type", "1") && it.is("entityDomain", "2") && it.is("country", "225")
    })?;
    check("pdu in 1..3 and id = 1:3001:66", |it| it.id(0) == "1:3001:66")?;
    check("pdu = fire and target = 1:3001:74", |it| {
        it.is("pdu_type", "2") && it.id(1) == "1:3001:74"
    })?;
    check("has(marking) and marking = 'TowMsl 2'", |it| it.is("entity_marking", "TowMsl 2"))?;
    check("has(marking) and marking != 'Tow*'", |it| {
        it.nth("entity_marking", 0).starts_with("O1")
    })?;

    // Through the middle of the traffic, leaving out what lies within the margin.
    for (axis, name, margin) in [(0, "lat", 2e-5), (1, "lon", 2e-5), (2, "altitude", 1.0)] {
        let values = Vec::from_iter(rows.iter().filter_map(|it| Some(it.place()?[axis])));
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        assert_agrees(&convoy, &rows, &format!("{name} > {mean}"), |it| {
            Some(it.place()?[axis] - mean).filter(|by| by.abs() > margin).map(|by| by > 0.0)
        })?;
    }
    let [lat, lon, _] = rows.iter().find_map(Dissected::place).unwrap();
    assert_agrees(&convoy, &rows, &format!("circle({lat}, {lon}, 0.25nm)"), |it| {
        let [a, b] =
            [[lat, lon], [it.place()?[0], it.place()?[1]]].map(|[lat, lon]| on_ground(lat, lon));
        let radii = (0..3).map(|n| (a[n] - b[n]).powi(2)).sum::<f64>().sqrt() / 463.0;
        (radii <= 1.0 || radii > 1.25).then_some(radii <= 1.0)
    })?;

    let rows = Dissected::all(&patrol)?;
    assert_agrees(
        &patrol,
        &rows,
        "pdu != signal and has(frequency) and frequency = 72.275MHz",
        |it| Some(it.is("radio.frequency", "72275000")),
    )
}

fn on_ground(lat: f64, lon: f64) -> [f64; 3] {
    geodetic2ecef(lat.to_radians(), lon.to_radians(), 0.0, Ellipsoid::WGS84).into()
}

/// A triangle, whose tip is at `north`, across the date line.
fn range(north: f64) -> String {
    let ring = [[179.0, 10.0], [181.0, 10.0], [180.0, north], [179.0, 10.0]];
    json!({ "type": "Polygon", "coordinates": [ring] }).to_string()
}

/// Entity States on the ground and far above it, on both sides of the date line.
fn entities_at(lat: f64) -> Vec<Packet> {
    let places = [179.9, -179.9].into_iter().flat_map(|lon: f64| [(lon, 0.0), (lon, 400e3)]);
    let packet = |((lon, altitude), template): ((f64, f64), Packet)| {
        let position: [f64; 3] =
            geodetic2ecef(lat.to_radians(), lon.to_radians(), altitude, Ellipsoid::WGS84).into();
        let mut payload = template.payload;
        payload[48..72].copy_from_slice(position.map(f64::to_be_bytes).as_flattened());
        Packet::read(payload)
    };
    places.zip(entity_states(1)).map(packet).collect()
}

#[test]
fn a_shape_file_beside_the_config_is_read_again_on_reload() -> Result<()> {
    let network = Network::build(single())?;
    let router = network.node("r1");
    let config =
        Config::default().append(interest_table("exercise", "h2", "inside(\"range.json\")"));
    let file = router.write_config(&config)?.with_file_name("range.json");
    std::fs::write(&file, range(11.0))?;
    network.start_routers(&config)?;
    network.wait_until_settled()?;
    let (sender, packets) =
        (network.node("h1").sender(CHANNEL)?, [10.2, 12.0, 30.0].map(entities_at));

    let receiver = network.node("h2").receiver(CHANNEL)?;
    sender.send_all(packets.concat())?;
    assert_receives(&receiver, &packets[0]);
    assert_has(&table(router, &["reload"])?, "The config is the same");

    std::fs::write(&file, range(14.0))?;
    assert_has(&table(router, &["reload"])?, "new config is in force");
    let receiver = network.node("h2").receiver(CHANNEL)?;
    sender.send_all(packets.concat())?;
    assert_receives(&receiver, packets[..2].concat());

    std::fs::write(&file, "{")?;
    let error = table(router, &["reload"]).unwrap_err();
    assert_has(&format!("{error:#}"), "range.json, line 1, column 1: this is not JSON");
    Ok(())
}

#[test]
fn a_shape_serves_as_a_region_a_subscription_and_an_exclusion() -> Result<()> {
    let network = Network::build(single())?;
    network.write_file("range.json", range(14.0))?;
    let host = key(2, "host", "host") + "region = 'inside(\"range.json\")'\nexclude = true\n";
    network.start_routers(&keyed(&key_file(
        &network,
        "all.keys",
        &[&key(1, "router", "router"), &host],
    )?))?;
    let (keys, h2) = (key_file(&network, "host.keys", &[&host])?, network.node("h2"));
    let wanted = format!("@{}", network.write_file("wanted", "inside('range.json')")?.display());

    let options = ["--key-file", &keys, "--except", "circle(12N, 180E, 50km)"];
    let mut subscriber = hold(h2, "subscribe", wanted, &options)?;
    subscriber.wait_for_line("in force", PATIENCE)?;
    let (receiver, packets) = (h2.receiver(CHANNEL)?, [10.2, 12.0, 30.0].map(entities_at));
    network.node("h1").sender(CHANNEL)?.send_all(packets.concat())?;
    assert_receives(&receiver, &packets[0]);

    let beyond = hold(h2, "subscribe", "circle(30N, 180E, 50km)", &options[..2])?.complaint()?;
    assert_has(&beyond, "refused");
    Ok(())
}

#[test]
fn boxes_are_shown_by_name_and_warnings_reach_the_author() -> Result<()> {
    let config = Config::default().append(interest_table("exercise", "h3", "frequency = 30MHz"));
    let network = start_with(single(), &config)?;
    let (router, advice) = (network.node("r1"), "add `and has(frequency)`");
    router.wait_for_log(advice)?;

    let path = router.write_config(&config)?;
    let line =
        std::fs::read_to_string(&path)?.lines().position(|it| it.contains("30MHz")).unwrap() + 1;
    let mut validate = router.afspctl(&["validate", &path.to_string_lossy(), "--json"])?;
    let report: Value = validate.output()?.parse()?;
    assert_has(report["warnings"][0].as_str().unwrap(), &format!("line {line}, column 10: "));
    assert_has(&validate.stderr(), advice);

    let filter = "force == Friendly && id = 1:1:5 || frequency in 30MHz..88MHz";
    let mut subscriber = hold(network.node("h2"), "subscribe", filter, &["--no-auth"])?;
    subscriber.wait_for_line("in force", PATIENCE)?;
    assert_has(&subscriber.stderr(), "warning: --where, line 1, column 36: ");
    let shown = table(router, &["show", "filters"])?;
    assert_has(&shown, "h2 request id = 1:1:5 and force = friendly\nfrequency in 30MHz..88MHz\n");
    let request = &router.filters("h3")?["request"];
    assert_eq!(request["boxes"], json!(["frequency in 30000000..30000000"]));
    assert_eq!(request["described"], json!(["frequency = 30MHz"]));
    Ok(())
}
