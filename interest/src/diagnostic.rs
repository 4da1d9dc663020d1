//! Errors in text that a user wrote.

use std::fmt;
use std::ops::Range;

use crate::text::printable;

/// Characters shown on each side of the place of an error.
const CONTEXT: usize = 60;

/// serde's words, and ours.
const PLAIN_WORDS: [(&str, &str); 7] = [
    ("unknown field", "unknown key"),
    ("a nonzero usize", "a number above 0"),
    ("a nonzero u16", "a number from 1 to 65535"),
    ("expected u8", "expected a number from 0 to 255"),
    ("expected u16", "expected a number from 0 to 65535"),
    ("expected u32", "expected a number from 0 to 4294967295"),
    ("map, expected a sequence", "one table, expected a list of them; write `[[name]]`"),
];

/// What is wrong with a filter or a file, and where.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Diagnostic {
    message: String,
    origin: Option<String>,
    location: Option<Box<Location>>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
struct Location {
    line: usize,
    column: usize,
    before: String,
    marked: String,
    after: String,
}

impl Diagnostic {
    /// What is wrong, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// Making diagnostics. It is a trait so that `afsp` can export the type without these.
pub trait DiagnosticExt: Sized {
    /// An error of no particular place.
    fn new(message: impl Into<String>) -> Self;
    /// An error at the bytes `span` of `text`.
    fn at(text: &str, span: Range<usize>, message: impl Into<String>) -> Self;
    /// An error from reading `text` as TOML. For an unknown key or value it suggests the nearest.
    fn from_toml(text: &str, error: &toml::de::Error) -> Self;
    /// Names the file or option that the text came from, unless one is named already.
    fn within(self, origin: impl fmt::Display) -> Self;
    /// For text that holds secrets: it keeps the line and column, but does not show the line.
    fn without_excerpt(self) -> Self;
    /// Whether it names the file or option that the text came from.
    fn has_origin(&self) -> bool;
    /// Whether it has a line and column.
    fn has_place(&self) -> bool;
    /// For text that began at line `line` of its file.
    fn starting_at_line(self, line: usize) -> Self;
}

impl DiagnosticExt for Diagnostic {
    fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), origin: None, location: None }
    }

    fn at(text: &str, span: Range<usize>, message: impl Into<String>) -> Self {
        let (head, tail) = text.split_at(text.floor_char_boundary(span.start));
        let before = head.rsplit('\n').next().unwrap_or_default();
        let rest = tail.lines().next().unwrap_or_default();
        let (marked, after) = rest.split_at(rest.floor_char_boundary(span.len()));
        let column = before.chars().count();
        let location = Location {
            line: head.matches('\n').count() + 1,
            column: column + 1,
            before: excerpt(before, column.saturating_sub(CONTEXT)),
            marked: excerpt(marked, 0),
            after: excerpt(after, 0),
        };
        Self { location: Some(Box::new(location)), ..Self::new(message) }
    }

    fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        if let Some(lookalike) = error.span().and_then(|span| lookalike(text, span.start)) {
            return lookalike;
        }
        let plainer = |message: String, &(jargon, plain): &_| message.replace(jargon, plain);
        let mut message = PLAIN_WORDS.iter().fold(error.message().trim_end().to_owned(), plainer);
        if message.starts_with("unknown ") {
            // serde quotes the unknown name, then each name that it knows.
            let mut quoted = message.split('`').skip(1).step_by(2);
            let hint = quoted.next().map(|unknown| suggest(unknown, quoted)).unwrap_or_default();
            message += &hint;
        }
        match error.span() {
            Some(span) if span != (0..0) => Self::at(text, span, message),
            _ => Self::new(message),
        }
    }

    fn within(mut self, origin: impl fmt::Display) -> Self {
        self.origin.get_or_insert_with(|| printable(&origin.to_string()));
        self
    }

    fn without_excerpt(mut self) -> Self {
        let Some(location) = self.location.take() else { return self };
        let message =
            format!("line {}, column {}: {}", location.line, location.column, self.message);
        Self { message, ..self }
    }

    fn has_origin(&self) -> bool {
        self.origin.is_some()
    }

    fn has_place(&self) -> bool {
        self.location.is_some()
    }

    fn starting_at_line(mut self, line: usize) -> Self {
        if let Some(location) = &mut self.location {
            location.line += line.saturating_sub(1);
        }
        self
    }
}

/// Word processors and web pages put in characters that look like TOML's, and the parser's message
/// would then be about a line that looks right. This finds one on the line of the error at `at`.
fn lookalike(text: &str, at: usize) -> Option<Diagnostic> {
    toml::de::DeTable::parse(text).err()?;
    let start = text[..text.floor_char_boundary(at)].rfind('\n').map_or(0, |end| end + 1);
    let mut quote = None;
    for (offset, c) in text[start..].lines().next()?.char_indices() {
        let advice = match (c, quote) {
            ('"' | '\'', None) => {
                quote = Some(c);
                continue;
            }
            ('#', None) => break,
            ('‘'..='‟', None) => "is a curly quote; type a straight one",
            ('\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}', None) => "is invisible; delete it",
            (_, None) if c.is_whitespace() && !c.is_ascii() => "only looks like a space; type one",
            _ => {
                quote = quote.filter(|open| *open != c);
                continue;
            }
        };
        let (at, code) = (start + offset, u32::from(c));
        let message = format!("the character U+{code:04X} {advice}");
        return Some(Diagnostic::at(text, at..at + c.len_utf8(), message));
    }
    None
}

fn excerpt(text: &str, skip: usize) -> String {
    text.chars().skip(skip).take(CONTEXT).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = printable(&self.message);
        let Some(location) = &self.location else {
            return match &self.origin {
                Some(origin) => write!(f, "{origin}: {message}"),
                None => write!(f, "{message}"),
            };
        };
        let Location { line, column, before, marked, after } = &**location;
        if let Some(origin) = &self.origin {
            write!(f, "{origin}, ")?;
        }
        let indent = " ".repeat(before.chars().count());
        let carets = "^".repeat(marked.chars().count().max(1));
        write!(
            f,
            "line {line}, column {column}: {message}\n    {before}{marked}{after}\n    {indent}{carets}"
        )
    }
}

impl std::error::Error for Diagnostic {}

/// ``"; did you mean `NAME`?"`` for the one of `names` that `typed` is a likely slip for, or `""`.
pub fn suggest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let typed: String = typed.chars().take(CONTEXT).flat_map(char::to_lowercase).collect();
    let distance = |name: &str| match strsim::damerau_levenshtein(&typed, &name.to_lowercase()) {
        edits if typed.len() >= 3 && name.starts_with(&typed) => edits.min(2),
        edits => edits,
    };
    let nearest = names.into_iter().map(|name| (distance(name), name)).min_by_key(|pair| pair.0);
    // Something of what was typed must remain.
    let likely = typed.len().div_ceil(2).min(3).min(typed.len().saturating_sub(1));
    match nearest {
        Some((edits, name)) if edits <= likely => {
            format!("; did you mean `{name}`?")
        }
        _ => String::new(),
    }
}
