//! A record from `NAME=VALUE` arguments.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use interest::text::printable;
use interest::{Dimension, Filter, Space, SpaceExt, suggest};
use map_3d::{Ellipsoid, geodetic2ecef};

use crate::records::DecodedRecord;

/// What may stand for earth-centred dimensions, with the limit of its size and its unit.
const GEODETIC: [(&str, f64, &str); 3] =
    [("lat", 90.0, "degrees"), ("lon", 180.0, "degrees"), ("alt", 1e9, "metres")];

/// The record lacks each dimension that is not named.
pub fn record(space: &Space, arguments: &[String]) -> Result<DecodedRecord> {
    let (mut keys, mut coordinates) = (vec![None; space.dimensions().len()], BTreeMap::new());
    for argument in arguments {
        parse_argument(space, argument, &mut keys, &mut coordinates)
            .with_context(|| format!("`{:.60}`", printable(argument)))?;
    }
    if let Some(axes) = space.geocentric().filter(|_| !coordinates.is_empty()) {
        let (lat, lon) = coordinates
            .get("lat")
            .zip(coordinates.get("lon"))
            .context("give both `lat` and `lon`")?;
        let alt = coordinates.get("alt").copied().unwrap_or(0.0);
        let position: [f64; 3] =
            geodetic2ecef(lat.to_radians(), lon.to_radians(), alt, Ellipsoid::WGS84).into();
        for (axis, metres) in axes.map(usize::from).into_iter().zip(position) {
            let Dimension { name, scalar, .. } = &space.dimensions()[axis];
            let before = keys[axis].replace(scalar.key(metres));
            ensure!(before.is_none(), "give either `{name}` or `lat` and `lon`");
        }
    }
    space.derive(&mut keys);
    Ok(DecodedRecord::new(space, keys))
}

fn parse_argument(
    space: &Space,
    argument: &str,
    keys: &mut [Option<u64>],
    coordinates: &mut BTreeMap<&str, f64>,
) -> Result<()> {
    let (name, value) = argument
        .split_once('=')
        .context("write NAME=VALUE, such as force=1, or name a file with --capture")?;
    let (name, value) = (name.trim(), value.trim());
    let names = space.dimensions().iter().map(|dimension| dimension.name.as_str());
    let geodetic = GEODETIC.iter().filter(|_| space.geocentric().is_some());

    let number = names.clone().position(|known| known == name);
    // A derived dimension follows from the position, so it gives that.
    let derived =
        space.geodetic().and_then(|all| all.iter().position(|&it| number == Some(it.into())));
    let coordinate = match number {
        Some(_) => derived.map(|n| &GEODETIC[n]),
        None => geodetic.clone().find(|(known, ..)| *known == name),
    };

    let is_new = if let Some(number) = number.filter(|_| coordinate.is_none()) {
        let scalar = space.dimensions()[number].scalar;
        let key = key(space, number, value).with_context(|| format!("this is no {scalar}"))?;
        keys[number].replace(key).is_none()
    } else if let Some(id) = space.ids().iter().find(|id| id.name == name) {
        let parts = Vec::from_iter(value.split(':'));
        ensure!(
            parts.len() == id.parts.len(),
            "write {} numbers, with `:` between",
            id.parts.len()
        );
        let mut is_new = true;
        for (number, part) in id.parts.iter().map(|&it| usize::from(it)).zip(parts) {
            let scalar = space.dimensions()[number].scalar;
            let key =
                key(space, number, part).with_context(|| format!("each part is a {scalar}"))?;
            is_new &= keys[number].replace(key).is_none();
        }
        is_new
    } else if let Some(&(name, limit, unit)) = coordinate {
        let value = value.parse().ok().filter(|value: &f64| value.abs() <= limit);
        let value = value.with_context(|| format!("write -{limit} to {limit}, in {unit}"))?;
        coordinates.insert(name, value).is_none()
    } else {
        let names = names.chain(space.ids().iter().map(|id| id.name.as_str()));
        let hint = suggest(name, names.chain(geodetic.map(|(name, ..)| *name)));
        bail!("the space `{}` has no such dimension{hint}", space.name());
    };
    ensure!(is_new, "`{name}` has a value already");
    Ok(())
}

/// The filter language reads the number, so that it means what it does in a filter.
fn key(space: &Space, number: usize, value: &str) -> Option<u64> {
    let Dimension { name, scalar, .. } = &space.dimensions()[number];
    if space.notation(number as u8).is_text {
        let bytes = value.trim_matches('"').bytes().chain(std::iter::repeat(0));
        return Some(
            bytes.take(scalar.width().into()).fold(0, |key, byte| key << 8 | u64::from(byte)),
        );
    }
    value.chars().all(|c| c.is_ascii_alphanumeric() || "+-._".contains(c)).then_some(())?;
    let filter = Filter::parse(&format!("{name} = {value}"), space).ok()?;
    let [hyperbox] = filter.boxes() else { return None };
    let (bound, keys) = (hyperbox.bound(number as u8), scalar.keys());
    let key = bound.low.max(*keys.start());
    (key == bound.high.min(*keys.end())).then_some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(arguments: &str) -> Result<Vec<Option<u64>>, String> {
        let arguments: Vec<_> = arguments.split(';').map(String::from).collect();
        let record = record(&Space::load("dis").unwrap(), &arguments);
        record.map(|record| record.keys).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn values_are_exact_to_the_ends_of_their_types() {
        let keys = read("exercise=0;pdu = 0xff;frequency=18446744073709551614").unwrap();
        assert_eq!(
            [keys[0], keys[1], keys[2], keys[11]],
            [Some(0), Some(255), None, Some(u64::MAX - 1)]
        );
        assert_eq!(read("lat=0;lon=0;alt=63"), read("x=6378200;y=0;z=0"));
        assert_eq!(read("lat=0;lon=0;altitude=63"), read("x=6378200;y=0;z=0"));
        assert_eq!(read("id=1:2:3"), read("site=1;application=2;entity=3"));
    }

    #[test]
    fn a_mistake_is_named() {
        for (arguments, complaint) in [
            ("force=256", "`force=256`: this is no u8"),
            ("force=1.5", "`force=1.5`: this is no u8"),
            ("force=1 or pdu=2", "this is no u8"),
            ("x=", "`x=`: this is no f64"),
            ("forse=1", "has no such dimension; did you mean `force`?"),
            ("force=1;force=2", "`force=2`: `force` has a value already"),
            ("lat=91;lon=0", "`lat=91`: write -90 to 90, in degrees"),
            ("lat=nan;lon=0", "write -90 to 90, in degrees"),
            ("lat=1", "give both `lat` and `lon`"),
            ("lat=1;lon=2;y=3", "give either `y` or `lat` and `lon`"),
            (
                "a\n.pcap",
                "`a\\n.pcap`: write NAME=VALUE, such as force=1, or name a file with --capture",
            ),
        ] {
            let error = read(arguments).unwrap_err();
            assert!(error.ends_with(complaint), "{error}");
        }
    }
}
