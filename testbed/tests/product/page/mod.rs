//! The live page, in a real browser. Screenshots are left in `target/tmp`.

mod figures;
mod input;
mod scale;
mod traffic;
mod viewing;
mod why;

use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use testbed::dis::{Field, Filter, Region};
use testbed::{CHANNEL, Config, Node};

use self::traffic::{Beacon, earth_centred, entity_at};
use crate::support::browser::Browser;
use crate::support::http::{ADDRESS, http};
use crate::support::marks::*;
use crate::support::pdus::{Pdu, place};
use crate::support::*;

const URL: &str = "http://127.0.0.1:3455/";

fn serving() -> Config {
    Config::default().setting("page = true")
}

fn near(latitude: f64, longitude: f64, radius: f64) -> Filter {
    Filter::Near(Region { latitude, longitude, radius })
}

fn view(node: Node, path: &str) -> Result<Value> {
    let answer = http(node, &format!("GET /view/{path}"), ADDRESS)?;
    Ok(serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1)?)
}

#[test]
fn it_shows_regions_packets_classes_and_its_own_troubles() -> Result<()> {
    const NAME: &str = "<img src=x>&amp;";
    let config = |name: &str| match name {
        "r2" => serving().interface("r1", "max-boxes = 2"),
        _ => Config::verbatim(format!(
            "name = '{NAME}'\nauth = 'none'\ninterface = [{{ name = 'r2' }}, {{ name = 'h1' }}]\n{}",
            channel_table("exercise", CHANNEL, "dis")
        )),
    };
    let network = start_each(pair(), config)?;
    let router = network.node("r2");
    let mut page = Browser::open(router, URL)?;
    page.wait_for_text("plot-empty", "Nobody on this link has asked for anything")?;
    page.wait_for_text("histogram-empty", "afspctl mark exercise on")?;
    page.wait_for_text("neighbours", &format!("r1 {NAME} router"))?;
    assert_eq!(page.text("tree")?, format!("root {NAME}, 2 routers, settled"));
    page.screenshot("page-empty")?;

    let places = near(36.08, -123.08, 3000.0).or(near(36.02, -123.06, 2500.0));
    let _subscribers = [
        Subscriber::new(network.node("h2"), places)?,
        Subscriber::new(network.node("h3"), near(35.93, -122.9, 4000.0))?,
    ];
    let stream = Stream::start(network.node("h1"))?;
    mark(&network, "r1", true)?;
    page.choose("way", "Arriving on")?;
    for (layer, count) in [("request", "3"), ("simplified", "2"), ("response", "2")] {
        page.wait_for_text(layer, count)?;
        page.wait_for_colour("plot", layer)?;
    }
    ["passed", "dropped"].into_iter().try_for_each(|dots| page.wait_for_colour("plot", dots))?;
    ["wr", "nwnr"].into_iter().try_for_each(|class| page.wait_for_colour("histogram", class))?;
    assert_eq!(page.text("plot-empty")? + &page.text("histogram-empty")?, "");
    page.screenshot("page-map")?;

    assert_ne!(page.text("nwnr")?, "0/s");
    stream.finish()?;
    for class in ["wr", "nwnr", "nwr", "wnr"] {
        eventually(class, || {
            let total = format!("{} in all", router.counters()?.total(class));
            Ok(page.text(&format!("{class}-total"))?.replace(',', "") == total)
        })?;
    }
    // These are rates, and so fall once the traffic has ended.
    eventually("the rate to fall", || Ok(page.text("nwnr")? == "0/s"))?;
    let counters = router.counters()?;
    let offered = counters.on("r1", "received_bytes");
    let saved = offered - counters.on("h3", "sent_bytes") + counters.on("h3", "marked_bytes");
    assert_has(&page.figure("h3", "Would save")?, &format!("{}% ", 100 * saved / offered));

    let _stream = Stream::start(network.node("h1"))?;
    page.choose("way", "Leaving by")?;
    page.choose("port", "h2")?;
    page.choose("across", "y")?;
    page.choose("up", "z")?;
    page.wait_for_text("request", "2")?;
    assert_eq!(page.text("simplified")?, "none");
    page.call(
        "Emulation.setEmulatedMedia",
        json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}),
    )?;
    ["request", "passed"]
        .into_iter()
        .try_for_each(|colour| page.wait_for_colour("plot", colour))?;
    page.screenshot("page-flat-dark")?;

    router.kill()?;
    page.wait_for_text("link", "Disconnected since")?;
    page.screenshot("page-disconnected")?;
    router.start(&serving())?;
    page.wait_for_text("link", "Live")?;
    page.wait_for_text("request", "2")?;
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}

on_each_path!(a_dot_has_the_kernels_verdict);

fn a_dot_has_the_kernels_verdict(path: Path) -> Result<()> {
    let config = serving().channels(channel_table("exercise", CHANNEL, "dis") + "inherit = true");
    let network = path.start(single(), config)?;
    let (router, sender) = (network.node("r1"), network.node("h1").sender(CHANNEL)?);
    let _subscribers = [
        Subscriber::new(network.node("h2"), force(1))?,
        Subscriber::new(network.node("h3"), force(1).or(force(2)))?,
    ];
    let (sent, mut dots) = (burst(1), Vec::new());
    eventually("dots", || {
        sender.send_all(&sent[..30])?;
        dots = serde_json::from_value::<Vec<Value>>(view(router, "state")?["dots"].take())?;
        Ok(dots.len() >= 60)
    })?;
    let names: Vec<String> = serde_json::from_value(view(router, "state")?["dimensions"].take())?;
    let value = |dot: &Value, field: Field| {
        dot["values"][names.iter().position(|it| *it == field.to_string()).unwrap()]
            .as_f64()
            .unwrap()
    };
    for dot in &dots {
        let is_it = |packet: &&testbed::dis::Packet| {
            packet.records[0].iter().all(|(field, own)| (value(dot, *field) - own).abs() < 1e-6)
        };
        let force = sent.iter().find(is_it).unwrap().records[0][&Field::Force];
        let passed = [json!([1, 2]), json!([2]), json!([])];
        assert_eq!((&dot["from"], &dot["passed"]), (&json!(0), &passed[force as usize - 1]));
    }
    assert!(router.counters()?.total(path.counter()) >= dots.len() / 2);

    // An emission has only an id.
    eventually("inherited values", || {
        sender.send_all([Pdu::state((9, 9), 5.0).with(18, [2]), Pdu::emission((9, 9))])?;
        let dots: Vec<Value> = serde_json::from_value(view(router, "state")?["dots"].take())?;
        let Some(dot) = dots.iter().find(|it| value(it, Field::Pdu) == 23.0) else {
            return Ok(false);
        };
        assert_eq!([value(dot, Field::X), value(dot, Field::Force)], [place(5.0)[0], 2.0]);
        Ok(true)
    })?;
    Ok(())
}

#[test]
fn it_is_read_only_private_and_served_only_when_asked() -> Result<()> {
    let network =
        start_each(pair(), |name| if name == "r1" { serving() } else { Config::default() })?;
    let (router, host) = (network.node("r1"), network.node("h1"));
    assert!(http(network.node("r2"), "GET /", ADDRESS).is_err());
    let from_link = (router.interface("h1").address(), 3455);
    assert!(host.enter(|| Ok(TcpStream::connect(from_link)?)).is_err());

    // A client that says nothing holds up nobody.
    let _idle = router.enter(|| Ok(TcpStream::connect(ADDRESS)?))?;
    assert_has(
        &http(router, "GET /", "localhost:3455")?,
        "content-security-policy: default-src 'self'",
    );
    for (line, host, status, text) in [
        ("POST /view/state", ADDRESS, 405, "read-only"),
        ("GET /", "rebound.example:3455", 403, "by its IP address"),
        ("GET /../Cargo.toml", ADDRESS, 404, "no such page"),
        ("GET /view/state?channel=1", ADDRESS, 400, "no such channel"),
        ("GET /view/state?channel=-1", ADDRESS, 400, "invalid digit"),
        ("GET /view/regions?channel=0&port=9&way=in&axes=0", ADDRESS, 400, "no such interface"),
        ("GET /view/regions?channel=0&port=0&way=in&axes=0,32", ADDRESS, 400, "dimensions"),
    ] {
        let answer = http(router, line, host)?;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(text),
            "{answer}"
        );
    }

    let clash = host.enter(|| Ok(std::net::TcpListener::bind(ADDRESS)?))?;
    let error = host.start(&serving()).unwrap_err();
    assert_has(&format!("{error:#}"), &format!("cannot serve the page on {}", clash.local_addr()?));
    Ok(())
}
