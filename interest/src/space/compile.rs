//! Checking a space file and turning it into the form that the kernel reads.

use std::collections::BTreeMap;

use bytemuck::Zeroable;
use router_common::MAX_LAYOUTS;
use router_common::field::Field;
use router_common::format::{Format, LayoutTable};
use router_common::geodetic::Geodetic;
use router_common::inherit::Role;

use super::declared::{DERIVED, Declared, Fields, MAX_NAME, Result, fault, typed};
use super::entities::{self, Entities};
use super::file::SpaceFile;
use super::fingerprint::Edition;
use super::notation::{self, Id, Notation};
use super::{framing, inheritance};
use crate::Scalar;

#[derive(Clone, Debug)]
pub struct Compiled {
    pub text: String,
    pub name: String,
    pub dimensions: Vec<Dimension>,
    pub geocentric: Option<[u8; 3]>,
    pub entities: Option<Entities>,
    pub format: Format,
    pub notations: Vec<Notation>,
    pub ids: Vec<Id>,
    pub record_types: Vec<RecordType>,
    pub editions: Vec<Edition>,
}

/// The records of one layout. Sets of dimensions have a bit for each.
#[derive(Clone, Debug)]
pub struct RecordType {
    /// The discriminator's keys for it, in order. Layout 0 lists none, and takes all others.
    pub keys: Vec<u64>,
    /// The dimensions that they state.
    pub fields: u32,
    /// All that they may have: those, what is derived, and in [a space that
    /// inherits](super::SpaceExt::inheriting) what they take.
    pub dimensions: u32,
    /// The further dimensions that they may take from an earlier record, on a channel that inherits.
    pub inherited: u32,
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
        let is_derived = !declared.types[number].1.exists();
        if !is_derived && !format.layouts.iter().any(|fields| fields[number].exists()) {
            return fault(name, format!("no `fields` says where `{name}` is"));
        }
    }
    let dimensions = declared.names.iter().zip(&declared.types);
    let geocentric = file.geocentric.as_ref().map(|names| declared.axes(names)).transpose()?;
    format.geodetic = geodetic(&declared, geocentric)?;
    inheritance::compile(file, &declared, &mut format)?;
    Ok(Compiled {
        text: text.into(),
        name: file.name.get_ref().clone(),
        dimensions: dimensions
            .map(|(name, &(scalar, _))| Dimension { name: name.to_string(), scalar })
            .collect(),
        geocentric,
        entities: entities::compile(file, &declared, &format, geocentric)?,
        notations: notation::compile(file, &declared)?,
        ids: notation::ids(file, &declared)?,
        record_types: (0..=file.layout.len()).map(|n| record_type(&format, &entries, n)).collect(),
        editions: editions(file, &declared, &format, &entries)?,
        format,
    })
}

fn record_type(format: &Format, listed: &[(u64, u8)], layout: usize) -> RecordType {
    let own = listed.iter().filter(|(_, number)| usize::from(*number) == layout);
    let fields = format.layouts[layout].iter().rev();
    let fields = fields.fold(0, |bits, field| bits << 1 | u32::from(field.exists()));
    let dimensions = with_derived(format, fields);
    let taken = inheritance::taken(&format.roles[layout], Role::INHERITS);
    let inherited = with_derived(format, fields | taken) & !dimensions;
    RecordType { keys: own.map(|(key, _)| *key).collect(), fields, dimensions, inherited }
}

impl Compiled {
    /// The same for a channel that has opted in to inheritance.
    pub fn inheriting(mut self) -> Self {
        self.format.inherits = 1;
        for (layout, role) in self.record_types.iter_mut().zip(&self.format.roles) {
            let taken = inheritance::taken(role, Role::INHERITS | Role::HAS_SHAPE);
            layout.dimensions = with_derived(&self.format, layout.fields | taken);
        }
        self
    }
}

/// Some dimensions, and those that are derived from them.
fn with_derived(format: &Format, dimensions: u32) -> u32 {
    let Geodetic { mask, axes, .. } = format.geodetic;
    let has_position = axes.iter().all(|axis| dimensions >> axis & 1 != 0);
    dimensions | if has_position { mask as u32 } else { 0 }
}

fn geodetic(declared: &Declared, geocentric: Option<[u8; 3]>) -> Result<Geodetic> {
    let is_derived = |&number: &usize| !declared.types[number].1.exists();
    let all = Vec::from_iter((0..declared.names.len()).filter(is_derived));
    let Some(&first) = all.first() else { return Ok(Geodetic::zeroed()) };
    let find = |name| all.iter().find(|&&n| declared.declarations[n].get_ref().0.r#type == name);
    let ([Some(&lat), Some(&lon), Some(&altitude)], 3) = (DERIVED.map(find), all.len()) else {
        let message = format!("give one dimension each of the types {}", DERIVED.join(", "));
        return fault(declared.names[first], message);
    };
    let mantissa = |axis: u8| declared.types[usize::from(axis)].0.mantissa();
    let is_unscaled =
        |axis: u8| declared.declarations[usize::from(axis)].get_ref().0.scale.is_none();
    let suits = |axes: &[u8; 3]| {
        axes.iter().all(|&it| mantissa(it) == mantissa(axes[0]).max(1) && is_unscaled(it))
    };
    let Some(axes) = geocentric.filter(suits) else {
        let message = "a derived dimension needs `geocentric`: three floats of one type, in metres";
        return fault(declared.names[first], message);
    };
    let derived = [lat, lon, altitude].map(|number| number as u8);
    Ok(Geodetic {
        mask: crate::mask_of(&derived).into(),
        axes,
        derived,
        mantissa: mantissa(axes[0]) as u16,
    })
}

fn editions(
    file: &SpaceFile,
    declared: &Declared,
    format: &Format,
    listed: &[(u64, u8)],
) -> Result<Vec<Edition>> {
    let since = |number: u8| file.layout[usize::from(number) - 1].since.map_or(1, u8::from);
    let editions = Vec::from_iter((0..declared.names.len()).map(|number| declared.edition(number)));
    let last = editions.last().copied().unwrap_or(1);
    for (layout, number) in file.layout.iter().zip(1..).filter(|(_, number)| since(*number) > 1) {
        // To an earlier edition these records must be what unlisted ones are.
        if layout.companion || since(number) > last {
            let message =
                "a layout with `since` is no companion, and some dimension has its `since`";
            return fault(&layout.when, message);
        }
        for name in layout.fields.keys() {
            if editions[usize::from(declared.number(name)?)] < since(number) {
                return fault(name, format!("`{name}` is older than this layout's `since`"));
            }
        }
    }
    let edition = |edition| {
        let listed = Vec::from_iter(listed.iter().copied().filter(|it| since(it.1) <= edition));
        Edition::of(format, editions.partition_point(|it| *it <= edition), &listed)
    };
    Ok((1..=last).map(edition).collect())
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
            let key = notation::key(scalar, value, "the discriminator")?;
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
