//! Recursive descent over a filter, which pushes each `not` down to the tests as it goes.

use std::ops::Range;

use map_3d::{Ellipsoid, geodetic2ecef};

use super::KEYWORDS;
use super::lexer::{Kind, Token};
use super::union::{Algebra, IfMissing};
use crate::scalar::Position;
use crate::{Bound, Diagnostic, DiagnosticExt, Filter, Hyperbox, Scalar, Space, SpaceExt, suggest};

type Result<T> = std::result::Result<T, Diagnostic>;

/// The units of length, and their metres.
pub const UNITS: [(&str, f64); 3] = [("m", 1.0), ("km", 1000.0), ("nmi", 1852.0)];

pub fn parse(text: &str, space: &Space, meaning: IfMissing) -> Result<Vec<Hyperbox>> {
    let mut parser = Parser {
        text,
        space,
        next: Token::at(text, 0),
        end: 0,
        depth: 0,
        algebra: Algebra::new(meaning),
    };
    if parser.next.kind == Kind::End {
        return Err(Diagnostic::at(text, 0..0, "the filter is empty; write `all` for everything"));
    }
    let boxes = parser.either(false)?;
    match parser.next.kind {
        Kind::End => Ok(boxes),
        _ => Err(parser.expected("`and` or `or`")),
    }
}

struct Parser<'a> {
    text: &'a str,
    space: &'a Space,
    next: Token<'a>,
    /// Where the last token that was taken ends.
    end: usize,
    depth: usize,
    algebra: Algebra,
}

impl<'a> Parser<'a> {
    fn either(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        self.chain("or", negated, |parser| {
            parser.chain("and", negated, |parser| parser.term(negated))
        })
    }

    fn chain(
        &mut self,
        word: &str,
        negated: bool,
        operand: impl Fn(&mut Self) -> Result<Vec<Hyperbox>>,
    ) -> Result<Vec<Hyperbox>> {
        let combine = if (word == "and") != negated { Algebra::and } else { Algebra::or };
        let mut boxes = operand(self)?;
        while self.next.is(word) {
            let operator = self.take();
            let more = operand(self)?;
            boxes = combine(&mut self.algebra, boxes, more)
                .map_err(|limit| self.error(operator.span(), limit.to_string()))?;
        }
        Ok(boxes)
    }

    fn term(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        if self.next.is("not") || self.next.is("(") {
            return self.nested(negated);
        }
        let (bounds, opposite) = match self.next {
            _ if self.accept("all") => (Vec::new(), false),
            token if token.is("near") => (self.near()?.to_vec(), false),
            token if token.kind == Kind::Word && !KEYWORDS.iter().any(|word| token.is(word)) => {
                self.comparison().map(|(bound, opposite)| (vec![bound], opposite))?
            }
            _ => return Err(self.expected("a test, such as `NAME = 1`")),
        };
        Ok(self.algebra.test(&bounds, negated != opposite))
    }

    fn nested(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let opening = self.take();
        self.depth += 1;
        if self.depth > Filter::MAX_DEPTH {
            return Err(self.error(
                opening.span(),
                format!("the filter nests more than {} deep", Filter::MAX_DEPTH),
            ));
        }
        let boxes = if opening.is("not") { self.term(!negated)? } else { self.either(negated)? };
        if opening.is("(") && !self.accept(")") {
            return Err(match self.next.kind {
                Kind::End => self.error(opening.span(), "this bracket is never closed"),
                _ => self.expected("`and`, `or` or `)`"),
            });
        }
        self.depth -= 1;
        Ok(boxes)
    }

    /// A bound, and whether the test is for its opposite.
    fn comparison(&mut self) -> Result<(Bound, bool)> {
        let (dimension, scalar) = self.dimension()?;
        let operator = self.next;
        if !["=", "!=", "<", "<=", ">", ">=", "in"].iter().any(|known| operator.is(known)) {
            return Err(self.expected("`=`, `!=`, `<`, `<=`, `>`, `>=` or `in`"));
        }
        self.take();
        let start = self.next.span().start;
        let first = self.number(scalar)?;
        let (low, high) = match operator.text {
            "<" => (i128::MIN, first.ceiling - 1),
            "<=" => (i128::MIN, first.floor),
            ">" => (first.floor + 1, i128::MAX),
            ">=" => (first.ceiling, i128::MAX),
            "=" | "!=" => (first.ceiling, first.floor),
            _ => {
                self.require("..")?;
                let last = self.number(scalar)?;
                if last < first {
                    return Err(self.error(
                        start..self.end,
                        "this range runs backwards; write the lower end first",
                    ));
                }
                (first.ceiling, last.floor)
            }
        };
        let bound = clamp(dimension, scalar, low, high);
        if bound.is_empty() && !operator.text.starts_with(['<', '>']) {
            let name = &self.space.dimensions()[usize::from(dimension)].name;
            let [least, most] = [0, u64::MAX].map(|key| scalar.literal(key));
            let message =
                format!("`{name}` is never this: its type is {scalar}, from {least} to {most}");
            return Err(self.error(start..self.end, message));
        }
        Ok((bound, operator.is("!=")))
    }

    fn dimension(&mut self) -> Result<(u8, Scalar)> {
        let word = self.take();
        let dimensions = self.space.dimensions();
        if let Some(number) = dimensions.iter().position(|dimension| word.is(&dimension.name)) {
            return Ok((number as u8, dimensions[number].scalar));
        }
        let names: Vec<_> = dimensions.iter().map(|dimension| dimension.name.as_str()).collect();
        let mut hint = suggest(word.text, names.iter().copied().chain(["all", "near", "not"]));
        if hint.is_empty() {
            hint = format!("; it has {}", names.join(", "));
        }
        Err(self.error(
            word.span(),
            format!("the space `{}` has no dimension `{:.40}`{hint}", self.space.name(), word.text),
        ))
    }

    /// `near(LATITUDE, LONGITUDE, RADIUS)`: the box around a sphere centred on the ellipsoid.
    fn near(&mut self) -> Result<[Bound; 3]> {
        let word = self.take();
        let Some(axes) = self.space.geocentric() else {
            let message = format!(
                "`near` needs `geocentric` dimensions, and the space `{}` has none",
                self.space.name()
            );
            return Err(self.error(word.span(), message));
        };
        self.require("(")?;
        let latitude = self.real("a latitude is from -90 to 90 degrees", -90.0..=90.0)?;
        self.require(",")?;
        let longitude = self.real("a longitude is from -180 to 180 degrees", -180.0..=180.0)?;
        self.require(",")?;
        let radius = self.real("a radius is finite and not negative", 0.0..=1e300)?;
        let unit = UNITS.iter().find(|(unit, _)| self.next.is(unit));
        let radius = radius * unit.ok_or_else(|| self.expected("a unit: `m`, `km` or `nmi`"))?.1;
        self.take();
        self.require(")")?;

        let centre: [f64; 3] =
            geodetic2ecef(latitude.to_radians(), longitude.to_radians(), 0.0, Ellipsoid::WGS84)
                .into();
        Ok(std::array::from_fn(|n| {
            let scalar = self.space.dimensions()[usize::from(axes[n])].scalar;
            // One key further out makes up for rounding.
            let [low, high] =
                [centre[n] - radius, centre[n] + radius].map(|side| i128::from(scalar.key(side)));
            clamp(axes[n], scalar, low - 1, high + 1)
        }))
    }

    fn real(&mut self, rule: &str, range: std::ops::RangeInclusive<f64>) -> Result<f64> {
        let span = self.next.span();
        let value = Scalar::F64.value(self.number(Scalar::F64)?.floor as u64);
        if range.contains(&value) { Ok(value) } else { Err(self.error(span, rule)) }
    }

    fn number(&mut self, scalar: Scalar) -> Result<Position> {
        let position =
            (self.next.kind == Kind::Number).then(|| scalar.position(self.next.text)).flatten();
        let position = position.ok_or_else(|| self.expected("a number"))?;
        self.take();
        Ok(position)
    }

    fn take(&mut self) -> Token<'a> {
        self.end = self.next.span().end;
        std::mem::replace(&mut self.next, Token::at(self.text, self.end))
    }

    fn accept(&mut self, text: &str) -> bool {
        self.next.is(text) && self.take().is(text)
    }

    fn require(&mut self, text: &str) -> Result<()> {
        if self.accept(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.next.text {
            "" => "but the filter ends".into(),
            "==" => "not `==`; write `=`".into(),
            "&&" | "&" => "not a symbol; write `and`".into(),
            "||" | "|" => "not a symbol; write `or`".into(),
            "!" => "not `!`; write `not`".into(),
            text if text.is_ascii() => format!("not `{:.40}`", text),
            text => format!("not `{:.40}`", text.escape_default().to_string()),
        };
        self.error(self.next.span(), format!("expected {what}, {found}"))
    }

    fn error(&self, span: Range<usize>, message: impl Into<String>) -> Diagnostic {
        Diagnostic::at(self.text, span, message)
    }
}

/// The keys of `scalar` in `low..=high`. A side that reaches the type's end becomes unbounded.
fn clamp(dimension: u8, scalar: Scalar, low: i128, high: i128) -> Bound {
    let (least, most) = scalar.keys().into_inner();
    if low > high || low > most.into() || high < least.into() {
        return Bound::empty(dimension);
    }
    let low = if low <= least.into() { 0 } else { low as u64 };
    Bound::new(dimension, low, if high >= most.into() { u64::MAX } else { high as u64 })
}
