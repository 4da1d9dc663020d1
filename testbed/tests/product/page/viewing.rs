//! The view stays in the address, and can be steered by any means on any screen.

use anyhow::Result;

use super::*;

#[track_caller]
fn assert_same(a: [f64; 4], b: [f64; 4]) {
    assert!(a.iter().zip(b).all(|(a, b)| (a - b).abs() <= 0.01 * b.abs()), "{a:?} is not {b:?}");
}

#[test]
fn reload_back_and_a_reordered_config_show_the_same() -> Result<()> {
    let tables = [
        channel_table("radio", "239.9.9.9:3000", "objects"),
        channel_table("exercise", CHANNEL, "dis"),
    ];
    let network = start_with(single(), &serving().channels(tables.concat()))?;
    let router = network.node("r1");
    let _held = network.node("h3").subscribe(near(36.0, -123.0, 3000.0))?;
    let mut page = Browser::open(router, URL)?;
    let shows = |page: &mut Browser, expected: [&str; 4]| {
        eventually(&format!("{expected:?}"), || {
            let chosen = ["channel", "port", "across", "up"].map(|id| page.chosen(id).ok());
            Ok(chosen == expected.map(|it| Some(it.into())))
        })
    };
    page.choose("channel", "exercise")?;
    shows(&mut page, ["exercise", "h1", "longitude", "latitude"])?;
    page.choose("port", "h3")?;
    page.choose("across", "z")?;
    let wanted = ["exercise", "h3", "z", "y"];
    shows(&mut page, wanted)?;
    page.wait_for_colour("plot", "request")?;
    let legend = "[...document.querySelectorAll('[id$=-means]')].filter(it => it.innerText).length";
    eventually("the legend to explain each layer", || Ok(page.run(legend)? == 4))?;
    page.click("#zoom-in")?;
    eventually("the address", || Ok(page.run("location.hash.includes('at=')")? == true))?;
    let (view, address) = (page.view()?, page.run("location.href")?);

    // As in a second tab.
    page.call("Page.navigate", json!({"url": format!("{URL}icon.svg")}))?;
    page.call("Page.navigate", json!({"url": address}))?;
    shows(&mut page, wanted)?;
    assert_same(page.view()?, view);

    page.choose("port", "h2")?;
    shows(&mut page, ["exercise", "h2", "z", "y"])?;
    page.run("history.back()")?;
    shows(&mut page, wanted)?;
    assert_same(page.view()?, view);

    let reordered = serving().without_interface("h2").channels([&*tables[1], &tables[0]].concat());
    router.write_config(&reordered)?;
    table(router, &["reload"])?;
    eventually("the new config", || Ok(page.figure("h2", "Sent")?.is_empty()))?;
    shows(&mut page, wanted)?;
    page.wait_for_text("request", "1")?;
    assert_same(page.view()?, view);

    page.run("location.hash = 'channel=<i>gone'")?;
    page.wait_for_text("warnings", "There is no channel “<i>gone” here, so this shows exercise.")?;
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}

#[test]
fn a_phone_shows_everything_and_is_steered_by_touch_and_keys() -> Result<()> {
    let name = "a-router-with-a-name-much-longer-than-a-phone-is-wide";
    let network = start_each(pair(), |it| match it {
        "r1" => serving(),
        _ => Config::verbatim(format!(
            "name = '{name}'\nauth = 'none'\ninterface = [{{ name = 'r1' }}, {{ name = 'h2' }}]\n{}",
            channel_table("exercise", CHANNEL, "dis")
        )),
    })?;
    let _held = network.node("h2").subscribe(near(36.0, -123.0, 3000.0))?;
    let _beacon = Beacon::start(network.node("h1"), &[&entity_at(1, 1, [-123.0, 36.0])])?;
    let mut page = Browser::open(network.node("r1"), &format!("{URL}#interface=r2"))?;
    page.become_phone()?;
    page.wait_for_text("traffic", "1:1:1:1")?;
    page.wait_for_text("neighbours", name)?;
    page.wait_for_colour("plot", "request")?;
    page.wait_for_text("other-ends", "≤")?;
    let cut_off = "[...document.querySelectorAll('body *:not(svg, svg *, option)')]
        .filter((it) => it.getBoundingClientRect().right > 320).map((it) => it.outerHTML.slice(0, 80))";
    assert_eq!(page.run(cut_off)?, json!([]));

    let [x, y] = page.pixel([-123.0, 36.0])?;
    page.touch(&[[x + 9.0, y]], &[[x + 9.0, y]])?;
    page.wait_for_text("why", "Entity 1:1:1:1")?;
    page.screenshot("page-phone")?;
    let before = page.view()?;
    page.touch(&[[x - 30.0, y], [x + 30.0, y]], &[[x - 60.0, y], [x + 60.0, y]])?;
    eventually("the pinch", || Ok((page.view()?[2] / before[2] - 0.5).abs() < 0.05))?;
    page.touch(&[[x, y]], &[[x + 50.0, y]])?;
    eventually("the drag", || Ok(page.view()?[0] < before[0] - before[2] / 20.0))?;

    page.run("document.getElementById('plot').focus()")?;
    page.press("0")?;
    assert_same(page.view()?, before);
    ["+", "ArrowUp"].into_iter().try_for_each(|key| page.press(key))?;
    let [_, latitude, width, _] = page.view()?;
    assert!(latitude > before[1] && width < 0.7 * before[2]);

    page.run("scrollTo(0, 9999)")?;
    network.node("r1").kill()?;
    page.wait_for_text("link", "Disconnected")?;
    let on_top = "[scrollY > 640, document.elementFromPoint(160, 10).id]";
    assert_eq!(page.run(on_top)?, json!([true, "link"]));
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}
