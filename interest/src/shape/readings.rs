//! What a list of corners may mean: which way round the earth an edge goes, and along what line.

use super::polygon::Point;
use super::{DEGREE, HALF_TURN, POLE, TURN, radians, ticks};

/// How far the chords that stand for a great circle may stray from it, in ticks: about 20 cm.
pub const CHORD_ERROR: f64 = 20.0;
/// An edge is halved at most so often. Only one that passes through a pole gets there.
const MAX_HALVINGS: u32 = 30;
/// A step of longitude past this, across the date line, is one of less than 90 degrees.
const JUMP: f64 = 270.0 * DEGREE;

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Format {
    GeoJson,
    Kml,
}

pub struct Readings {
    /// Closed rings, with straight edges and no jump at the date line.
    pub rings: Vec<Vec<Point>>,
    /// Whether one goes across the date line and another the long way round.
    pub goes_both_ways: bool,
    /// Whether the long way round would make a sound ring too, and is left out.
    pub goes_short_way: bool,
    /// Whether one is made of chords.
    pub has_chords: bool,
}

/// `written` ends at its first point. `None` if the readings need more than `room` points.
pub fn readings(
    written: Vec<Point>,
    is_hole: bool,
    format: Format,
    room: usize,
) -> Option<Readings> {
    let short = unwrap(&written);
    let curved = if format == Format::Kml { curve(&short, room)? } else { Vec::new() };
    let has_chords = curved.len() > short.len();
    let is_ambiguous = short != written && is_sound_as_written(&written);
    let goes_both_ways = is_ambiguous && is_likely_as_written(&written, is_hole, format);
    let goes_short_way = is_ambiguous && !goes_both_ways;
    let mut rings = vec![close(short)];
    rings.extend(has_chords.then(|| close(curved)));
    rings.extend(goes_both_ways.then_some(written));
    let fits = rings.iter().map(Vec::len).sum::<usize>() <= room;
    fits.then_some(Readings { rings, goes_both_ways, goes_short_way, has_chords })
}

/// With each edge going the short way.
fn unwrap(ring: &[Point]) -> Vec<Point> {
    let (mut points, mut shift, edges) = (vec![ring[0]], 0.0, ring.len() - 1);
    for n in 0..edges {
        let (from, to) = (ring[n], ring[n + 1]);
        let step = to.lon - from.lon;
        // A shape that is split at the date line runs along it, and then right across the map.
        let follows_date_line =
            ring[(n + edges - 1) % edges].lon == from.lon || ring[(n + 2) % edges].lon == to.lon;
        if step.abs() > HALF_TURN && !(step.abs() == TURN && follows_date_line) {
            shift -= (step / TURN).round() * TURN;
        }
        points.push(Point { lon: to.lon + shift, ..to });
    }
    points
}

fn step(edge: &[Point]) -> f64 {
    (edge[1].lon - edge[0].lon).abs()
}

fn long_edges(ring: &[Point]) -> impl Iterator<Item = &[Point]> {
    ring.windows(2).filter(|edge| step(edge) > HALF_TURN)
}

/// Whether the edges of more than 180 degrees can be that long.
fn is_sound_as_written(ring: &[Point]) -> bool {
    let long = || long_edges(ring);
    let circles_pole = long().count() % 2 == 1
        && long().all(|edge| step(edge) > JUMP)
        && long().any(|edge| step(edge) < TURN);
    // The first few tell, and all of them could take long.
    !circles_pole && !long().take(16).any(|edge| ring.windows(2).any(|other| cross(edge, other)))
}

/// Whether they are as likely to be that long as to cross the date line.
fn is_likely_as_written(ring: &[Point], is_hole: bool, format: Format) -> bool {
    // RFC 7946 has outlines run anticlockwise and holes clockwise. As written, a ring that jumps
    // at the date line runs the other way from what was meant.
    let twice_area: f64 = ring.windows(2).map(|edge| side(ring[0], edge[0], edge[1])).sum();
    long_edges(ring).any(|edge| step(edge) <= JUMP)
        || format == Format::GeoJson && twice_area != 0.0 && (twice_area > 0.0) != is_hole
}

/// Positive if `point` is left of the line from `from` to `to`.
fn side(from: Point, to: Point, point: Point) -> f64 {
    (to.lon - from.lon) * (point.lat - from.lat) - (to.lat - from.lat) * (point.lon - from.lon)
}

fn cross(a: &[Point], b: &[Point]) -> bool {
    let parts = |a: &[Point], b: &[Point]| side(a[0], a[1], b[0]) * side(a[0], a[1], b[1]) < 0.0;
    parts(a, b) && parts(b, a)
}

/// A ring that has gone once round the earth holds the nearer pole, and is closed through it.
fn close(ring: Vec<Point>) -> Vec<Point> {
    let last = ring.len() - 1;
    let turn = ((ring[last].lon - ring[0].lon) / TURN).round() * TURN;
    if turn == 0.0 {
        return ring;
    }
    let height = |edge: &[Point]| {
        (edge[1].lon - edge[0].lon) / turn * radians(edge[0].lat.midpoint(edge[1].lat)).sin()
    };
    let pole = POLE.copysign(ring.windows(2).map(height).sum());
    // From the corner nearest to the pole, the way there crosses no edge.
    let nearest = (0..last).max_by(|&a, &b| (ring[a].lat * pole).total_cmp(&(ring[b].lat * pole)));
    let first = nearest.unwrap_or(0);
    let again = ring[1..=first].iter().map(|&point| Point { lon: point.lon + turn, ..point });
    let at_pole = [turn, 0.0].map(|by| Point { lon: ring[first].lon + by, lat: pole });
    ring[first..].iter().copied().chain(again).chain(at_pole).chain([ring[first]]).collect()
}

/// With chords of great circles for edges.
fn curve(ring: &[Point], room: usize) -> Option<Vec<Point>> {
    let mut points = vec![ring[0]];
    let mut ahead = Vec::from_iter(ring[1..].iter().rev().map(|&point| (point, 0)));
    while let Some((to, halvings)) = ahead.pop() {
        let from = points[points.len() - 1];
        match halfway(from, to).filter(|_| halvings < MAX_HALVINGS) {
            Some(middle) => ahead.extend([(to, halvings + 1), (middle, halvings + 1)]),
            None if points.len() < room => points.push(to),
            None => return None,
        }
    }
    Some(points)
}

/// The middle of the great circle, unless the straight line is as good.
fn halfway(from: Point, to: Point) -> Option<Point> {
    let step = to.lon - from.lon;
    if step.abs() > HALF_TURN || from.lat.abs() == POLE || to.lat.abs() == POLE {
        return None;
    }
    let (a, b, apart) = (radians(from.lat), radians(to.lat), radians(step));
    let [x, y, z] = [a.cos() + b.cos() * apart.cos(), b.cos() * apart.sin(), a.sin() + b.sin()];
    let middle = Point { lon: from.lon + ticks(y.atan2(x)), lat: ticks(z.atan2(x.hypot(y))) };
    let length = step.hypot(to.lat - from.lat);
    // An edge that crosses the equator is an S, which may meet the straight line at its middle.
    let is_s = from.lat * to.lat < 0.0 && length > DEGREE / 4.0;
    (is_s || side(from, to, middle).abs() > length * CHORD_ERROR / 2.0).then_some(middle)
}
