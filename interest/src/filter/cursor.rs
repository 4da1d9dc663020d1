//! The parser's place in a filter, and errors there.

use std::ops::Range;

use super::lexer::{self, Kind, Token};
use crate::{Diagnostic, DiagnosticExt};

pub type Result<T, E = Diagnostic> = std::result::Result<T, E>;

pub struct Cursor<'a> {
    text: &'a str,
    pub next: Token<'a>,
    /// Where the last token that was taken ends.
    pub end: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, next: Token::at(text, 0), end: 0 }
    }

    /// Where the next token starts.
    pub fn start(&self) -> usize {
        self.next.span().start
    }

    /// The text from the next token on.
    pub fn rest(&self) -> &'a str {
        &self.text[self.start()..]
    }

    /// The name that comes next, with any hyphens in it.
    pub fn name(&self) -> &'a str {
        lexer::name(self.rest())
    }

    /// The token after the next `length` bytes.
    pub fn after(&self, length: usize) -> Token<'a> {
        Token::at(self.text, self.start() + length)
    }

    /// Takes so many bytes, whatever tokens they are.
    pub fn skip(&mut self, length: usize) -> Range<usize> {
        let start = self.start();
        (self.next, self.end) = (self.after(length), start + length);
        start..self.end
    }

    pub fn take(&mut self) -> Token<'a> {
        let token = self.next;
        self.skip(token.text.len());
        token
    }

    pub fn accept(&mut self, text: &str) -> bool {
        self.next.is(text) && self.take().is(text)
    }

    pub fn require(&mut self, text: &str) -> Result<()> {
        if self.accept(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    pub fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.next.text {
            "" => "but the filter ends".into(),
            "&" => "not a symbol; write `and`".into(),
            "|" => "not a symbol; write `or`".into(),
            _ if self.next.kind == Kind::OpenQuote => "but this quote is never closed".into(),
            text if text.is_ascii() => format!("not `{:.40}`", text),
            text => format!("not `{:.40}`", text.escape_default().to_string()),
        };
        self.error(self.next.span(), format!("expected {what}, {found}"))
    }

    pub fn error(&self, span: Range<usize>, message: impl ToString) -> Diagnostic {
        Diagnostic::at(self.text, span, message.to_string())
    }

    /// An error in all that has been taken since `start`.
    pub fn error_since(&self, start: usize, message: impl ToString) -> Diagnostic {
        self.error(start..self.end, message)
    }
}
