//! The units that convert into each other.

use crate::{Space, SpaceExt, suggest};

/// The units of length, and their metres.
const UNITS: [(&str, f64); 9] = [
    ("m", 1.0),
    ("km", 1000.0),
    ("ft", 0.3048),
    ("nmi", 1852.0),
    ("nm", 1852.0),
    ("mi", 1609.344),
    ("yd", 0.9144),
    ("cm", 0.01),
    ("mm", 0.001),
];

/// A length with its unit, such as `20km`.
pub fn metres(text: &str) -> Option<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    Some(number.trim().parse::<f64>().ok()? * factor(&text[number.len()..], "m")?)
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Quantity {
    Length,
    Frequency,
    Angle,
    Speed,
    Time,
}

impl Quantity {
    const ALL: [Self; 5] = [Self::Length, Self::Frequency, Self::Angle, Self::Speed, Self::Time];

    /// Each in terms of the first. No two differ only in case.
    pub fn units(self) -> &'static [(&'static str, f64)] {
        const KNOT: f64 = 1852.0 / 3600.0;
        match self {
            Self::Length => &UNITS,
            Self::Frequency => &[("Hz", 1.0), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)],
            Self::Angle => &[("deg", 1.0), ("°", 1.0), ("rad", 180.0 / std::f64::consts::PI)],
            Self::Speed => &[
                ("m/s", 1.0),
                ("km/h", 1.0 / 3.6),
                ("kt", KNOT),
                ("kn", KNOT),
                ("kts", KNOT),
                ("mph", 0.44704),
                ("ft/s", 0.3048),
                ("ft/min", 0.00508),
            ],
            Self::Time => &[
                ("s", 1.0),
                ("ms", 1e-3),
                ("us", 1e-6),
                ("µs", 1e-6),
                ("ns", 1e-9),
                ("min", 60.0),
                ("h", 3600.0),
            ],
        }
    }

    pub fn base(self) -> &'static str {
        self.units()[0].0
    }
}

/// The unit of a dimension. Earth-centred ones are in metres, whether or not the space says so.
pub fn of(space: &Space, dimension: u8) -> Option<&str> {
    let is_axis = || space.geocentric().is_some_and(|axes| axes.contains(&dimension));
    space.notation(dimension).unit.as_deref().or_else(|| is_axis().then_some("m"))
}

/// What may be a unit at the start of `text`.
pub fn label(text: &str) -> &str {
    let is_letter = |c: char| c.is_alphabetic() || matches!(c, '°' | '˚');
    let end = text.find(|c: char| !is_letter(c) && !c.is_numeric() && c != '/');
    if text.starts_with(is_letter) { &text[..end.unwrap_or(text.len())] } else { "" }
}

/// What a unit measures, and its size.
pub fn find(label: &str) -> Option<(Quantity, f64)> {
    Quantity::ALL.into_iter().find_map(|quantity| {
        let unit = quantity.units().iter().find(|(name, _)| name.eq_ignore_ascii_case(label))?;
        Some((quantity, unit.1))
    })
}

/// How many of `own` one `typed` is.
pub fn factor(typed: &str, own: &str) -> Option<f64> {
    match (find(typed), find(own)) {
        _ if typed.eq_ignore_ascii_case(own) => Some(1.0),
        (Some(typed), Some(own)) if typed.0 == own.0 => Some(typed.1 / own.1),
        _ => None,
    }
}

/// Why `typed` is no unit of `what`.
pub fn advice(typed: &str, own: Option<&str>, what: &str) -> String {
    let what = if what.contains(' ') { what.into() } else { format!("`{what}`") };
    let Some(own) = own else { return format!("{what} has no unit; write the number alone") };
    let names = match find(own) {
        Some((quantity, _)) => quantity.units().iter().map(|(name, _)| *name).collect(),
        None => vec![own],
    };
    let spelt_out = [("feet", "ft"), ("foot", "ft"), ("met", "m"), ("kilom", "km"), ("knot", "kt")];
    let lower = typed.to_lowercase();
    let short =
        spelt_out.iter().find(|(start, name)| lower.starts_with(start) && names.contains(name));
    let hint = match suggest(short.map_or(typed, |(_, name)| name), names.iter().copied()) {
        hint if hint.is_empty() || find(typed).is_some() => format!("; use {}", names.join(", ")),
        hint => hint,
    };
    format!("`{typed:.20}` is no unit of {what}{hint}")
}
