//! Content spaces: the dimensions of a payload, and where to read them.

mod compile;
mod declared;
mod entities;
mod file;
mod fingerprint;
mod framing;

use std::path::Path;
use std::sync::Arc;

use router_common::MAX_DIMENSIONS;
use router_common::field::Field;
use router_common::format::Format;
use router_common::walk::{Walk, WalkStep};

use self::compile::Compiled;
pub use self::compile::Dimension;
pub use self::entities::Entities;
pub use self::fingerprint::Fingerprint;
use crate::{Diagnostic, DiagnosticExt, suggest, text};

const BUILT_IN: [(&str, &str); 2] = [
    ("dis", include_str!("../../spaces/dis.toml")),
    ("objects", include_str!("../../spaces/objects.toml")),
];

/// A content space. Clones share their memory.
#[derive(Clone, Debug)]
pub struct Space(Arc<Compiled>);

impl Space {
    /// The built-in space of that name, or else the one in that file.
    pub fn load(name_or_path: &str) -> Result<Self, Diagnostic> {
        Self::load_in(Path::new(""), name_or_path)
    }

    /// Reads the text of a space file.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        let file = toml::from_str(text).map_err(|error| Diagnostic::from_toml(text, &error))?;
        let compiled = compile::compile(&file, text)
            .map_err(|(span, message)| Diagnostic::at(text, span, message))?;
        Ok(Self(Arc::new(compiled)))
    }

    /// The name that its file gives it.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Its dimensions, in the order of their numbers.
    pub fn dimensions(&self) -> &[Dimension] {
        &self.0.dimensions
    }

    /// What two ends compare to learn whether they agree on the space.
    pub fn fingerprint(&self) -> Fingerprint {
        self.0.fingerprint
    }
}

/// What routers and tools need of a space. It is a trait so that `afsp` can export the type
/// without these.
pub trait SpaceExt: Sized {
    /// The same, with a relative path taken from `folder`.
    fn load_in(folder: &Path, name_or_path: &str) -> Result<Self, Diagnostic>;
    /// The text of its file.
    fn text(&self) -> &str;
    /// What it says of entities, if anything.
    fn entities(&self) -> Option<&Entities>;
    /// The form that the kernel reads.
    fn format(&self) -> &Format;
    /// For each layout, a bit for each dimension that it has.
    fn layouts(&self) -> impl Iterator<Item = u16>;
    /// The keys of each record of `payload` that is no companion, unless it cannot be read to its end.
    fn records(&self, payload: &[u8]) -> Option<Vec<[Option<u64>; MAX_DIMENSIONS]>>;
    /// The dimensions that are earth-centred x, y and z in metres.
    fn geocentric(&self) -> Option<[u8; 3]>;
}

impl SpaceExt for Space {
    fn load_in(folder: &Path, name_or_path: &str) -> Result<Self, Diagnostic> {
        if let Some((_, text)) = BUILT_IN.iter().find(|(name, _)| *name == name_or_path) {
            return Self::parse(text);
        }
        let path = folder.join(name_or_path);
        if !path.exists() {
            let hint = suggest(name_or_path, BUILT_IN.map(|(name, _)| name));
            let path = path.display();
            return Err(Diagnostic::new(format!(
                "no space is built in by this name, and there is no file {path}{hint}"
            )));
        }
        Self::parse(&text::read(&path)?).map_err(|error| error.within(path.display()))
    }

    fn text(&self) -> &str {
        &self.0.text
    }

    fn entities(&self) -> Option<&Entities> {
        self.0.entities.as_ref()
    }

    fn format(&self) -> &Format {
        &self.0.format
    }

    fn layouts(&self) -> impl Iterator<Item = u16> {
        let bits = |fields: &[Field; MAX_DIMENSIONS]| {
            fields.iter().rev().fold(0, |bits, field| bits << 1 | u16::from(field.exists()))
        };
        self.0.format.layouts[..self.0.layouts].iter().map(bits)
    }

    fn records(&self, payload: &[u8]) -> Option<Vec<[Option<u64>; MAX_DIMENSIONS]>> {
        let (mut walk, mut records) = (Walk::default(), Vec::new());
        loop {
            match walk.step(self.format(), payload) {
                WalkStep::Record(record) => {
                    records.push(
                        self.format().layouts[record.layout]
                            .map(|field| field.key(payload, record.extent)),
                    );
                }
                WalkStep::Skipped => {}
                WalkStep::End => return Some(records),
                WalkStep::TooMany | WalkStep::WrongLength => return None,
            }
        }
    }

    fn geocentric(&self) -> Option<[u8; 3]> {
        self.0.geocentric
    }
}
