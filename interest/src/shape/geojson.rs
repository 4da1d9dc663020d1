//! The areas of a GeoJSON file (RFC 7946, and the 2008 form with `crs`).

use serde::Deserialize;
use serde_json::{Deserializer, Value};

use super::file::{Corners, Drawing, error_at};
use super::readings::Format;
use crate::{Diagnostic, DiagnosticExt, suggest};

const TYPES: [&str; 9] = [
    "FeatureCollection",
    "Feature",
    "GeometryCollection",
    "Polygon",
    "MultiPolygon",
    "LineString",
    "MultiLineString",
    "Point",
    "MultiPoint",
];

/// The last part of the names of longitude and latitude on WGS 84, and on the datums that are
/// meant to coincide with it: NAD83 and ETRS89.
const DEGREES: [&str; 7] = ["CRS84", "CRS84H", "4326", "4979", "CRS83", "4269", "4258"];

/// Some tools write one feature a line, so the text may hold several values.
pub fn read(text: &str, drawing: &mut Drawing) -> Result<(), Diagnostic> {
    for value in Deserializer::from_str(text).into_iter::<Value>() {
        let value = value.map_err(|error| {
            let message = error.to_string();
            let message = message.split(" at line ").next().unwrap_or_default();
            error_at(text, error.line(), error.column(), format!("this is not JSON: {message}"))
        })?;
        add(&value, "", drawing)?;
    }
    Ok(())
}

/// `place` is the way to `value` from the top, such as `.features[2].geometry`.
fn add(value: &Value, place: &str, drawing: &mut Drawing) -> Result<(), Diagnostic> {
    let fault = |message: String| match place.trim_start_matches('.') {
        "" => Diagnostic::new(message),
        place => Diagnostic::new(format!("in {place}: {message}")),
    };
    match value {
        Value::Null => return Ok(()),
        Value::Array(list) => {
            let mut items = list.iter().enumerate();
            return items.try_for_each(|(n, item)| add(item, &format!("{place}[{n}]"), drawing));
        }
        _ => check_crs(&value["crs"]).map_err(fault)?,
    }
    let member = match kind(value).map_err(fault)? {
        "FeatureCollection" => "features",
        "Feature" => "geometry",
        "GeometryCollection" => "geometries",
        kind => return add_geometry(kind, &value["coordinates"], drawing).map_err(fault),
    };
    let inner = value.get(member).ok_or_else(|| fault(format!("`{member}` is missing")))?;
    add(inner, &format!("{place}.{member}"), drawing)
}

fn kind(value: &Value) -> Result<&'static str, String> {
    let written = value["type"].as_str().ok_or("this is not GeoJSON: it has no `type`")?;
    TYPES.into_iter().find(|kind| kind.eq_ignore_ascii_case(written)).ok_or_else(|| {
        let hint = match written {
            "Topology" => "; convert TopoJSON to GeoJSON".into(),
            _ => suggest(written, TYPES),
        };
        format!("GeoJSON has no type `{written:.40}`{hint}")
    })
}

fn check_crs(crs: &Value) -> Result<(), String> {
    let properties = &crs["properties"];
    let name =
        match ["name", "code", "href"].iter().find_map(|key| properties.get(key)).unwrap_or(crs) {
            Value::Null => return Ok(()),
            Value::String(name) => name.clone(),
            other => other.to_string(),
        };
    let code = name.rsplit([':', '/']).next().unwrap_or_default().to_ascii_uppercase();
    match DEGREES.contains(&code.as_str()) {
        true => Ok(()),
        false => Err(format!(
            "its `crs` is {name:.60}; export the file in WGS 84 longitude and latitude (EPSG:4326)"
        )),
    }
}

/// A longitude, a latitude, and whatever follows them.
#[derive(Deserialize)]
#[serde(try_from = "Vec<Option<f64>>")]
struct Position([f64; 2]);

impl TryFrom<Vec<Option<f64>>> for Position {
    type Error = &'static str;

    fn try_from(numbers: Vec<Option<f64>>) -> Result<Self, Self::Error> {
        match numbers[..] {
            [Some(lon), Some(lat), ..] => Ok(Self([lon, lat])),
            _ => Err("a position has two numbers"),
        }
    }
}

fn add_geometry(kind: &str, coordinates: &Value, drawing: &mut Drawing) -> Result<(), String> {
    let misshapen = || {
        let depth =
            2 + usize::from(kind.ends_with("Polygon")) + usize::from(kind.starts_with("Multi"));
        let (open, close) = ("[".repeat(depth), "]".repeat(depth - 1));
        format!("the `coordinates` of a {kind} are written {open}LONGITUDE, LATITUDE], ...{close}")
    };
    let line = |value: &Value| -> Result<Corners, String> {
        let positions = Vec::<Position>::deserialize(value).map_err(|_| misshapen())?;
        Ok(positions.into_iter().map(|position| position.0).collect())
    };
    let parts = match kind.starts_with("Multi") {
        true => coordinates.as_array().ok_or_else(misshapen)?,
        false => std::slice::from_ref(coordinates),
    };
    for part in parts {
        if kind.ends_with("Polygon") {
            let rings = part.as_array().ok_or_else(misshapen)?.iter().map(line);
            drawing.add_polygon(&rings.collect::<Result<Vec<_>, _>>()?, Format::GeoJson)?;
        } else if kind.ends_with("LineString") {
            drawing.add_line(line(part)?, Format::GeoJson)?;
        } else {
            drawing.without_area += 1;
        }
    }
    Ok(())
}
