//! Random expressions mean what a naive evaluator says, and their boxes can be printed and re-read.

use std::cmp::Ordering;

use interest::{Filter, Hyperbox, HyperboxExt};
use rand::RngExt;
use rand::seq::IndexedRandom;

use self::common::{Rng, TYPES, contains, every_type, rng};

mod common;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Number {
    /// Twice the value, so that a literal can fall between two integers.
    Halves(i128),
    Float(f64),
}

fn bits(dimension: usize) -> usize {
    TYPES[dimension][1..].parse().unwrap()
}

impl Number {
    /// A value of the dimension's type, at or next to one where mistakes are likely.
    fn value(rng: &mut Rng, dimension: usize) -> Self {
        let (least, most) = match TYPES[dimension] {
            "f32" => {
                let edges = [0.0, 1e-45, 0.1, 0.1_f32.next_up(), 1.0, f32::MAX, f32::INFINITY];
                return Self::signed(f64::from(*edges.choose(rng).unwrap()), rng);
            }
            "f64" => {
                let edges = [0.0, 5e-324, 0.1, 0.1_f64.next_up(), 1e16, f64::MAX, f64::INFINITY];
                return Self::signed(*edges.choose(rng).unwrap(), rng);
            }
            name if name.starts_with('u') => (0, (1 << bits(dimension)) - 1),
            _ => (-1 << (bits(dimension) - 1), (1 << (bits(dimension) - 1)) - 1),
        };
        let edge: i128 = *[least, 0, most / 2, most].choose(rng).unwrap();
        Self::Halves(2 * (edge + rng.random_range(-2..=2)).clamp(least, most))
    }

    fn signed(magnitude: f64, rng: &mut Rng) -> Self {
        Self::Float(if rng.random() { magnitude } else { -magnitude })
    }

    fn text(self, rng: &mut Rng) -> String {
        let Self::Halves(halves) = self else {
            return format!("{self:?}").replace("Float(", "").replace(')', "");
        };
        let (sign, whole) = (if halves < 0 { "-" } else { "" }, halves.abs() / 2);
        match rng.random_range(0..4) {
            _ if halves % 2 != 0 => format!("{sign}{whole}.5"),
            0 if whole <= u64::MAX.into() => format!("{sign}{whole:#x}"),
            1 => format!("{sign}{whole:e}"),
            2 => format!("{sign}{whole}_00e-2"),
            _ => format!("{sign}{whole}"),
        }
    }

    fn bytes(self, dimension: usize) -> Vec<u8> {
        match self {
            Self::Halves(halves) => (halves / 2).to_be_bytes()[16 - bits(dimension) / 8..].into(),
            Self::Float(value) if bits(dimension) == 32 => (value as f32).to_be_bytes().into(),
            Self::Float(value) => value.to_be_bytes().into(),
        }
    }
}

enum Expression {
    All,
    Compare(usize, &'static str, Number),
    In(usize, Number, Number),
    Not(Box<Self>),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl Expression {
    fn random(rng: &mut Rng, dimensions: &[usize], depth: u32) -> Self {
        let dimension = *dimensions.choose(rng).unwrap();
        let [a, b] = [(); 2].map(|()| Number::value(rng, dimension));
        match rng.random_range(if depth == 0 { 0..12 } else { 8..28 }) {
            0 => Self::All,
            1..4 => Self::Compare(dimension, ["=", "!="].choose(rng).unwrap(), a),
            4..9 => {
                // An inequality may name a number that the type does not have.
                let limit = match a {
                    Number::Halves(halves) => Number::Halves(halves + rng.random_range(-3..=3)),
                    float => float,
                };
                Self::Compare(dimension, ["<", "<=", ">", ">="].choose(rng).unwrap(), limit)
            }
            9..12 if a <= b => Self::In(dimension, a, b),
            9..12 => Self::In(dimension, b, a),
            12..16 => Self::Not(Self::random(rng, dimensions, depth - 1).into()),
            choice => {
                let pair = [(); 2].map(|()| Self::random(rng, dimensions, depth - 1)).into();
                if choice % 2 == 0 { Self::And(pair) } else { Self::Or(pair) }
            }
        }
    }

    /// With brackets only where `binding`, that of the operator around it, needs them.
    fn text(&self, rng: &mut Rng, binding: u8) -> String {
        let mut join = |pair: &[Self; 2], word, own| {
            let text = pair.each_ref().map(|side| side.text(rng, own)).join(word);
            if own < binding { format!("({text})") } else { text }
        };
        match self {
            Self::Or(pair) => join(pair, " or ", 0),
            Self::And(pair) => join(pair, " and ", 1),
            Self::Not(inner) => format!("not {}", inner.text(rng, 2)),
            Self::All => "all".into(),
            Self::Compare(n, operator, a) => format!("{}{operator}{}", TYPES[*n], a.text(rng)),
            Self::In(n, a, b) => format!("{} in {}..{}", TYPES[*n], a.text(rng), b.text(rng)),
        }
    }

    /// Three-valued logic. An unknown result passes a filter and escapes an exclusion.
    fn evaluate(&self, record: &[Number]) -> Option<bool> {
        let compare = |n: usize, with| record.get(n)?.partial_cmp(with);
        let decided_by =
            |pair: &[Self; 2], decisive| match pair.each_ref().map(|side| side.evaluate(record)) {
                sides if sides.contains(&Some(decisive)) => Some(decisive),
                [a, b] => a.and(b),
            };
        match self {
            Self::All => Some(true),
            Self::Compare(n, operator, a) => compare(*n, a).map(|order| match order {
                Ordering::Less => ["<", "<=", "!="].contains(operator),
                Ordering::Equal => ["=", "<=", ">="].contains(operator),
                Ordering::Greater => [">", ">=", "!="].contains(operator),
            }),
            Self::In(n, a, b) => Some(compare(*n, a)?.is_ge() && compare(*n, b)?.is_le()),
            Self::Not(inner) => inner.evaluate(record).map(|holds| !holds),
            Self::And(pair) => decided_by(pair, false),
            Self::Or(pair) => decided_by(pair, true),
        }
    }
}

/// The values that a payload holds whole, and the payload, which may be cut off anywhere.
fn random_record(rng: &mut Rng) -> (Vec<Number>, Vec<u8>) {
    let size = rng.random_range(0..100);
    let (mut values, mut payload) = (Vec::new(), Vec::new());
    for dimension in 0..TYPES.len() {
        let value = match Number::value(rng, dimension) {
            Number::Float(_) if rng.random_bool(0.15) => Number::signed(f64::NAN, rng),
            value => value,
        };
        payload.extend(value.bytes(dimension));
        values.extend((payload.len() <= size).then_some(value));
    }
    payload.truncate(size);
    (values, payload)
}

/// Expressions on three dimensions at most, so that their tests meet.
fn expressions(seed: u64) -> impl Iterator<Item = (Expression, String)> {
    let mut rng = rng(seed);
    (0..1500).map(move |_| {
        let dimensions = [(); 3].map(|()| rng.random_range(0..TYPES.len()));
        let expression = Expression::random(&mut rng, &dimensions, 4);
        let text = expression.text(&mut rng, 0);
        (expression, text)
    })
}

#[test]
fn a_filter_passes_all_but_what_is_known_to_fail() {
    let (space, rng) = (every_type(), &mut rng(0));
    for (expression, text) in expressions(1) {
        let filter = Filter::parse(&text, &space).unwrap();
        for (values, payload) in (0..50).map(|_| random_record(rng)) {
            let expected = expression.evaluate(&values) != Some(false);
            assert_eq!(filter.matches(&space, &payload), expected, "{text} on {values:?}");
        }
    }
}

#[test]
fn an_exclusion_takes_only_what_is_known_to_match() {
    let (space, rng) = (every_type(), &mut rng(0));
    for (expression, text) in expressions(2) {
        let mut left = Filter::from_iter([Hyperbox::all()]);
        for exclusion in Filter::parse_exclusion(&text, &space).unwrap() {
            left = left.boxes().iter().flat_map(|key| key.without(&exclusion)).collect();
        }
        for (values, payload) in (0..50).map(|_| random_record(rng)) {
            let expected = expression.evaluate(&values) != Some(true);
            assert_eq!(left.matches(&space, &payload), expected, "{text} on {values:?}");
        }
    }
}

#[test]
fn printed_boxes_read_back_the_same() {
    let space = every_type();
    for (_, text) in expressions(3) {
        for key in Filter::parse(&text, &space).unwrap() {
            for printed in [key.display(&space).to_string(), key.describe(&space)] {
                let again = Filter::parse(&printed, &space).unwrap();
                assert_eq!(again.boxes(), std::slice::from_ref(&key), "{printed}");
            }
        }
        for key in Filter::parse_exclusion(&text, &space).unwrap() {
            let printed = key.display(&space).to_string();
            assert_eq!(Filter::parse_exclusion(&printed, &space).unwrap(), [key], "{printed}");
        }
    }
}

#[test]
fn any_key_prints_as_a_literal_that_reads_back() {
    let (space, rng) = (every_type(), &mut rng(4));
    for (dimension, number) in space.dimensions().iter().zip(0..) {
        let (least, most) = dimension.scalar.keys().into_inner();
        for key in (0..500).map(|_| rng.random_range(least + 1..most)) {
            let text = format!("{} = {}", dimension.name, dimension.scalar.literal(key));
            let bound = Filter::parse(&text, &space).unwrap().boxes()[0].bound(number);
            assert_eq!((bound.low, bound.high), (key, key), "{text}");
        }
    }
}

#[test]
fn no_box_of_a_filter_contains_another() {
    let space = every_type();
    for (_, text) in expressions(5) {
        let filter = Filter::parse(&text, &space).unwrap();
        for inner in filter.boxes() {
            let around = filter.boxes().iter().filter(|outer| contains(outer, inner));
            assert_eq!(around.count(), 1, "{text}");
        }
    }
}
