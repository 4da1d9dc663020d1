//! Splitting a filter into tokens.

use std::ops::Range;

const SYMBOLS: [&str; 13] =
    ["..", "==", "!=", "<=", ">=", "&&", "||", "=", "<", ">", "(", ")", ","];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    Word,
    Number,
    /// An operator, a bracket, or a character that the language does not have.
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    start: usize,
}

impl<'a> Token<'a> {
    /// The first token of `filter` from byte `start` on.
    pub fn at(filter: &'a str, start: usize) -> Self {
        let mut rest = filter[start..].trim_start();
        while rest.starts_with('#') {
            rest = rest.trim_start_matches(|c| c != '\n' && c != '\r').trim_start();
        }
        let (kind, length) = match rest.chars().next() {
            None => (Kind::End, 0),
            Some(_) if let Some(length) = number(rest) => (Kind::Number, length),
            Some(c) if c.is_alphabetic() => (Kind::Word, word(rest)),
            Some(c) => {
                let symbol = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol));
                (Kind::Symbol, symbol.map_or(c.len_utf8(), |symbol| symbol.len()))
            }
        };
        let start =
            if kind == Kind::End { filter.trim_end().len() } else { filter.len() - rest.len() };
        Self { kind, text: &rest[..length], start }
    }

    pub fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    pub fn is(self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }
}

fn word(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

/// The length of the number that `text` starts with. A unit after it is a token of its own.
fn number(text: &str) -> Option<usize> {
    let sign = |at: usize| at + usize::from(text[at..].starts_with(['-', '+']));
    let digits = |at: usize| {
        let rest = text[at..].strip_prefix(|c: char| c.is_ascii_digit())?;
        Some(text.len() - rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_').len())
    };
    let fraction = |at: usize| text[at..].starts_with('.').then(|| digits(at + 1)).flatten();

    let start = sign(0);
    let name = &text[start..start + word(&text[start..])];
    if name.eq_ignore_ascii_case("inf") || name.starts_with("0x") || name.starts_with("0X") {
        return Some(start + name.len());
    }
    let whole = digits(start);
    let end = fraction(whole.unwrap_or(start)).or(whole)?;
    let exponent = text[end..].starts_with(['e', 'E']).then(|| digits(sign(end + 1))).flatten();
    Some(exponent.unwrap_or(end))
}
