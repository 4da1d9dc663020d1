//! The dimensions and types that a space file declares, and errors in such a file.

use std::ops::Range;

use router_common::MAX_DIMENSIONS;
use router_common::field::Field;
use toml::Spanned;

use super::file::{ByteOrder, Offsets, SpaceFile};
use crate::filter::KEYWORDS;
use crate::{Scalar, suggest};

/// A place in the file, and what is wrong there.
pub type Result<T> = std::result::Result<T, (Range<usize>, String)>;
pub type Fields = [Field; MAX_DIMENSIONS];

pub const MAX_NAME: usize = 32;

pub fn fault<T, S>(place: &Spanned<S>, message: impl Into<String>) -> Result<T> {
    Err((place.span(), message.into()))
}

/// The dimensions, in the order of the file.
pub struct Declared<'a> {
    pub names: Vec<&'a Spanned<String>>,
    pub types: Vec<(Scalar, Field)>,
}

impl<'a> Declared<'a> {
    pub fn read(file: &'a SpaceFile) -> Result<Self> {
        let mut names: Vec<_> = file.dimensions.keys().collect();
        names.sort_by_key(|name| name.span().start);
        if let Some(extra) = names.get(MAX_DIMENSIONS) {
            return fault(extra, format!("a space has at most {MAX_DIMENSIONS} dimensions"));
        }
        for name in &names {
            let text = name.get_ref();
            let is_word = text.starts_with(|c: char| c.is_ascii_lowercase())
                && text.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
            if !is_word || text.len() > MAX_NAME {
                let rule = "lower-case letters, digits and `_`, and starts with a letter";
                return fault(name, format!("a dimension's name has up to {MAX_NAME} {rule}"));
            }
            if KEYWORDS.contains(&text.as_str()) {
                return fault(
                    name,
                    format!("`{text}` is a word of the filter language; choose another name"),
                );
            }
        }
        let types = names.iter().map(|&name| typed(&file.dimensions[name], file.byte_order, 0));
        Ok(Self { types: types.collect::<Result<_>>()?, names })
    }

    pub fn number(&self, name: &Spanned<String>) -> Result<u8> {
        match self.names.iter().position(|known| *known == name) {
            Some(number) => Ok(number as u8),
            None => {
                let hint =
                    suggest(name.get_ref(), self.names.iter().map(|name| name.get_ref().as_str()));
                fault(name, format!("`{name}` is not in [dimensions]{hint}"))
            }
        }
    }

    pub fn axes(&self, names: &[Spanned<String>; 3]) -> Result<[u8; 3]> {
        let mut axes = [0; 3];
        for (n, name) in names.iter().enumerate() {
            axes[n] = self.number(name)?;
            if axes[..n].contains(&axes[n]) {
                return fault(name, "`geocentric` needs three different dimensions");
            }
        }
        Ok(axes)
    }

    /// Adds `offsets` to `fields`. They must lie within `size` bytes.
    pub fn place(
        &self,
        fields: &mut Fields,
        offsets: &Offsets,
        flags: u8,
        size: Option<u16>,
    ) -> Result<()> {
        for (name, &offset) in offsets {
            let number = usize::from(self.number(name)?);
            let (_, field) = self.types[number];
            if fields[number].exists() {
                return fault(
                    name,
                    format!("`{name}` already has a place, in [header] or [record]"),
                );
            }
            let end = u32::from(offset) + u32::from(field.width);
            if let Some(size) = size.filter(|&size| end > u32::from(size)) {
                return fault(
                    name,
                    format!("`{name}` ends at byte {end}, past the `size` of {size}"),
                );
            }
            fields[number] = Field { offset, flags: field.flags | flags, ..field };
        }
        Ok(())
    }
}

/// Reads a type such as `u16` or `f32le`.
pub fn typed(name: &Spanned<String>, order: ByteOrder, offset: u16) -> Result<(Scalar, Field)> {
    let (base, order) = match name.get_ref() {
        text if let Some(base) = text.strip_suffix("le") => (base, ByteOrder::Little),
        text if let Some(base) = text.strip_suffix("be") => (base, ByteOrder::Big),
        text => (text.as_str(), order),
    };
    let Some(scalar) = Scalar::ALL.into_iter().find(|scalar| scalar.to_string() == base) else {
        let known = Scalar::ALL.map(|scalar| scalar.to_string()).join(", ");
        return fault(
            name,
            format!(
                "unknown type `{name}`; use one of {known}, with `le` or `be` after it if need be"
            ),
        );
    };
    let kind = match scalar {
        Scalar::Unsigned(_) => 0,
        Scalar::Signed(_) => Field::SIGNED,
        Scalar::F32 | Scalar::F64 => Field::FLOAT,
    };
    let order =
        if order == ByteOrder::Little && scalar.width() > 1 { Field::LITTLE_ENDIAN } else { 0 };
    Ok((scalar, Field { offset, width: scalar.width(), flags: kind | order }))
}
