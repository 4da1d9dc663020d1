//! Filters in the config, with the file's own lines and columns in errors and warnings.

use std::fmt::Debug;

use interest::{Diagnostic, Filter, FilterExt, Hyperbox, Parsed, Space};
use toml::Spanned;

use super::{ConfigReader, Result};

/// What reading the filters has turned up.
#[derive(Default)]
pub struct Notes {
    pub warnings: Vec<Diagnostic>,
    /// The boxes of each filter that names a file, so that a reload sees the file change.
    pub shapes: Vec<String>,
}

impl ConfigReader<'_> {
    pub(super) fn filter(&self, value: &Spanned<String>, space: &Space) -> Result<Filter> {
        self.in_place(value, |text| Filter::parse_in(self.folder, text, space))
    }

    pub(super) fn exclusion(
        &self,
        value: &Spanned<String>,
        space: &Space,
    ) -> Result<Vec<Hyperbox>> {
        self.in_place(value, |text| Filter::parse_exclusion_in(self.folder, text, space))
    }

    fn in_place<T: Debug>(
        &self,
        value: &Spanned<String>,
        parse: impl Fn(&str) -> Result<Parsed<T>>,
    ) -> Result<T> {
        let text = value.get_ref();
        let parsed = match parse(text) {
            Ok(parsed) if parsed.warnings.is_empty() => parsed,
            _ => {
                let start = value.span().start + self.text[value.span()].find(text).unwrap_or(0);
                parse(&(self.text[..start].replace(|c| c != '\n', " ") + text))?
            }
        };
        let mut notes = self.notes.borrow_mut();
        notes.shapes.extend(parsed.reads_files.then(|| format!("{:?}", parsed.filter)));
        notes.warnings.extend(parsed.warnings);
        Ok(parsed.filter)
    }
}
