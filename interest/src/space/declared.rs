//! The dimensions and types that a space file declares, and errors in such a file.

use std::ops::Range;

use router_common::field::Field;
use router_common::{MAX_DIMENSIONS, MAX_FIELDS};
use toml::Spanned;

use super::file::{ByteOrder, Declaration, Names, Offsets, SpaceFile};
use crate::filter::KEYWORDS;
use crate::{Scalar, suggest};

/// A place in the file, and what is wrong there.
pub type Result<T> = std::result::Result<T, (Range<usize>, String)>;
pub type Fields = [Field; MAX_DIMENSIONS];

pub const MAX_NAME: usize = 32;
/// The types whose values follow from `geocentric`, and so are in no field.
pub const DERIVED: [&str; 3] = ["latitude", "longitude", "altitude"];
/// The dimensions that every release can read.
const FIRST_EDITION: usize = 16;

pub fn fault<T, S>(place: &Spanned<S>, message: impl Into<String>) -> Result<T> {
    Err((place.span(), message.into()))
}

/// The dimensions, in the order of the file.
pub struct Declared<'a> {
    pub names: Vec<&'a Spanned<String>>,
    pub declarations: Vec<&'a Spanned<Declaration>>,
    pub types: Vec<(Scalar, Field)>,
}

impl<'a> Declared<'a> {
    pub fn read(file: &'a SpaceFile) -> Result<Self> {
        let mut names: Vec<_> = file.dimensions.keys().collect();
        names.sort_by_key(|name| name.span().start);
        if let Some(extra) = names.get(MAX_DIMENSIONS) {
            return fault(extra, format!("a space has at most {MAX_DIMENSIONS} dimensions"));
        }
        names.iter().try_for_each(|name| check_name(name, "a dimension"))?;
        let declarations = Vec::from_iter(names.iter().map(|&name| &file.dimensions[name]));
        let types = declarations.iter().map(|it| declared_type(it, file.byte_order));
        let declared = Self { types: types.collect::<Result<_>>()?, names, declarations };
        for (number, name) in declared.names.iter().enumerate() {
            let previous = number
                .checked_sub(1)
                .map_or(1..=1, |n| declared.edition(n)..=declared.edition(n).saturating_add(1));
            if !previous.contains(&declared.edition(number)) {
                return fault(
                    name,
                    "list the dimensions by `since`: those without, then 2, then 3",
                );
            } else if number >= FIRST_EDITION && declared.edition(number) == 1 {
                let limit =
                    format!("a space has at most {FIRST_EDITION} dimensions without `since`");
                return fault(name, format!("{limit}; give this one `since = 2`"));
            }
        }
        Ok(declared)
    }

    /// The edition of the space that has added a dimension.
    pub fn edition(&self, number: usize) -> u8 {
        self.declarations[number].get_ref().0.since.map_or(1, Into::into)
    }

    /// The numbers of 1 to `most` different dimensions, which the file lists under `key`.
    pub fn list(&self, names: &Names, key: &str, most: usize) -> Result<Vec<u8>> {
        if !(1..=most).contains(&names.get_ref().len()) {
            return fault(names, format!("`{key}` lists 1 to {most} dimensions"));
        }
        let mut numbers = Vec::new();
        for name in names.get_ref() {
            let number = self.number(name)?;
            if numbers.contains(&number) {
                return fault(name, format!("`{key}` already has `{name}`"));
            }
            numbers.push(number);
        }
        Ok(numbers)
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
            if !field.exists() {
                return fault(name, format!("`{name}` is derived, so it has no offset"));
            } else if fields[number].exists() {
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
            if fields.iter().filter(|field| field.exists()).count() > MAX_FIELDS {
                return fault(name, format!("a record has at most {MAX_FIELDS} fields"));
            }
        }
        Ok(())
    }
}

/// Checks the name of `what`, which filters are to use.
pub fn check_name(name: &Spanned<String>, what: &str) -> Result<()> {
    let text = name.get_ref();
    let is_word = text.starts_with(|c: char| c.is_ascii_lowercase())
        && text.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
    if !is_word || text.len() > MAX_NAME {
        let rule = "lower-case letters, digits and `_`, and starts with a letter";
        return fault(name, format!("{what}'s name has up to {MAX_NAME} {rule}"));
    }
    if KEYWORDS.contains(&text.as_str()) {
        return fault(
            name,
            format!("`{text}` is a word of the filter language; choose another name"),
        );
    }
    Ok(())
}

/// The bytes of a type such as `text8`.
pub fn text_width(name: &str) -> Option<u8> {
    name.strip_prefix("text")?.parse().ok().filter(|width| (1..=8).contains(width))
}

fn declared_type(place: &Spanned<Declaration>, order: ByteOrder) -> Result<(Scalar, Field)> {
    let table = &place.get_ref().0;
    let (scalar, field) =
        match table.r#type.as_str() {
            "altitude" => (Scalar::Signed(8), Field::default()),
            name if DERIVED.contains(&name) => (Scalar::Signed(4), Field::default()),
            name if let Some(width) = text_width(name) => {
                (Scalar::Unsigned(width), Field::new(0, width, 0))
            }
            name => typed(&Spanned::new(place.span(), name.into()), order, 0).map_err(
                |(span, text)| (span, format!("{text}; or text1 to text8, {}", DERIVED.join(", "))),
            )?,
        };
    let Some(mask) = table.mask.map(u64::from) else { return Ok((scalar, field)) };
    let (bits, width) = (mask.count_ones(), mask.count_ones().div_ceil(8) as u8);
    if !field.exists() || scalar.mantissa() != 0 || text_width(&table.r#type).is_some() {
        fault(place, "only an integer can have a `mask`")
    } else if mask.leading_zeros() < field.spare.into() {
        fault(place, format!("this `mask` has more bits than a {scalar}"))
    } else if mask.leading_zeros() + bits + mask.trailing_zeros() != u64::BITS {
        fault(place, "the bits of a `mask` must be adjacent")
    } else if let Scalar::Signed(_) = scalar {
        Ok((Scalar::Signed(width), field.masked(mask)))
    } else {
        Ok((Scalar::Unsigned(width), field.masked(mask)))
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
    Ok((scalar, Field::new(offset, scalar.width(), kind | order)))
}
