//! The page with as many interfaces as a router can have, many boxes, and shapes on the map.

use map_3d::{Ellipsoid, ecef2geodetic};

use super::*;

const CENTRE: [f64; 2] = [-123.0, 36.0];
const RADIUS: f64 = 10e3;
/// East of the circle, with its right angle at the first corner.
const TRIANGLE: [[f64; 2]; 3] = [[-122.8, 35.9], [-122.6, 35.9], [-122.8, 36.1]];

/// Whether a place is in the circle or the triangle, if both are made so many times as large.
fn is_inside([lon, lat]: [f64; 2], scale: f64) -> bool {
    let [a, b] = [[lon, lat], CENTRE].map(earth_centred);
    let (east, north) = ((lon - TRIANGLE[0][0]) / 0.2, (lat - TRIANGLE[0][1]) / 0.2);
    (0..3).map(|n| a[n] - b[n]).fold(0.0, f64::hypot) <= RADIUS * scale
        || east.min(north) >= -1e-3 && east + north <= scale
}

/// Checks what `h3` gets of a grid of entities, and gives those.
fn check_delivery(network: &testbed::Network) -> Result<Vec<Vec<u8>>> {
    let place = |n: u16| [-123.153 + f64::from(n % 30) / 50.0, 35.853 + f64::from(n / 30) / 65.0];
    let packets = Vec::from_iter((0..600).map(|n| entity_at(n + 1, 1, place(n))));
    let receiver = network.node("h3").receiver(CHANNEL)?;
    network.node("h2").sender(CHANNEL)?.send_all(&packets)?;
    let wanted = (0..600).filter(|&n| is_inside(place(n), 1.0)).count();
    let arrived = receiver.settle(wanted);
    for (packet, place) in packets.iter().zip((0..).map(place)) {
        let is_right =
            if arrived.contains(packet) { is_inside(place, 1.25) } else { !is_inside(place, 1.0) };
        assert!(is_right, "at {place:?}");
    }
    println!("{} of 600 are inside, and {} were delivered", wanted, arrived.len());
    assert!(wanted > 150 && arrived.len() < wanted * 6 / 5);
    Ok(packets)
}

#[test]
fn it_draws_64_interfaces_10_000_boxes_and_shapes_in_their_place() -> Result<()> {
    let network = testbed::Network::build(single())?;
    let (router, mut config, mut commands) = (network.node("r1"), serving(), String::new());
    for n in 3..64 {
        commands += &format!("link add lan{n} up type veth peer far{n}\nlink set far{n} up\n");
        commands += &format!("address add 10.1.{n}.1/24 dev lan{n}\n");
        config = config.append(format!("[[interface]]\nname = 'lan{n}'"));
    }
    router.run("ip", &["-batch", &network.write_file("lans", commands)?.to_string_lossy()])?;
    router.start(&config)?;
    let place =
        |n: u32| near(35.5 + f64::from(n / 100) / 100.0, -123.5 + f64::from(n % 100) / 80.0, 300.0);
    let text = Vec::from_iter((0..10_000).map(|n| place(n).to_string())).join(" or ");
    let many = network.write_file("places", text)?;
    let ring = [0, 1, 2, 0].map(|n| TRIANGLE[n]);
    let triangle = json!({"type": "Polygon", "coordinates": [ring]});
    let triangle = network.write_file("triangle.json", triangle.to_string())?;
    let shapes = format!("circle({}, {}, {RADIUS}m) or inside({triangle:?})", CENTRE[1], CENTRE[0]);
    let _held = [
        network.node("h1").subscribe(format!("@{}", many.display()))?,
        network.node("h3").subscribe(shapes)?,
    ];
    let packets = check_delivery(&network)?;
    let text = table(router, &["explain", "lat=36.2", "lon=-123", "--from", "h2"])?;
    assert_has(&text, "it is 12 km outside the nearest region");

    let _beacon = Beacon::start(network.node("h2"), &Vec::from_iter(packets.iter().step_by(7)))?;
    let mut page = Browser::open(router, URL)?;
    page.wait_for_text("request", "10,000")?;
    eventually("all the boxes", || Ok(page.pixels("plot", "request")? > 20_000))?;
    page.screenshot("page-many")?;
    let times = page.run(
        "(async () => {
            const [plot, times] = [document.getElementById('plot'), []];
            for (let n = 0, last = await new Promise(requestAnimationFrame); n < 60; n++) {
                plot.dispatchEvent(new WheelEvent('wheel', { deltaY: n < 30 ? -40 : 40, clientX: 400, clientY: 400 }));
                const now = await new Promise(requestAnimationFrame);
                times.push(now - last);
                last = now;
            }
            return [30, 56, 59].map((rank) => Math.round(times.sort((a, b) => a - b)[rank]));
        })()",
    )?;
    println!("milliseconds a frame while zooming (median, 95th percentile, longest): {times}");
    assert_eq!(page.figure("lan63", "Sent")?, "0 bit/s");
    check_geodesy(&mut page)?;

    page.choose("port", "h3")?;
    let is_outlined = "plot.dots.length > 80 && plot.dots.every(({ point: [x, y], isPassed }) => {
        const { dots } = plot;
        plot.dots = [];
        const { shape } = plot.pick(plot.view.column(x), plot.view.row(y), 0);
        plot.dots = dots;
        return isPassed === Boolean(shape);
    })";
    eventually("just the passed dots to be in boxes", || Ok(page.plot(is_outlined)? == true))?;
    page.screenshot("page-shapes")?;
    page.run("document.getElementById('network').scrollIntoView()")?;
    page.screenshot("page-interfaces")?;
    page.become_phone()?;
    page.screenshot("page-interfaces-phone")?;
    page.run("scrollTo(0, 0)")?;
    page.screenshot("page-shapes-phone")?;
    assert_eq!(page.run("document.documentElement.scrollWidth")?, 320);
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}

/// A box and a packet, against the testbed's own geodesy.
fn check_geodesy(page: &mut Browser) -> Result<()> {
    let packet = &burst(1)[0];
    let [x, y, z] = Field::AXES.map(|axis| packet.records[0][&axis]);
    let (latitude, longitude, _) = ecef2geodetic(x, y, z, Ellipsoid::WGS84);
    let drawn = page.run(&format!(
        "import('./projection.js').then(({{ Globe }}) => {{
            const [globe, at] = [new Globe([0, 1, 2]), [{x}, {y}, {z}]];
            const {{ left, right, bottom, top }} = globe.shapes(at.map((it) => [it - 1, it + 1]))[0];
            return [globe.point(at).slice(0, 2), [left, bottom], [right, top]];
        }})"
    ))?;
    for [across, up] in serde_json::from_value::<[[f64; 2]; 3]>(drawn)? {
        assert!(
            (across - longitude.to_degrees()).abs() < 3e-5
                && (up - latitude.to_degrees()).abs() < 3e-5
        );
    }
    Ok(())
}
