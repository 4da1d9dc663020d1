//! Recursive descent over a filter, which pushes each `not` down to the tests as it goes.

use std::ops::Range;
use std::path::Path;

use super::cursor::{Cursor, Result};
use super::lexer::{Kind, letters};
use super::union::{Algebra, IfMissing};
use super::warnings::Notes;
use super::{KEYWORDS, Parsed};
use crate::{Diagnostic, Filter, Hyperbox, Id, Space, SpaceExt, suggest};

/// Only `near` is a keyword. The others may name dimensions, and are functions only before `(`.
const FUNCTIONS: [&str; 4] = ["near", "circle", "inside", "has"];
const OPERATORS: [&str; 7] = ["=", "!=", "<", "<=", ">", ">=", "in"];

pub struct Parser<'a> {
    pub cursor: Cursor<'a>,
    pub space: &'a Space,
    /// Relative paths start here.
    pub folder: &'a Path,
    pub algebra: Algebra<'a>,
    pub notes: Notes,
    depth: usize,
}

/// What a test is about.
pub enum Subject<'a> {
    Dimension(u8),
    Id(&'a Id),
}

impl Subject<'_> {
    pub fn dimensions(&self) -> &[u8] {
        match self {
            Self::Dimension(number) => std::slice::from_ref(number),
            Self::Id(id) => &id.parts,
        }
    }
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, space: &'a Space, folder: &'a Path, meaning: IfMissing) -> Self {
        let (cursor, algebra) = (Cursor::new(text), Algebra::new(space, meaning));
        Self { cursor, space, folder, algebra, notes: Notes::default(), depth: 0 }
    }

    pub fn filter(&mut self) -> Result<Vec<Hyperbox>> {
        if self.cursor.next.kind == Kind::End {
            return Err(self.cursor.error(0..0, "the filter is empty; write `all` for everything"));
        }
        let boxes = self.either(false)?;
        match self.cursor.next.kind {
            Kind::End => Ok(boxes),
            _ => Err(self.cursor.expected("`and` or `or`")),
        }
    }

    pub fn parsed<T>(self, filter: T) -> Parsed<T> {
        let Notes { warnings, reads_files, .. } = self.notes;
        let warnings = warnings.into_iter().map(|(span, message)| self.cursor.error(span, message));
        Parsed { filter, warnings: warnings.collect(), reads_files }
    }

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
        while self.cursor.next.is(word) {
            let operator = self.cursor.take();
            let more = operand(self)?;
            boxes = combine(&mut self.algebra, boxes, more)
                .map_err(|limit| self.cursor.error(operator.span(), limit))?;
        }
        Ok(boxes)
    }

    fn term(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let token = self.cursor.next;
        let calls = |name| token.is(name) && self.cursor.after(token.text.len()).is("(");
        let boxes = match token {
            _ if token.is("not") || token.is("(") => return self.nested(negated),
            _ if token.is("near") => self.near(negated)?,
            _ if calls("circle") => self.circle(negated)?,
            _ if calls("inside") => self.inside(negated)?,
            _ if calls("has") => self.has(negated)?,
            _ if self.cursor.accept("all") => self.algebra.all_of(&[], negated),
            _ if token.kind == Kind::Word && !KEYWORDS.iter().any(|word| token.is(word)) => {
                let (subject, span) = self.subject()?;
                self.notes.tested(subject.dimensions(), span);
                match subject {
                    Subject::Dimension(dimension) => self.comparison(dimension, negated)?,
                    Subject::Id(id) => self.id_test(id, negated)?,
                }
            }
            _ => return Err(self.cursor.expected("a test, such as `NAME = 1`")),
        };
        // One long list is held to the same limit as a chain of `or`.
        let boxes = self.algebra.or(boxes, Vec::new());
        boxes.map_err(|limit| self.cursor.error_since(token.span().start, limit))
    }

    fn nested(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let opening = self.cursor.take();
        self.depth += 1;
        if self.depth > Filter::MAX_DEPTH {
            let message = format!("the filter nests more than {} deep", Filter::MAX_DEPTH);
            return Err(self.cursor.error(opening.span(), message));
        }
        let boxes = if opening.is("not") { self.term(!negated)? } else { self.either(negated)? };
        if opening.is("(") {
            self.close(opening.span(), "`and`, `or` or `)`")?;
        }
        self.depth -= 1;
        Ok(boxes)
    }

    fn close(&mut self, opening: Range<usize>, expected: &str) -> Result<()> {
        let kind = self.cursor.next.kind;
        match kind {
            _ if self.cursor.accept(")") => Ok(()),
            Kind::End => Err(self.cursor.error(opening, "this bracket is never closed")),
            _ => Err(self.cursor.expected(expected)),
        }
    }

    /// `not in` comes back as `in`, and `!=` as `=`, with `true` for the opposite.
    pub fn operator(&mut self) -> Result<(&'static str, bool)> {
        if self.cursor.accept("not") {
            return self.cursor.require("in").map(|()| ("in", true));
        }
        match OPERATORS.into_iter().find(|known| self.cursor.accept(known)) {
            Some("!=") => Ok(("=", true)),
            Some(operator) => Ok((operator, false)),
            None => Err(self.cursor.expected("`=`, `!=`, `<`, `<=`, `>`, `>=` or `in`")),
        }
    }

    /// What follows `in`: one item, or several in brackets.
    pub fn list<T>(&mut self, item: impl Fn(&mut Self, bool) -> Result<T>) -> Result<Vec<T>> {
        let opening = self.cursor.next;
        if !self.cursor.accept("(") {
            return Ok(vec![item(self, false)?]);
        }
        let mut items = vec![item(self, true)?];
        while self.cursor.accept(",") && !self.cursor.next.is(")") {
            items.push(item(self, true)?);
        }
        self.close(opening.span(), "`,` or `)`").map(|()| items)
    }

    pub fn subject(&mut self) -> Result<(Subject<'a>, Range<usize>)> {
        let (typed, space) = (self.cursor.name(), self.space);
        let dimensions = space.dimensions().iter().map(|it| it.name.as_str());
        let names = dimensions.chain(space.ids().iter().map(|it| it.name.as_str()));
        // A space may have both `a_b` and `ab`.
        let exact = names.clone().position(|name| name.eq_ignore_ascii_case(typed));
        let place = exact.or_else(|| names.clone().position(|it| letters(it).eq(letters(typed))));
        let span = self.cursor.skip(typed.len());
        let place = place.ok_or_else(|| self.unknown(typed, span.clone(), names.collect()))?;
        Ok(match place.checked_sub(space.dimensions().len()) {
            Some(number) => (Subject::Id(&space.ids()[number]), span),
            None => (Subject::Dimension(place as u8), span),
        })
    }

    /// What follows an unknown word tells what kind of word was meant.
    fn unknown(&self, typed: &str, span: Range<usize>, names: Vec<&str>) -> Diagnostic {
        let next = self.cursor.next;
        if next.is("(") {
            let hint = Some(suggest(typed, FUNCTIONS.into_iter().chain(["not"])));
            let hint = hint.filter(|hint| !hint.is_empty());
            let hint = hint.unwrap_or_else(|| format!("; there are {}", FUNCTIONS.join(", ")));
            return self.cursor.error(span, format!("there is no function `{typed:.40}`{hint}"));
        }
        let is_compared = ["not", ")"].iter().chain(&OPERATORS).any(|word| next.is(word));
        let keywords = ["all", "not"].into_iter().filter(|_| !is_compared);
        let lower = typed.to_ascii_lowercase();
        let is_geodetic = ["lat", "lon", "alt"].iter().any(|start| lower.starts_with(start));
        let longer = names.iter().find(|name| name.len() >= 3 && lower.starts_with(**name));
        let hint = match suggest(typed, names.iter().copied().chain(keywords)) {
            _ if is_geodetic && self.space.geocentric().is_some() && self.space.geodetic().is_none() => {
                "; use `near`, or declare dimensions of the types `latitude`, `longitude` and `altitude`"
                    .into()
            }
            // `latitude` is one slip from `altitude`, but means `lat`.
            hint if !(hint.is_empty() || is_geodetic && longer.is_some()) => hint,
            _ if let Some(name) = longer => format!("; did you mean `{name}`?"),
            _ => format!("; it has {}", names.join(", ")),
        };
        let space = self.space.name();
        self.cursor.error(span, format!("the space `{space}` has no dimension `{typed:.40}`{hint}"))
    }

    pub fn name_of(&self, dimension: u8) -> &'a str {
        &self.space.dimensions()[usize::from(dimension)].name
    }
}
