//! Reading a value: a name, a text, or a number with its unit.

use std::ops::Range;

use super::cursor::Result;
use super::intervals::scalar;
use super::lexer::{Kind, MINUS, letters};
use super::numbers::position;
use super::parser::Parser;
use super::texts::Text;
use super::units::{self, Quantity};
use crate::scalar::Position;
use crate::{Diagnostic, Scalar, SpaceExt, suggest};

/// The most names that an error lists.
const MAX_LISTED: usize = 12;

pub struct Value {
    pub span: Range<usize>,
    pub position: Position,
    pub text: Option<Text>,
    /// Whether it is a number, other than 0, with no unit.
    pub is_bare: bool,
    /// Whether it has a unit that is not the dimension's own.
    pub is_converted: bool,
    is_infinite: bool,
}

impl Value {
    /// The first key of an interval that starts here.
    pub fn least(&self, covers: bool) -> i128 {
        self.position.ceiling + self.doubt(covers)
    }

    /// The last key of an interval that ends here.
    pub fn most(&self, covers: bool) -> i128 {
        self.position.floor - self.doubt(covers)
    }

    /// A record with the key of a text that was cut may lie on either side of the text.
    fn doubt(&self, covers: bool) -> i128 {
        (!covers && self.text.as_ref().is_some_and(Text::is_cut)).into()
    }

    pub fn is_finite(&self) -> bool {
        !self.is_infinite
    }
}

/// Which letters give an angle's sign.
#[derive(Clone, Copy)]
pub enum Angle {
    Latitude,
    Longitude,
}

impl Parser<'_> {
    pub fn value(&mut self, dimension: u8) -> Result<Value> {
        let (notation, token) = (self.space.notation(dimension), self.cursor.next);
        let exact = |span, low: u64, high: u64, text| Value {
            span,
            position: Position { ceiling: low.into(), floor: high.into() },
            text,
            is_bare: false,
            is_converted: false,
            is_infinite: false,
        };
        if notation.is_text && token.kind == Kind::Text {
            let text = Text::read(token.unquoted(), scalar(self.space, dimension).width())
                .map_err(|message| self.cursor.error(token.span(), message))?;
            let (low, high) = text.keys();
            return Ok(exact(self.cursor.take().span(), low, high, Some(text)));
        }
        // Decimal digits would more likely be a text without its quotes than a key.
        if notation.is_text && !token.text.starts_with("0x") {
            return Err(self.cursor.expected("a text in quotes, such as \"ALPHA1\""));
        }
        if notation.names.is_empty() || !matches!(token.kind, Kind::Word | Kind::Text) {
            return self.quantity(dimension);
        }
        let (typed, length) = match token.kind {
            Kind::Text => (token.unquoted(), token.text.len()),
            _ => (self.cursor.name(), self.cursor.name().len()),
        };
        let span = self.cursor.skip(length);
        match notation.names.iter().find(|(name, _)| letters(name).eq(letters(typed))) {
            Some(&(_, key)) => Ok(exact(span, key, key, None)),
            None => Err(self.unknown_name(dimension, typed, span)),
        }
    }

    fn unknown_name(&self, dimension: u8, typed: &str, span: Range<usize>) -> Diagnostic {
        let names = || self.space.notation(dimension).names.iter().map(|(name, _)| name.as_str());
        let mut hint = suggest(typed, names());
        if hint.is_empty() {
            let (mut listed, short) =
                (Vec::from_iter(names()), format!("{typed:.40}").to_lowercase());
            if listed.len() > MAX_LISTED {
                let likeness = |name: &str| strsim::jaro_winkler(&short, name);
                listed.sort_by(|a, b| likeness(b).total_cmp(&likeness(a)));
                hint = format!("; the nearest are {}", listed[..3].join(", "));
            } else {
                hint = format!("; write a number, or one of {}", listed.join(", "));
            }
        }
        let name = self.name_of(dimension);
        self.cursor.error(span, format!("`{name}` has no value named `{typed:.40}`{hint}"))
    }

    fn quantity(&mut self, dimension: u8) -> Result<Value> {
        let (start, notation) = (self.cursor.start(), self.space.notation(dimension));
        let (digits, factor) = match self.space.geodetic() {
            Some([lat, ..]) if lat == dimension => (self.angle(Angle::Latitude)?, None),
            Some([_, lon, _]) if lon == dimension => (self.angle(Angle::Longitude)?, None),
            _ => (
                self.number()?,
                self.unit(units::of(self.space, dimension), self.name_of(dimension))?,
            ),
        };
        let ratio = factor.unwrap_or(1.0) / notation.scale;
        let position = position(scalar(self.space, dimension), &digits, ratio);
        let mut position =
            position.ok_or_else(|| self.cursor.error_since(start, "expected a number"))?;
        if notation.margin != 0 {
            // The quantity lies between keys as often as on one, and the margin allows for that.
            position.ceiling = position.floor;
        }
        Ok(Value {
            span: start..self.cursor.end,
            position,
            text: None,
            is_bare: factor.is_none() && digits.parse() != Ok(0.0),
            is_converted: factor.is_some_and(|factor| factor != 1.0),
            is_infinite: digits.ends_with("inf"),
        })
    }

    /// In ASCII and lower case, without `_`.
    pub fn number(&mut self) -> Result<String> {
        if self.cursor.next.kind != Kind::Number {
            return Err(self.cursor.expected("a number"));
        }
        let plain = |c: char| if MINUS.contains(&c) { '-' } else { c.to_ascii_lowercase() };
        Ok(self.cursor.take().text.chars().filter(|c| *c != '_').map(plain).collect())
    }

    pub fn real(&self, digits: &str, start: usize) -> Result<f64> {
        let position = Scalar::F64.position(digits);
        let position =
            position.ok_or_else(|| self.cursor.error_since(start, "expected a number"))?;
        Ok(Scalar::F64.value(position.floor as u64))
    }

    /// How many of `own` the next word is, if it is a unit. `what` is being measured.
    pub fn unit(&mut self, own: Option<&str>, what: &str) -> Result<Option<f64>> {
        let (typed, next) = (units::label(self.cursor.rest()), self.cursor.next);
        let is_attached = self.cursor.start() == self.cursor.end;
        let factor = own.and_then(|own| units::factor(typed, own));
        let is_meant = is_attached || units::find(typed).is_some();
        if factor.is_none() && (typed.is_empty() || !is_meant || next.is("and") || next.is("or")) {
            return Ok(None);
        }
        let span = self.cursor.skip(typed.len());
        factor.map(Some).ok_or_else(|| self.cursor.error(span, units::advice(typed, own, what)))
    }

    /// Signed degrees, from `-122.5`, `122.5°W` or `122°30'0"W`.
    pub fn angle(&mut self, angle: Angle) -> Result<String> {
        let start = self.cursor.start();
        let mut digits = self.number()?;
        let typed = units::label(self.cursor.rest());
        let mark = typed.chars().next().filter(|c| matches!(c, '°' | 'º' | '˚'));
        if let Some(mark) = mark {
            self.cursor.skip(mark.len_utf8());
            digits = self.minutes_and_seconds(digits, start)?;
        }
        let (sides, others, what) = match angle {
            Angle::Latitude => (["N", "S"], ["E", "W"], "a latitude"),
            Angle::Longitude => (["E", "W"], ["N", "S"], "a longitude"),
        };
        let is_one_of =
            |letters: [&str; 2], parser: &Self| letters.iter().any(|it| parser.cursor.next.is(it));
        if mark.is_none() && !is_one_of(sides, self) && !is_one_of(others, self) {
            let factor = self.unit(Some(Quantity::Angle.base()), what)?.filter(|it| *it != 1.0);
            if let Some(factor) = factor {
                digits = (self.real(&digits, start)? * factor).to_string();
            }
        }
        if is_one_of(others, self) {
            let message = format!("this is {what}, which is {} or {}", sides[0], sides[1]);
            return Err(self.cursor.error(self.cursor.next.span(), message));
        }
        if is_one_of(sides, self) {
            let letter = self.cursor.take();
            if digits.starts_with(['-', '+']) {
                return Err(self.cursor.error_since(start, "write a sign or a letter, not both"));
            }
            digits.insert_str(0, if letter.is(sides[1]) { "-" } else { "" });
        }
        Ok(digits)
    }

    fn minutes_and_seconds(&mut self, mut digits: String, start: usize) -> Result<String> {
        for (marks, parts) in [(&["'", "′", "’"][..], 60.0), (&["\"", "″", "”", "''"][..], 3600.0)]
        {
            if self.cursor.next.kind != Kind::Number {
                break;
            }
            let (at, part) = (self.cursor.start(), self.number()?);
            let part = self.real(&part, at)?;
            let mark = marks.iter().find(|mark| self.cursor.rest().starts_with(**mark));
            let Some(mark) = mark.filter(|_| (0.0..60.0).contains(&part)) else {
                let message = "write minutes and seconds below 60, as in 36°30'15\"N";
                return Err(self.cursor.error_since(at, message));
            };
            self.cursor.skip(mark.len());
            let sign = if digits.starts_with('-') { "-" } else { "" };
            digits = format!("{sign}{}", self.real(&digits, start)?.abs() + part / parts);
        }
        Ok(digits)
    }
}
