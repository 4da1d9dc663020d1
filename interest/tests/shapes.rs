//! `circle` and `inside` against naive oracles, through real payloads at every altitude.

use std::f64::consts::TAU;

use geographiclib_rs::{DirectGeodesic, Geodesic, PolygonArea, Winding};
use interest::{Filter, FilterExt, Hyperbox, Scalar, SpaceExt};
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::json;

use self::common::pdus::{Uses, entity_at};
use self::common::{Rng, dis, rng};

mod common;

/// From the deepest sea to a geostationary orbit.
const ALTITUDES: [f64; 6] = [-11_000.0, 0.0, 300.0, 12_000.0, 400_000.0, 35_786_000.0];

/// Longitudes and latitudes, without the first again.
type Ring = Vec<[f64; 2]>;

fn somewhere_above(lat: f64, lon: f64, rng: &mut Rng) -> Vec<u8> {
    entity_at(lat, lon, *ALTITUDES.choose(rng).unwrap())
}

/// The square metres of WGS 84 between the equator and a latitude, for each degree of longitude.
fn zone(lat: f64) -> f64 {
    let (e, b, sine) = (0.081_819_190_842_6_f64, 6_356_752.314_f64, lat.to_radians().sin());
    b * b / 2.0 * (sine / (1.0 - (e * sine).powi(2)) + (e * sine).atanh() / e) * TAU / 360.0
}

/// The ground that the boxes cover, summed over the strips between their latitudes.
fn area_of_boxes(filter: &Filter) -> f64 {
    let [lat, lon, _] = dis().geodetic().unwrap();
    let sides = |hyperbox: &Hyperbox| {
        [(lon, 180.0), (lat, 90.0)].map(|(dimension, most)| {
            let degrees = |key| (Scalar::Signed(4).value(key) / 1e7).clamp(-most, most);
            [hyperbox.bound(dimension).low, hyperbox.bound(dimension).high].map(degrees)
        })
    };
    let mut boxes = Vec::from_iter(filter.boxes().iter().map(sides));
    boxes.sort_by(|a, b| a[0][0].total_cmp(&b[0][0]));
    let mut lats = Vec::from_iter(boxes.iter().flat_map(|it| it[1]));
    lats.sort_by(f64::total_cmp);
    let mut area = 0.0;
    for strip in lats.windows(2) {
        let mut reached = -180.0;
        for [[west, east], [south, north]] in &boxes {
            if *south <= strip[0] && strip[1] <= *north && *east > reached {
                area += (east - west.max(reached)) * (zone(strip[1]) - zone(strip[0]));
                reached = *east;
            }
        }
    }
    area
}

fn edges(ring: &Ring) -> impl Iterator<Item = ([f64; 2], [f64; 2])> {
    (0..ring.len()).map(|n| (ring[n], ring[(n + 1) % ring.len()]))
}

fn along(([x0, y0], [x1, y1]): ([f64; 2], [f64; 2]), part: f64) -> [f64; 2] {
    [x0 + part * (x1 - x0), y0 + part * (y1 - y0)]
}

fn area_of_ring(ring: &Ring) -> f64 {
    let strips = |edge: ([f64; 2], [f64; 2])| {
        let heights = (0..100).map(|n| zone(along(edge, (f64::from(n) + 0.5) / 100.0)[1]));
        heights.sum::<f64>() * (edge.1[0] - edge.0[0]) / 100.0
    };
    edges(ring).map(strips).sum::<f64>().abs()
}

/// Counts the edges to the north.
fn is_in(ring: &Ring, [lon, lat]: [f64; 2]) -> bool {
    let crossed = edges(ring).filter(|&edge| {
        let part = (lon - edge.0[0]) / (edge.1[0] - edge.0[0]);
        (edge.0[0] > lon) != (edge.1[0] > lon) && along(edge, part)[1] > lat
    });
    crossed.count() % 2 == 1
}

/// Anticlockwise, with its corners from `least` to `most` degrees out.
fn star(rng: &mut Rng, [lon, lat]: [f64; 2], least: f64, most: f64) -> Ring {
    let corners = rng.random_range(6..40);
    let corner = |n| {
        let angle = TAU * (f64::from(n) + rng.random_range(0.0..0.5)) / f64::from(corners);
        let radius = rng.random_range(least..most);
        [lon + radius * angle.cos(), lat + radius * angle.sin()]
    };
    (0..corners).map(corner).collect()
}

fn wrapped(ring: &Ring) -> Ring {
    ring.iter().map(|[lon, lat]| [(lon + 180.0).rem_euclid(360.0) - 180.0, *lat]).collect()
}

fn inside(text: &str, more: &str) -> Uses {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Uses::new(&format!("inside(\"{}\"{more})", file.path().display()), &dis())
}

fn geojson(polygons: &[Vec<Ring>]) -> String {
    json!({ "type": "MultiPolygon", "coordinates": polygons }).to_string()
}

fn kml(ring: &Ring) -> String {
    let corners = String::from_iter(ring.iter().map(|[lon, lat]| format!("{lon},{lat} ")));
    format!("<kml><LinearRing><coordinates>{corners}</coordinates></LinearRing></kml>")
}

#[test]
fn a_circle_is_covered_with_little_to_spare() {
    let (earth, rng) = (Geodesic::wgs84(), &mut rng(1));
    for round in 0..150 {
        let lat =
            [rng.random_range(-90.0..90.0), 90.0, -90.0, 89.9, 0.0, rng.random_range(-70.0..70.0)]
                [round % 6];
        let lon = [rng.random_range(-180.0..180.0), 180.0, -179.99, -180.0, 0.0][round % 5];
        let radius = 10_f64.powf(rng.random_range(1.7..7.2));
        let (more, excess) =
            if round % 7 == 0 && radius > 5e3 { (", 3%", 1.03) } else { ("", 1.15) };
        let text = format!("circle({lat}, {lon}, {radius}m{more})");
        let uses = Uses::new(&text, &dis());
        let mut outline = PolygonArea::new(&earth, Winding::Clockwise);
        for azimuth in (0..360).map(f64::from) {
            let mut at = |metres: f64| {
                let (lat, lon) = earth.direct(lat, lon, azimuth, metres);
                somewhere_above(lat, lon, rng)
            };
            assert!(uses.delivers(&at(radius - 0.001), true), "{text} at {azimuth}");
            assert!(uses.delivers(&at(radius + 0.001), false), "{text} at {azimuth}");
            assert!(uses.delivers(&at(radius * azimuth / 360.0), true), "{text} at {azimuth}");
            assert!(uses.is_exact(&at(radius * 0.4), true), "{text} at {azimuth}");
            assert!(radius > 5e6 || uses.is_exact(&at(radius * 1.6), false), "{text} at {azimuth}");
            let (lat, lon) = earth.direct(lat, lon, azimuth, radius);
            outline.add_point(lat, lon);
        }
        let ratio = area_of_boxes(&uses.filter) / outline.compute(false).1;
        assert!((1.0..excess).contains(&ratio), "{text}: {ratio}");
        assert!(
            excess < 1.1 || uses.filter.boxes().len() <= 64,
            "{text}: {}",
            uses.filter.boxes().len()
        );
    }
}

#[test]
fn a_circle_may_be_a_point_or_the_earth() {
    let point = Uses::new("circle(36, -123, 0m)", &dis());
    assert!(point.delivers(&entity_at(36.0, -123.0, 500.0), true));
    assert!(point.is_exact(&entity_at(36.0001, -123.0, 500.0), false));
    let earth = Uses::new("circle(36, -123, 30000km)", &dis());
    assert!(earth.is_exact(&entity_at(-36.0, 57.0, 0.0), true));
}

#[test]
fn polygons_with_holes_are_covered_with_little_to_spare() {
    let rng = &mut rng(2);
    for round in 0..120 {
        let size = 10_f64.powf(rng.random_range(-2.0..1.0));
        let lon = [rng.random_range(-180.0..180.0), 180.0, -180.0 + size / 2.0][round % 3];
        let lat = rng.random_range(-75.0..75.0);
        let polygons = [lon, lon + 2.5 * size].map(|lon| {
            let mut hole = star(rng, [lon, lat], 0.1 * size, 0.3 * size);
            hole.reverse();
            vec![star(rng, [lon, lat], 0.5 * size, size), hole]
        });
        let written = polygons.each_ref().map(|rings| match round % 2 {
            0 => rings.iter().map(wrapped).collect(),
            _ => rings.clone(),
        });
        let (more, excess) = if round % 5 == 0 && size > 0.5 { (", 2%", 1.02) } else { ("", 1.15) };
        let uses = inside(&geojson(&written), more);

        let on_edges = polygons.iter().flatten().flat_map(edges).map(|edge| along(edge, 0.3));
        let mut places = Vec::from_iter(on_edges.flat_map(|[x, y]| [[x, y - 1e-8], [x, y + 1e-8]]));
        let mut anywhere =
            || [lon + size * rng.random_range(-2.0..4.0), lat + size * rng.random_range(-1.3..1.3)];
        places.extend((0..500).map(|_| anywhere()));
        for place in places {
            let holds = polygons.iter().any(|it| is_in(&it[0], place) && !is_in(&it[1], place));
            let payload = somewhere_above(place[1], place[0], rng);
            assert!(uses.delivers(&payload, holds), "round {round}: {place:?}");
        }
        let area: f64 = polygons.iter().map(|it| area_of_ring(&it[0]) - area_of_ring(&it[1])).sum();
        let ratio = area_of_boxes(&uses.filter) / area;
        assert!((1.0..excess).contains(&ratio), "round {round}: {ratio}");
    }
}

#[test]
fn overlapping_polygons_count_their_ground_once() {
    let triangle = |east: f64| vec![vec![[east, 0.0], [east + 1.0, 0.0], [east + 0.5, 1.0]]];
    let uses =
        inside(&geojson(&Vec::from_iter((0..30).map(|n| triangle(f64::from(n) * 1e-6)))), "");
    let ratio = area_of_boxes(&uses.filter) / area_of_ring(&triangle(0.0)[0]);
    assert!((1.0..1.15).contains(&ratio), "{ratio}");
}

#[test]
fn a_ring_round_a_pole_holds_it() {
    let rng = &mut rng(3);
    for round in 0..24 {
        let (pole, start) = ([90.0, -90.0][round % 2], rng.random_range(-180.0..180.0));
        let corner = |n| [start + 10.0 * f64::from(n), pole * rng.random_range(0.8..0.9)];
        let mut ring = Ring::from_iter((0..36).map(corner));
        let closing = [[start + 360.0, ring[0][1]], [start + 360.0, pole], [start, pole]];
        let through_pole = [&ring[..], &closing].concat();
        if round % 4 < 2 {
            ring.reverse();
        }
        let written = [wrapped(&ring), ring, through_pole.clone()];
        let uses = inside(&geojson(&[vec![written[round % 3].clone()]]), "");
        for _ in 0..500 {
            let place = [start + rng.random_range(0.0..360.0), pole * rng.random_range(0.7..1.0)];
            let payload = somewhere_above(place[1], place[0], rng);
            assert!(
                uses.delivers(&payload, is_in(&through_pole, place)),
                "round {round}: {place:?}"
            );
        }
        assert!(uses.delivers(&entity_at(pole, 0.0, 0.0), true));
        let ratio = area_of_boxes(&uses.filter) / area_of_ring(&through_pole);
        assert!((1.0..1.15).contains(&ratio), "round {round}: {ratio}");
    }
}

fn rectangle(west: f64, east: f64) -> Ring {
    vec![[west, 10.0], [east, 10.0], [east, 20.0], [west, 20.0]]
}

#[test]
fn every_way_to_cross_the_date_line_is_read() {
    let split = [vec![rectangle(170.0, 180.0)], vec![rectangle(-180.0, -170.0)]];
    let whole = [(170.0, -170.0), (170.0, 190.0), (-190.0, -170.0)];
    let texts = whole.map(|(west, east)| geojson(&[vec![rectangle(west, east)]]));
    for text in texts.into_iter().chain([geojson(&split), kml(&rectangle(-170.0, 170.0))]) {
        let uses = inside(&text, "");
        for (lon, holds) in [(175.0, true), (-175.0, true), (165.0, false), (0.0, false)] {
            assert!(uses.is_exact(&entity_at(15.0, lon, 0.0), holds), "{text} at {lon}");
        }
        assert!(uses.delivers(&entity_at(15.0, 180.0, 0.0), true), "{text}");
    }
    assert_eq!(inside(&geojson(&split), "").filter.boxes().len(), 2);
}

#[test]
fn an_edge_that_may_go_either_way_round_goes_both() {
    for (west, east) in [(-100.0, 100.0), (100.0, -100.0), (-170.0, 170.0)] {
        let uses = inside(&geojson(&[vec![rectangle(west, east)]]), "");
        for (lon, holds) in [(0.0, true), (0.0, false), (179.0, true), (179.0, false)] {
            assert!(uses.delivers(&entity_at(15.0, lon, 0.0), holds), "{west}..{east} at {lon}");
        }
        assert!(uses.is_exact(&entity_at(25.0, 0.0, 0.0), false));
    }
    let band = inside(&geojson(&[vec![rectangle(-180.0, 180.0)]]), "");
    assert!(band.is_exact(&entity_at(15.0, 77.0, 0.0), true));
    assert!(band.is_exact(&entity_at(25.0, 77.0, 0.0), false));
}

#[test]
fn an_edge_that_is_taken_to_cross_the_date_line_gets_a_warning() {
    let warnings = |text: String| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let filter = format!("inside(\"{}\")", file.path().display());
        let warnings = Filter::parse_in("".as_ref(), &filter, &dis()).unwrap().warnings;
        warnings.iter().filter(|it| it.to_string().contains("more than 270 degrees")).count()
    };
    assert_eq!(warnings(kml(&rectangle(-170.0, 170.0))), 1);
    assert_eq!(warnings(geojson(&[vec![rectangle(170.0, -170.0)]])), 1);
    assert_eq!(warnings(kml(&rectangle(170.0, 190.0))), 0);
}

#[test]
fn a_kml_edge_is_straight_or_a_great_circle() {
    let (ball, rng) = (Geodesic::new(6_371_000.0, 0.0), &mut rng(4));
    for round in 0..30 {
        let centre = [rng.random_range(-180.0..180.0), [0.0, 60.0, -45.0][round % 3]];
        let ring = star(rng, centre, 5.0, 20.0);
        let uses = inside(&kml(&wrapped(&ring)), "");
        for (edge, part) in edges(&ring).flat_map(|edge| [0.0, 0.2, 0.5, 0.7].map(|it| (edge, it)))
        {
            let ([x0, y0], [x1, y1]) = edge;
            let (length, azimuth, _, _): (f64, f64, f64, f64) =
                geographiclib_rs::InverseGeodesic::inverse(&ball, y0, x0, y1, x1);
            let (lat, lon) = ball.direct(y0, x0, azimuth, length * part);
            for [lon, lat] in [[lon, lat], along(edge, part)] {
                let deliveries = uses.deliveries(&somewhere_above(lat, lon, rng));
                assert_eq!(deliveries, [[true; 2]; 2], "round {round}: {lat}, {lon}");
            }
        }
        assert!(uses.is_exact(&entity_at(centre[1], centre[0], 0.0), true), "round {round}");
    }
}

#[test]
fn an_excluded_shape_has_no_gaps_between_its_boxes() {
    let uses = Uses::new("circle(0, 0, 200m)", &dis());
    for step in -1500..1500 {
        assert!(uses.is_exact(&entity_at(f64::from(step) * 1e-6, 0.0, 0.0), true), "{step}");
    }
}
