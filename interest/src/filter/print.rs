//! Boxes and values in the filter language. A box reads back unchanged in either form.

use super::intervals::scalar;
use super::numbers::{decimal, written};
use super::texts;
use crate::{Bound, Hyperbox, Id, Space, SpaceExt};

/// The most values in a row that are listed by name.
const MAX_LISTED: u64 = 4;

/// One value as people write it: `friendly`, `30MHz` or `"ALPHA1"`.
pub fn describe_value(space: &Space, dimension: u8, key: u64) -> String {
    match name(space, dimension, key) {
        Some(name) => name.into(),
        None if space.notation(dimension).is_text => {
            texts::value(key, scalar(space, dimension).width())
        }
        None => written(space, dimension, key, 0),
    }
}

/// `NAME in LOW..HIGH`, in plain numbers.
pub fn display(hyperbox: &Hyperbox, space: &Space) -> String {
    join(bounds(hyperbox, space).map(|bound| {
        let (dimension, notation) = (bound.dimension, space.notation(bound.dimension));
        let (name, scalar) = (name_of(space, dimension), scalar(space, dimension));
        let number = |end: Option<u64>, outward: i8| match end {
            None if notation.margin != 0 => if outward < 0 { "-inf" } else { "inf" }.into(),
            _ => {
                let (least, most) = scalar.keys().into_inner();
                let key = end.unwrap_or(if outward < 0 { least } else { most }).clamp(least, most);
                match notation.is_text {
                    true => format!("{key:#x}"),
                    false => decimal(scalar, key, notation.scale, outward),
                }
            }
        };
        let range = |low, high| format!("{name} in {}..{}", number(low, -1), number(high, 1));
        match ends(space, bound) {
            _ if bound.is_empty() => {
                let [zero, one] = match scalar.mantissa() {
                    0 => {
                        [0, 1].map(|step| Some(scalar.key(0.0) + step * (2 * notation.margin + 1)))
                    }
                    _ => [0.0, 1.0].map(|value| Some(scalar.key(value))),
                };
                format!("{} and {}", range(zero, zero), range(one, one))
            }
            (low @ Some(_), high @ Some(_)) if low > high => {
                format!("{} and {}", range(low, None), range(None, high))
            }
            (low, high) => range(low, high),
        }
    }))
}

/// With names, ids, units and texts.
pub fn describe(hyperbox: &Hyperbox, space: &Space) -> String {
    let mut left = Vec::from_iter(bounds(hyperbox, space));
    let mut tests = Vec::new();
    while let Some(&bound) = left.first() {
        let ids = space.ids().iter().filter(|id| id.parts.contains(&bound.dimension));
        match ids.into_iter().find_map(|id| Some((id, pattern(space, id, &left)?))) {
            Some((id, pattern)) => {
                tests.push(format!("{} = {pattern}", id.name));
                left.retain(|other| !id.parts.contains(&other.dimension));
            }
            None => tests.push(test(space, left.remove(0))),
        }
    }
    join(tests.into_iter())
}

/// `1:1:5` or `1:1:*`, if `bounds` fix two of its parts.
fn pattern(space: &Space, id: &Id, bounds: &[Bound]) -> Option<String> {
    let (mut parts, mut fixed) = (Vec::new(), 0);
    for &part in &id.parts {
        let Some(&bound) = bounds.iter().find(|bound| bound.dimension == part) else {
            parts.push("*".into());
            continue;
        };
        let (low, high) = keys(space, bound);
        let notation = space.notation(part);
        if low > high || bound.is_full() || notation.is_text || notation.scale != 1.0 {
            return None;
        }
        let [first, last] = [low, high].map(|key| describe_value(space, part, key));
        parts.push(if low == high { first } else { format!("{first}..{last}") });
        fixed += usize::from(low == high);
    }
    (fixed >= 2).then(|| parts.join(":"))
}

fn test(space: &Space, bound: Bound) -> String {
    let (dimension, (first, last)) = (bound.dimension, keys(space, bound));
    let (subject, width) = (name_of(space, dimension), scalar(space, dimension).width());
    let is_text = space.notation(dimension).is_text;
    let end = |key, outward| match (is_text, outward) {
        (true, -1) => texts::starting(key, width),
        (true, _) => texts::ending(key, width),
        (false, _) => written(space, dimension, key, outward),
    };
    let names = (last.wrapping_sub(first) < MAX_LISTED)
        .then(|| (first..=last).map(|key| name(space, dimension, key)).collect::<Option<Vec<_>>>());
    match (ends(space, bound), names.flatten().as_deref()) {
        _ if bound.is_empty() => format!("not has({subject})"),
        ((None, None), _) => format!("has({subject})"),
        (_, Some([name])) => format!("{subject} = {name}"),
        (_, Some(names @ [_, ..])) => format!("{subject} in ({})", names.join(", ")),
        _ if is_text && let Some(text) = texts::spanning(first, last, width) => {
            format!("{subject} = {text}")
        }
        _ if first == last && end(first, -1) == end(last, 1) => {
            format!("{subject} = {}", end(first, -1))
        }
        ((Some(_), None), _) => format!("{subject} >= {}", end(first, -1)),
        ((None, Some(_)), _) => format!("{subject} <= {}", end(last, 1)),
        _ if first > last => {
            format!("{subject} >= {} and {subject} <= {}", end(first, -1), end(last, 1))
        }
        _ => format!("{subject} in {}..{}", end(first, -1), end(last, 1)),
    }
}

/// The bounded sides, less the margin that reading will add. Those of a bound that is narrower
/// than its margins cross over, and must be written as two tests.
fn ends(space: &Space, Bound { dimension, low, high }: Bound) -> (Option<u64>, Option<u64>) {
    let margin = space.notation(dimension).margin;
    let low = (low != 0).then(|| low.saturating_add(margin));
    (low, (high != u64::MAX).then(|| high.saturating_sub(margin)))
}

/// The same, with the type's ends for unbounded sides.
fn keys(space: &Space, bound: Bound) -> (u64, u64) {
    let (least, most) = scalar(space, bound.dimension).keys().into_inner();
    let (low, high) = ends(space, bound);
    (low.unwrap_or(least).clamp(least, most), high.unwrap_or(most).clamp(least, most))
}

/// Every record passes a bound on a dimension that the space does not have.
fn bounds(hyperbox: &Hyperbox, space: &Space) -> impl Iterator<Item = Bound> {
    let known = |bound: &Bound| usize::from(bound.dimension) < space.dimensions().len();
    hyperbox.bounds().iter().copied().filter(known)
}

fn join(tests: impl Iterator<Item = String>) -> String {
    tests.reduce(|all, test| all + " and " + &test).unwrap_or_else(|| "all".into())
}

fn name_of(space: &Space, dimension: u8) -> &str {
    &space.dimensions()[usize::from(dimension)].name
}

fn name(space: &Space, dimension: u8, key: u64) -> Option<&str> {
    let named = space.notation(dimension).names.iter().find(|(_, known)| *known == key);
    named.map(|(name, _)| name.as_str())
}
