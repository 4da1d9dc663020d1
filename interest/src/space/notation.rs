//! How the values of a space are written: names, units, texts and ids.

use router_common::geodetic::{ALTITUDE_ERROR, ANGLE_ERROR, DEGREES, METRES};
use toml::Spanned;

use super::declared::{Declared, MAX_NAME, Result, check_name, fault, text_width};
use super::file::{Declaration, SpaceFile};
use crate::Scalar;

const MAX_PARTS: usize = 4;

/// How a dimension's values are written.
#[derive(Clone, Debug, PartialEq)]
pub struct Notation {
    /// Each name with its key, in the order of the file. A key is printed by its first name.
    pub names: Vec<(String, u64)>,
    /// The unit of a value.
    pub unit: Option<String>,
    /// A value is the stored number times this.
    pub scale: f64,
    /// Whether the key is bytes of text, the first of them the most significant.
    pub is_text: bool,
    /// The most keys by which a derived value is wrong.
    pub margin: u64,
}

/// Several dimensions that are written as one, as in `1:1:5`.
#[derive(Clone, Debug, PartialEq)]
pub struct Id {
    /// Its name in filters.
    pub name: String,
    /// Its dimensions.
    pub parts: Vec<u8>,
}

pub fn compile(file: &SpaceFile, declared: &Declared) -> Result<Vec<Notation>> {
    let mut all = declared.declarations.iter().map(|it| of(it)).collect::<Result<Vec<_>>>()?;
    for (dimension, names) in &file.names {
        let number = usize::from(declared.number(dimension)?);
        let (notation, (scalar, _)) = (&mut all[number], declared.types[number]);
        if notation.is_text || notation.margin != 0 || scalar.mantissa() != 0 {
            return fault(dimension, "only an integer's values can have names");
        }
        let mut names = Vec::from_iter(names);
        names.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in names {
            check_name(name, "a value")?;
            let letters = |name: &str| name.replace('_', "");
            if notation.names.iter().any(|(other, _)| letters(other) == letters(name.get_ref())) {
                return fault(name, format!("`{dimension}` already has a name with these letters"));
            }
            notation.names.push((name.to_string(), key(scalar, value, &format!("`{dimension}`"))?));
        }
    }
    Ok(all)
}

/// The key of a number in the file, which is a value of `what`.
pub fn key(scalar: Scalar, value: &Spanned<i64>, what: &str) -> Result<u64> {
    let key = scalar.position(&value.to_string()).and_then(|it| u64::try_from(it.floor).ok());
    match key.filter(|key| scalar.keys().contains(key)) {
        Some(key) => Ok(key),
        None => fault(value, format!("{what} is a {scalar}, which cannot be {value}")),
    }
}

fn of(place: &Spanned<Declaration>) -> Result<Notation> {
    let table = &place.get_ref().0;
    let is_text = text_width(&table.r#type).is_some();
    let (unit, scale, margin) = match table.r#type.as_str() {
        "latitude" | "longitude" => (Some("deg".into()), DEGREES, ANGLE_ERROR),
        "altitude" => (Some("m".into()), METRES, ALTITUDE_ERROR),
        _ => (table.unit.clone(), table.scale.unwrap_or(1.0), 0),
    };
    let is_word = |unit: &String| {
        (1..=MAX_NAME).contains(&unit.len())
            && unit.starts_with(char::is_alphabetic)
            && unit.chars().all(|c| c.is_alphanumeric() || c == '/')
    };
    if (is_text || margin != 0) && (table.unit.is_some() || table.scale.is_some()) {
        fault(place, format!("the type `{}` takes no `unit` or `scale`", table.r#type))
    } else if !(1e-30..=1e30).contains(&scale) {
        fault(place, "a `scale` is more than 0: from 1e-30 to 1e30")
    } else if !unit.iter().all(is_word) {
        fault(place, "a `unit` is a word, such as \"m\", \"Hz\" or \"m/s\"")
    } else {
        Ok(Notation { names: Vec::new(), unit, scale, is_text, margin })
    }
}

pub fn ids(file: &SpaceFile, declared: &Declared) -> Result<Vec<Id>> {
    let mut ids = Vec::new();
    for (name, parts) in &file.ids {
        check_name(name, "an id")?;
        if declared.names.contains(&name) {
            return fault(name, format!("`{name}` is already a dimension"));
        }
        let id =
            Id { name: name.to_string(), parts: declared.list(parts, name.get_ref(), MAX_PARTS)? };
        let is_integer = |part: &u8| {
            let (scalar, field) = declared.types[usize::from(*part)];
            field.exists() && scalar.mantissa() == 0
        };
        if !id.parts.iter().all(is_integer) {
            return fault(parts, "the parts of an id are integer fields");
        }
        ids.push(id);
    }
    ids.sort_by_key(|id| id.parts[0]);
    Ok(ids)
}
