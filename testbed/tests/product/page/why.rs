//! The page says why: of a packet, a box and an entity, and what `doctor` finds.

use anyhow::{Context, Result};
use serde_json::json;

use super::*;
use crate::support::pdus::write_capture;

/// Moves the mouse onto a place, as often as a change of the view may need.
fn point_at(page: &mut Browser, place: [f64; 2], answer: &str) -> Result<()> {
    let outcome = eventually(answer, || {
        let pixel = page.pixel(place)?;
        page.hover(pixel)?;
        std::thread::sleep(Duration::from_millis(300));
        Ok(page.text("why")?.contains(answer))
    });
    outcome.with_context(|| format!("it says {:?}; {:?}", page.text("why"), page.faults()))
}

#[test]
fn pointing_gives_the_words_of_explain_and_who_asked() -> Result<()> {
    let config = serving().append(interest_table("exercise", "h2", "pdu = 2"));
    let network = start_with(single(), &config)?;
    let (router, host) = (network.node("r1"), network.node("h2"));
    let _held = host.subscribe("force = 1 and lat in 35.9..36.1 and lon in -123.1..-122.9")?;
    let (friend, foe) = (entity_at(5, 1, [-123.05, 36.05]), entity_at(6, 2, [-122.95, 35.95]));
    let _beacon = Beacon::start(network.node("h1"), &[&friend, &foe])?;
    let mut page = Browser::open(router, &format!("{URL}#interface=h2"))?;
    ["request", "passed", "dropped"]
        .into_iter()
        .try_for_each(|it| page.wait_for_colour("plot", it))?;

    point_at(&mut page, [-122.95, 35.95], "Entity 1:1:1:6 \"<b>6\"")?;
    let file = write_capture(&network, [&foe])?;
    let explained = table(router, &["explain", "--capture", &file, "--frame", "1"])?;
    let reason = explained.lines().find(|line| line.starts_with("host at ")).unwrap();
    assert_has(reason, "force");
    page.wait_for_text("why", "h2: not sent · no filter matches")?;
    page.wait_for_text("why", reason)?;
    page.screenshot("page-why")?;
    point_at(&mut page, [-123.05, 36.05], "h2: sent · a filter matches")?;

    point_at(
        &mut page,
        [-123.05, 35.95],
        &format!("Asked for by host at {} on h2", host.address()),
    )?;
    page.wait_for_text("why", "force = friendly and lat in ")?;
    // A request that has no place is named.
    page.wait_for_text("unplaced", "no outline on these axes: pdu = fire")?;
    page.click("#unplaced button")?;
    page.wait_for_text("why", "Asked for by this router's [[interest]] on h2")?;

    for (text, id, answer) in [
        ("1:5", "why", "Entity 1:1:1:5"),
        ("<B>6", "why", "Entity 1:1:1:6"),
        ("7", "found", "“7” is not among the 2 entities"),
    ] {
        page.run("{ const box = document.getElementById('find'); box.focus(); box.select(); }")?;
        page.call("Input.insertText", json!({"text": text}))?;
        page.wait_for_text(id, answer)?;
    }
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}

#[test]
fn the_edge_of_an_open_box_is_where_the_verdicts_change() -> Result<()> {
    let network = start_with(single(), &serving())?;
    let _held = network.node("h2").subscribe("x < -2810000")?;
    let places = Vec::from_iter(
        (0..400).map(|n| [-123.2 + f64::from(n % 20) / 40.0, 35.8 + f64::from(n / 20) / 50.0]),
    );
    let packets = Vec::from_iter(places.iter().zip(1..).map(|(place, n)| entity_at(n, 1, *place)));
    let _beacon = Beacon::start(network.node("h1"), &Vec::from_iter(&packets))?;
    let mut page = Browser::open(network.node("r1"), &format!("{URL}#interface=h2"))?;
    ["request", "passed", "dropped"]
        .into_iter()
        .try_for_each(|it| page.wait_for_colour("plot", it))?;
    page.screenshot("page-edge")?;

    // The tint of the box, between the dots, against the testbed's own geodesy.
    let mut outcomes = [0, 0];
    eventually("the tint to be right", || {
        let probes = Vec::from_iter(places.iter().map(|[x, y]| [x + 0.0125, y + 0.01]));
        let inks = page.plot(&format!(
            "{probes:?}.map(([x, y]) => [...plot.canvas.getContext('2d')
                .getImageData(plot.view.column(x), plot.view.row(y), 1, 1).data])"
        ))?;
        outcomes = [0, 0];
        for (probe, [.., alpha]) in probes.iter().zip(serde_json::from_value::<Vec<[u8; 4]>>(inks)?)
        {
            let margin = -2_810_000.0 - earth_centred(*probe)[0];
            // An opaque pixel is a line of the grid, or a label.
            if margin.abs() > 300.0 && alpha < 30 {
                outcomes[usize::from((margin > 0.0) == (alpha > 15))] += 1;
            }
        }
        Ok(outcomes[0] == 0 && outcomes[1] > 300)
    })
    .with_context(|| format!("wrong and right: {outcomes:?}"))
}

#[test]
fn axes_make_sense_whatever_the_packets_and_the_zoom() -> Result<()> {
    let network = start_with(single(), &serving())?;
    let mut nowhere = entity_at(3, 3, [0.0, 0.0]);
    nowhere[48..72].fill(0);
    let packets = [entity_at(1, 1, [-123.0, 36.0]), entity_at(2, 2, [-122.9, 36.1]), nowhere];
    let _beacon = Beacon::start(network.node("h1"), &packets.each_ref())?;
    let mut page = Browser::open(network.node("r1"), &format!("{URL}#interface=h1&way=in"))?;
    page.wait_for_text("sampling", "off these axes")?;

    (0..30).try_for_each(|_| page.click("#zoom-out"))?;
    eventually("the whole earth", || Ok(page.labels(1)?.contains(&"90°N".into())))?;
    let degrees = |label: &String| label.split('°').next().unwrap().parse::<f64>().unwrap();
    assert!(page.labels(1)?.iter().all(|label| degrees(label) <= 90.0));
    assert!(page.labels(0)?.iter().all(|label| degrees(label) <= 180.0));

    page.choose("across", "x")?;
    eventually("kilometres", || Ok(page.labels(0)?.iter().any(|it| it.ends_with(" km"))))?;
    assert!(page.view()?[2] < 50e3, "the packet at 0, 0, 0 has widened the view");

    page.choose("across", "force")?;
    eventually("names", || Ok(page.labels(0)?.join(" ").contains("friendly opposing")))?;
    page.choose("across", "frequency")?;
    page.wait_for_text("plot-empty", "Packets are arriving, but none has “frequency”.")?;
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}
