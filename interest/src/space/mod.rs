//! Content spaces: the dimensions of a payload, and where to read them.

mod compile;
mod declared;
mod entities;
mod file;
mod fingerprint;
mod framing;
mod inheritance;
mod notation;

use std::path::Path;
use std::sync::Arc;

use router_common::format::Format;
use router_common::walk::{RecordRef, Walk, WalkStep};
use router_common::{MAX_DIMENSIONS, set_bits};

use self::compile::Compiled;
pub use self::compile::{Dimension, RecordType};
pub use self::entities::{Entities, Radios};
pub use self::fingerprint::{Edition, Fingerprint};
pub use self::notation::{Id, Notation};
use crate::{Diagnostic, DiagnosticExt, suggest, text};

const BUILT_IN: [(&str, &str); 2] = [
    ("dis", include_str!("../../spaces/dis.toml")),
    ("objects", include_str!("../../spaces/objects.toml")),
];

/// A record's key in each dimension that it has.
pub type Keys = [Option<u64>; MAX_DIMENSIONS];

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

    /// What two ends compare to learn whether they agree on the space. It stays the same when the
    /// space grows by dimensions that have a `since`.
    pub fn fingerprint(&self) -> Fingerprint {
        self.0.editions[0].fingerprint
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
    /// The space as it has grown, the first edition first.
    fn editions(&self) -> &[Edition];
    /// The space as a channel with `inherit` reads it, if it has anything to inherit.
    fn inheriting(&self) -> Option<Self>;
    /// Whether it is the result of that.
    fn inherits(&self) -> bool;
    /// By layout.
    fn record_types(&self) -> &[RecordType];
    /// The dimension that picks the layout, if one does.
    fn discriminator(&self) -> Option<u8>;
    /// How the values of one of its dimensions are written.
    fn notation(&self, dimension: u8) -> &Notation;
    /// The dimensions that are written as one.
    fn ids(&self) -> &[Id];
    /// Adds the derived dimensions to a record's keys, which are by dimension.
    fn derive(&self, keys: &mut [Option<u64>]);
    /// The keys of one record.
    fn keys(&self, payload: &[u8], record: RecordRef) -> Keys;
    /// The keys of each record of `payload` that is no companion, unless it cannot be read to its end.
    fn records(&self, payload: &[u8]) -> Option<Vec<Keys>>;
    /// The dimensions that are earth-centred x, y and z in metres.
    fn geocentric(&self) -> Option<[u8; 3]>;
    /// The dimensions that are derived from those: latitude, longitude and altitude.
    fn geodetic(&self) -> Option<[u8; 3]>;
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

    fn editions(&self) -> &[Edition] {
        &self.0.editions
    }

    fn inheriting(&self) -> Option<Self> {
        let has_roles = self.format().roles.iter().any(|role| role.flags != 0);
        has_roles.then(|| Self(Arc::new(Compiled::clone(&self.0).inheriting())))
    }

    fn inherits(&self) -> bool {
        self.format().inherits != 0
    }

    fn record_types(&self) -> &[RecordType] {
        &self.0.record_types
    }

    fn discriminator(&self) -> Option<u8> {
        let Format { discriminator, layouts, .. } = self.format();
        let number = layouts[0].iter().position(|it| it.exists() && it == discriminator)?;
        Some(number as u8)
    }

    fn notation(&self, dimension: u8) -> &Notation {
        &self.0.notations[usize::from(dimension)]
    }

    fn ids(&self) -> &[Id] {
        &self.0.ids
    }

    fn derive(&self, keys: &mut [Option<u64>]) {
        let Some(derived) = self.geodetic() else { return };
        let (geodetic, mut all, mut present) = (&self.format().geodetic, [0; MAX_DIMENSIONS], 0);
        for axis in geodetic.axes.map(usize::from) {
            all[axis] = keys[axis].unwrap_or_default();
            present |= u64::from(keys[axis].is_some()) << axis;
        }
        geodetic.derive(&mut all, &mut present);
        for number in derived.map(usize::from) {
            keys[number] = (present >> number & 1 != 0).then_some(all[number]);
        }
    }

    fn keys(&self, payload: &[u8], RecordRef { extent, layout }: RecordRef) -> Keys {
        let (fields, mut keys) = (&self.format().layouts[layout], [None; MAX_DIMENSIONS]);
        for number in set_bits(self.record_types()[layout].fields.into()) {
            keys[number] = fields[number].key(payload, extent);
        }
        self.derive(&mut keys);
        keys
    }

    fn records(&self, payload: &[u8]) -> Option<Vec<Keys>> {
        let (mut walk, mut records) = (Walk::default(), Vec::new());
        loop {
            match walk.step(self.format(), payload) {
                WalkStep::Record(record) => records.push(self.keys(payload, record)),
                WalkStep::Skipped => {}
                WalkStep::End => return Some(records),
                WalkStep::TooMany | WalkStep::WrongLength => return None,
            }
        }
    }

    fn geocentric(&self) -> Option<[u8; 3]> {
        self.0.geocentric
    }

    fn geodetic(&self) -> Option<[u8; 3]> {
        let geodetic = &self.format().geodetic;
        (geodetic.mask != 0).then_some(geodetic.derived)
    }
}
