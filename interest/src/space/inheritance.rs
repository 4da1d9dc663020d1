//! What a space file says of records that inherit, and of those that have a shape.

use std::ops::RangeInclusive;

use bytemuck::Zeroable;
use router_common::field::Field;
use router_common::format::Format;
use router_common::geodetic::metres;
use router_common::inherit::shape::{Geometry, MAX_GEOMETRIES, MAX_POINTS, MAX_SIZES, Shape};
use router_common::inherit::{MAX_KEY, MAX_VALUES, Role};
use toml::Spanned;

use super::declared::{Declared, Fields, Result, fault, typed};
use super::file::{self, Layout, Number, SpaceFile};
use crate::{Scalar, suggest};

const SECONDS: RangeInclusive<f64> = 0.1..=86_400.0;
const MAX_REACH: u32 = 1_000_000;

/// Gives each layout its role.
pub fn compile(file: &SpaceFile, declared: &Declared, format: &mut Format) -> Result<()> {
    for (number, table) in file.inheritance.iter().enumerate() {
        let name = Some(&table.name);
        if find(file, &table.name)? != number {
            return fault(&table.name, "an earlier [[inheritance]] has this name");
        } else if !SECONDS.contains(table.seconds.get_ref()) {
            return fault(&table.seconds, "write a number of seconds from 0.1 to 86400");
        } else if !file.layout.iter().any(|layout| layout.provides.as_ref() == name) {
            return fault(&table.name, format!("no layout has `provides = \"{}\"`", table.name));
        }
    }
    for (layout, number) in file.layout.iter().zip(1..) {
        format.roles[number] = match &layout.shape {
            Some(shape) if format.shape.count.exists() => {
                return fault(shape, "only one layout can have a `shape`");
            }
            Some(shape) => {
                format.shape = compile_shape(file, declared, shape, format)?;
                shape_role(layout, format, number)?
            }
            None => role(file, declared, layout, &format.layouts[number])?,
        };
    }
    Ok(())
}

/// The number of the `[[inheritance]]` of that name.
pub fn find(file: &SpaceFile, name: &Spanned<String>) -> Result<usize> {
    let names = file.inheritance.iter().map(|table| table.name.get_ref().as_str());
    names.clone().position(|it| it == name.get_ref()).map_or_else(
        || {
            fault(
                name,
                format!("no [[inheritance]] has this name{}", suggest(name.get_ref(), names)),
            )
        },
        Ok,
    )
}

fn role(file: &SpaceFile, declared: &Declared, layout: &Layout, fields: &Fields) -> Result<Role> {
    let Layout { provides, inherits, needs_provider, .. } = layout;
    if *needs_provider && (inherits.is_none() || provides.is_some()) {
        return fault(&layout.when, "`needs-provider` is for a layout that only `inherits`");
    }
    let Some(name) = provides.as_ref().or(inherits.as_ref()) else { return Ok(Role::zeroed()) };
    if inherits.as_ref().is_some_and(|other| other != name) {
        return fault(name, "`provides` and `inherits` must have the same name");
    } else if layout.companion {
        return fault(name, "a companion neither provides nor inherits");
    }
    let series = find(file, name)?;
    let table = &file.inheritance[series];
    let flags = [
        (provides.is_some(), Role::PROVIDES),
        (inherits.is_some(), Role::INHERITS),
        (*needs_provider, Role::NEEDS_PROVIDER),
    ];
    let mut role = Role {
        flags: flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag).sum(),
        series: series as u16,
        timeout: (table.seconds.get_ref() * 1e9) as u64,
        ..Role::zeroed()
    };
    for (place, number) in role.key.iter_mut().zip(declared.list(&table.key, "key", MAX_KEY)?) {
        *place = fields[usize::from(number)];
        if !place.exists() {
            let lacking = declared.names[usize::from(number)];
            return fault(name, format!("these records lack `{lacking}`, which is in the key"));
        }
    }
    for (n, number) in
        declared.list(&table.dimensions, "dimensions", MAX_VALUES)?.iter().enumerate()
    {
        if !declared.types[usize::from(*number)].1.exists() {
            return fault(
                &table.dimensions,
                "a derived dimension comes with the position; leave it out",
            );
        }
        (role.dimensions[n], role.values[n]) = (*number, fields[usize::from(*number)]);
        *if role.values[n].exists() { &mut role.stated } else { &mut role.lacking } |= 1 << n;
    }
    match (provides, inherits) {
        (Some(name), _) if role.stated == 0 => fault(name, "these records have nothing to provide"),
        (_, Some(name)) if role.lacking == 0 => {
            fault(name, "these records lack nothing to inherit")
        }
        _ => Ok(role),
    }
}

fn shape_role(layout: &Layout, format: &Format, number: usize) -> Result<Role> {
    let axes = format.geodetic.axes;
    if layout.provides.is_some()
        || layout.inherits.is_some()
        || axes.iter().any(|&axis| format.layouts[number][usize::from(axis)].exists())
    {
        return fault(&layout.when, "a layout with a `shape` has no other source of a position");
    }
    let mut role = Role { flags: Role::HAS_SHAPE, lacking: 0b111, ..Role::zeroed() };
    role.dimensions[..axes.len()].copy_from_slice(&axes);
    Ok(role)
}

fn compile_shape(
    file: &SpaceFile,
    declared: &Declared,
    place: &Spanned<file::Shape>,
    format: &Format,
) -> Result<Shape> {
    let table = place.get_ref();
    if format.geodetic.mask == 0 {
        return fault(
            place,
            "a `shape` needs a latitude, a longitude and an altitude in the space",
        );
    } else if !(1..=MAX_REACH).contains(&table.reach) {
        return fault(place, format!("`reach` is from 1 to {MAX_REACH} metres"));
    } else if !(1..=MAX_GEOMETRIES).contains(&table.geometry.len()) {
        return fault(place, format!("`geometry` lists 1 to {MAX_GEOMETRIES} kinds of part"));
    }
    let unsigned =
        |Number { offset, r#type }: &Number| match typed(r#type, file.byte_order, *offset)? {
            (Scalar::Unsigned(_), field) => Ok(field),
            _ => fault(r#type, "this must be an unsigned integer"),
        };
    let coordinate = declared.types[usize::from(format.geodetic.axes[0])].1;
    let mut shape = Shape {
        count: unsigned(&table.count)?,
        kind: unsigned(&table.kind)?,
        bits: unsigned(&table.bits)?,
        coordinate,
        size: Field::new(0, 4, coordinate.flags),
        last_other: table.last_other.into(),
        reach: metres(table.reach),
        start: table.start.into(),
        mantissa: format.geodetic.mantissa.into(),
        ..Shape::zeroed()
    };
    for (geometry, place) in shape.geometries.iter_mut().zip(&table.geometry) {
        let file::Geometry { kind, length, points, sizes } = place.get_ref();
        let ends = points.iter().map(|it| u32::from(it.get()) + 3 * u32::from(coordinate.width));
        let mut ends = ends.chain(sizes.iter().map(|it| u32::from(it.get()) + 4));
        if !(1..=MAX_POINTS).contains(&points.len()) || sizes.len() > MAX_SIZES {
            return fault(
                place,
                format!("give 1 to {MAX_POINTS} points, and at most {MAX_SIZES} sizes"),
            );
        } else if *kind <= table.last_other || ends.any(|end| end > (*length).into()) {
            return fault(
                place,
                "`kind` must be above `last-other`, and all must be within `length`",
            );
        }
        *geometry = Geometry { kind: *kind, length: *length, ..Geometry::zeroed() };
        geometry.points.iter_mut().zip(points).for_each(|(place, it)| *place = it.get());
        geometry.sizes.iter_mut().zip(sizes).for_each(|(place, it)| *place = it.get());
    }
    Ok(shape)
}

/// A bit for each dimension that records of `role` may take, if it has any of `flags`.
pub fn taken(role: &Role, flags: u16) -> u32 {
    let lacking = if role.flags & flags == 0 { 0 } else { role.lacking };
    router_common::set_bits(lacking.into()).fold(0, |bits, n| bits | 1 << role.dimensions[n])
}
