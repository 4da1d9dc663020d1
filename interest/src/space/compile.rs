//! Checking a space file and turning it into the form that the kernel reads.

use std::collections::BTreeMap;

use bytemuck::Zeroable;
use router_common::MAX_LAYOUTS;
use router_common::field::Field;
use router_common::format::{Format, LayoutTable};

use super::declared::{Declared, Fields, MAX_NAME, Result, fault, typed};
use super::entities::{self, Entities};
use super::file::SpaceFile;
use super::fingerprint::Fingerprint;
use super::framing;
use crate::Scalar;

#[derive(Debug)]
pub struct Compiled {
    pub text: String,
    pub name: String,
    pub dimensions: Vec<Dimension>,
    pub geocentric: Option<[u8; 3]>,
    pub entities: Option<Entities>,
    pub format: Format,
    pub layouts: usize,
    pub fingerprint: Fingerprint,
}

/// A named value of a record.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Dimension {
    /// Its name in filters.
    pub name: String,
    /// Its type.
    pub scalar: Scalar,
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
