//! Splitting a filter into tokens.

use std::ops::Range;

const PAIRS: [&str; 7] = ["..", "==", "!=", "<=", ">=", "&&", "||"];

/// Other ways to write a word or symbol: a programmer's, and what a word processor makes of it.
const SPELLINGS: [(&str, &str); 8] = [
    ("==", "="),
    ("&&", "and"),
    ("||", "or"),
    ("!", "not"),
    ("≠", "!="),
    ("≤", "<="),
    ("≥", ">="),
    ("…", ".."),
];

/// The hyphen, and the minus signs and dashes that are pasted for it.
pub const MINUS: [char; 9] = [
    '-', '\u{2010}', '\u{2011}', '\u{2012}', '\u{2013}', '\u{2014}', '\u{2212}', '\u{fe63}',
    '\u{ff0d}',
];

/// Any of a set closes a text that any of it opened: editors curl quotes either way.
const QUOTES: [&[char]; 2] = [&['"', '“', '”', '„'], &['\'', '‘', '’', '‚']];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    Word,
    Number,
    /// With its quotes.
    Text,
    /// A quote that nothing on its line closes.
    OpenQuote,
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
        let mut rest = filter[start..].trim_start_matches(is_blank);
        while rest.starts_with('#') {
            rest = rest.trim_start_matches(|c| c != '\n' && c != '\r').trim_start_matches(is_blank);
        }
        let (kind, length) = match rest.chars().next() {
            None => (Kind::End, 0),
            Some(_) if let Some(length) = number(rest) => (Kind::Number, length),
            Some(c) if c.is_alphabetic() => (Kind::Word, word(rest)),
            Some(c) if let Some(quotes) = QUOTES.iter().find(|set| set.contains(&c)) => {
                quoted(rest, quotes).map_or((Kind::OpenQuote, c.len_utf8()), |it| (Kind::Text, it))
            }
            Some(c) => {
                let symbol = PAIRS.iter().find(|symbol| rest.starts_with(**symbol));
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
            || self.kind == Kind::Symbol && SPELLINGS.contains(&(self.text, text))
    }

    /// What is between the quotes of a text.
    pub fn unquoted(self) -> &'a str {
        let mut inside = self.text.chars();
        inside.next();
        inside.next_back();
        inside.as_str()
    }
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// The name that `text` starts with. Only the parser knows where `-` joins, as `in-5..5` is a range.
pub fn name(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_' && !MINUS.contains(&c));
    text[..end.unwrap_or(text.len())].trim_end_matches(MINUS)
}

/// What is left of a name for comparing: `EntityState` is `entity_state`.
pub fn letters(name: &str) -> impl Iterator<Item = char> {
    name.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase())
}

fn quoted(text: &str, quotes: &[char]) -> Option<usize> {
    let mut inside = text.char_indices().skip(1).take_while(|&(_, c)| c != '\n');
    loop {
        match inside.next()? {
            (_, '\\') => drop(inside.next()),
            (at, c) if quotes.contains(&c) => return Some(at + c.len_utf8()),
            _ => {}
        }
    }
}

fn word(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

/// The length of the number that `text` starts with. A unit after it is a token of its own.
fn number(text: &str) -> Option<usize> {
    let sign = |at: usize| {
        let sign = text[at..].chars().next().filter(|c| *c == '+' || MINUS.contains(c));
        at + sign.map_or(0, char::len_utf8)
    };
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
