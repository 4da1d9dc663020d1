//! Checking a space file and turning it into the form that the kernel reads.

use std::collections::BTreeMap;
use std::ops::Range;

use bytemuck::Zeroable;
use router_common::field::Field;
use router_common::format::LayoutTable;
use router_common::{MAX_DIMENSIONS, MAX_LAYOUTS};
use toml::Spanned;

use super::file::{ByteOrder, Offsets, SpaceFile};
use super::{Compiled, Dimension, Fingerprint, entities, framing};
use crate::filter::KEYWORDS;
use crate::{Scalar, suggest};

/// A place in the file, and what is wrong there.
pub type Result<T> = std::result::Result<T, (Range<usize>, String)>;
type Fields = [Field; MAX_DIMENSIONS];

pub const MAX_NAME: usize = 32;

pub fn fault<T, S>(place: &Spanned<S>, message: impl Into<String>) -> Result<T> {
    Err((place.span(), message.into()))
}

pub fn compile(file: &SpaceFile, text: &str) -> Result<Compiled> {
    if !(1..=MAX_NAME).contains(&file.name.get_ref().len())
        || file.name.get_ref().contains(char::is_control)
    {
        return fault(
            &file.name,
            format!("a space's name is 1 to {MAX_NAME} bytes of printable text"),
        );
    }
    let declared = Declared::read(file)?;
    let mut format = framing::compile(file)?;

    let mut common = Fields::zeroed();
    declared.place(&mut common, &file.header.fields, Field::IN_HEADER, Some(file.header.size))?;
    let size = file.record.size.as_ref().map(|size| *size.get_ref());
    declared.place(&mut common, &file.record.fields, 0, size)?;
    format.layouts[0] = common;

    let listed = list_layouts(file)?;
    for (layout, number) in file.layout.iter().zip(1..) {
        format.layouts[number] = common;
        declared.place(&mut format.layouts[number], &layout.fields, 0, size)?;
        format.companions |= u64::from(layout.companion) << number;
    }
    framing::measure(file, &mut format)?;
    let entries: Vec<_> = listed.iter().map(|(&key, &layout)| (key, layout)).collect();
    format.table = LayoutTable::new(&entries)
        .ok_or((0..0, "the layouts' values do not fit a table".into()))?;

    for (number, name) in declared.names.iter().enumerate() {
        if !format.layouts.iter().any(|fields| fields[number].exists()) {
            return fault(name, format!("no `fields` says where `{name}` is"));
        }
    }
    let dimensions = declared.names.iter().zip(&declared.types);
    let geocentric = file.geocentric.as_ref().map(|names| declared.axes(names)).transpose()?;
    Ok(Compiled {
        text: text.into(),
        name: file.name.get_ref().clone(),
        dimensions: dimensions
            .map(|(name, &(scalar, _))| Dimension { name: name.to_string(), scalar })
            .collect(),
        geocentric,
        entities: entities::compile(file, &declared, &format, geocentric)?,
        layouts: file.layout.len() + 1,
        fingerprint: Fingerprint::of(&format, declared.names.len(), &entries),
        format,
    })
}

/// The dimensions, in the order of the file.
pub struct Declared<'a> {
    pub names: Vec<&'a Spanned<String>>,
    types: Vec<(Scalar, Field)>,
}

impl<'a> Declared<'a> {
    fn read(file: &'a SpaceFile) -> Result<Self> {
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

    fn axes(&self, names: &[Spanned<String>; 3]) -> Result<[u8; 3]> {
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
    fn place(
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
            if let Some(size) = size.filter(|&size| end > size.into()) {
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

/// From each listed value of the discriminator, as a key, to the number of its layout.
fn list_layouts(file: &SpaceFile) -> Result<BTreeMap<u64, u8>> {
    let mut listed = BTreeMap::new();
    for (layout, number) in file.layout.iter().zip(1..) {
        let Some(discriminator) = &file.record.discriminator else {
            return fault(
                &layout.when,
                "layouts need a `discriminator` in [record] to choose among them",
            );
        };
        if usize::from(number) >= MAX_LAYOUTS {
            return fault(&layout.when, format!("a space has at most {} layouts", MAX_LAYOUTS - 1));
        }
        if layout.when.get_ref().is_empty() {
            return fault(&layout.when, "`when` lists no value, so no record has this layout");
        }
        let (scalar, _) = typed(&discriminator.r#type, file.byte_order, 0)?;
        for value in layout.when.get_ref() {
            let key = scalar
                .position(&value.to_string())
                .and_then(|place| u64::try_from(place.floor).ok());
            let Some(key) = key.filter(|key| scalar.keys().contains(key)) else {
                return fault(
                    value,
                    format!("the discriminator is a {scalar}, which cannot be {value}"),
                );
            };
            if listed.insert(key, number).is_some() {
                return fault(value, format!("{value} already has a layout"));
            }
            if listed.len() > LayoutTable::CAPACITY {
                return fault(
                    value,
                    format!("layouts may list at most {} values in all", LayoutTable::CAPACITY),
                );
            }
        }
    }
    Ok(listed)
}
