//! What a space says of entities, for `[[follow]]` and `remember`. It plays no part in filtering.

use bytemuck::Zeroable;
use router_common::MAX_LAYOUTS;
use router_common::field::Field;
use router_common::follow::{Locator, MAX_AXES, MAX_IDENTITY};
use router_common::format::Format;
use router_common::inherit::MAX_VALUES;
use toml::Spanned;

use super::declared::{Declared, MAX_NAME, Result, fault, typed};
use super::file::{Flag, Names, SpaceFile};
use super::inheritance;
use crate::Scalar;

/// How to tell entities apart, and where they are.
#[derive(Clone, Debug)]
pub struct Entities {
    /// The dimensions that name one within its series.
    pub identity: Vec<u8>,
    /// The dimensions of its position.
    pub position: Vec<u8>,
    /// Whether those are earth-centred metres.
    pub is_geocentric: bool,
    /// The type of each component of a velocity.
    pub velocity: Option<Scalar>,
    /// The names of the series of ids, from number 1.
    pub series: Vec<String>,
    /// By layout.
    pub locators: [Locator; MAX_LAYOUTS],
    /// By layout: the offset of a byte, and the bits of it that say that the entity is gone.
    pub deactivated: [Option<(u16, u8)>; MAX_LAYOUTS],
    /// For each part of the identity, the dimension that has it of a record's target; or none.
    pub target: Vec<u8>,
    /// Likewise, of the entity that a record is addressed to.
    pub receiver: Vec<u8>,
    /// Values of a part of those that stand for no one entity.
    pub wildcards: Vec<u32>,
    /// By layout: the last parts of the identity of the munition.
    pub munitions: [[Field; MAX_AXES]; MAX_LAYOUTS],
    /// What `radios` in `[[follow]]` needs.
    pub radios: Option<Radios>,
}

/// How to tell what a radio is tuned to.
#[derive(Clone, Debug)]
pub struct Radios {
    /// The dimension of the frequency.
    pub frequency: u8,
    /// By layout, for those that state one: the frequency, an `f32` of bandwidth, and the radio's
    /// number within its entity.
    pub fields: [[Field; MAX_AXES]; MAX_LAYOUTS],
}

pub(super) fn compile(
    file: &SpaceFile,
    declared: &Declared,
    format: &Format,
    geocentric: Option<[u8; 3]>,
) -> Result<Option<Entities>> {
    let listed = file.layout.iter().map(|layout| (&layout.locates, &layout.velocity));
    let layouts = [(&file.record.locates, &file.record.velocity)].into_iter().chain(listed);
    for (locates, velocity) in layouts.clone() {
        match (locates, velocity) {
            (None, Some(offset)) => return fault(offset, "a `velocity` needs `locates` beside it"),
            (Some(name), _) if file.entity.is_none() => {
                return fault(name, "`locates` needs an [entity] table");
            }
            _ => {}
        }
    }
    let deactivated = deactivation_flags(file)?;
    let Some(table) = &file.entity else { return Ok(None) };

    let identity = declared.list(&table.identity, "identity", MAX_IDENTITY)?;
    let position = match (&table.position, geocentric) {
        (Some(names), _) => declared.list(names, "position", MAX_AXES)?,
        (None, Some(axes)) => axes.into(),
        (None, None) => {
            return fault(
                &table.identity,
                "[entity] needs a `position` if there is no `geocentric`",
            );
        }
    };
    if identity.iter().any(|dimension| position.contains(dimension)) {
        return fault(&table.identity, "no dimension can be in both `identity` and the position");
    }
    let component = table.velocity.as_ref().map(|name| typed(name, file.byte_order, 0));
    let component = component.transpose()?;

    let (mut series, mut locators) = (Vec::new(), [Locator::zeroed(); MAX_LAYOUTS]);
    for (((locates, velocity), fields), locator) in layouts.zip(&format.layouts).zip(&mut locators)
    {
        let Some(name) = locates else { continue };
        let text = name.get_ref();
        if !(1..=MAX_NAME).contains(&text.len()) || text.contains(char::is_control) {
            return fault(
                name,
                format!("a series' name is 1 to {MAX_NAME} bytes of printable text"),
            );
        }
        let mut needed = identity.iter().chain(&position).map(|&number| usize::from(number));
        if let Some(lacking) = needed.find(|&number| !fields[number].exists()) {
            let lacking = declared.names[lacking];
            return fault(
                name,
                format!("these records cannot locate an entity without `{lacking}`"),
            );
        }
        if !series.contains(text) {
            series.push(text.clone());
        }
        locator.series = 1 + series.iter().take_while(|other| *other != text).count() as u32;

        let Some(offset) = velocity else { continue };
        let Some((_, field)) = component else {
            return fault(
                offset,
                "give the type of a velocity in [entity], as `velocity = \"f32\"`",
            );
        };
        let (start, width) = (usize::from(*offset.get_ref()), usize::from(field.width));
        let end = start + position.len() * width;
        if end > file.record.size.as_ref().map_or(u16::MAX, |size| *size.get_ref()).into() {
            return fault(
                offset,
                format!("the velocity ends at byte {end}, past the record's end"),
            );
        }
        for (place, offset) in locator.velocity.iter_mut().zip((start..end).step_by(width)) {
            *place = Field { offset: offset as u16, ..field };
        }
    }
    if series.is_empty() {
        return fault(&table.identity, "no layout has `locates`, so no entity would ever be seen");
    }
    let has_types =
        format.discriminator.exists() && format.layouts[0].contains(&format.discriminator);
    if !has_types && (table.target.is_some() || table.receiver.is_some() || table.radios.is_some())
    {
        let message =
            "`target`, `receiver` and `radios` need the discriminator in [record] `fields`";
        return fault(&table.identity, message);
    }
    let other = |names: &Option<Names>, key| {
        let Some(names) = names else { return Ok(Vec::new()) };
        let (parts, scalar) =
            (declared.list(names, key, MAX_IDENTITY)?, |n: &u8| declared.types[usize::from(*n)]);
        let is_unsigned = |n| matches!(scalar(n), (Scalar::Unsigned(_), field) if field.exists());
        if parts.len() != identity.len() || !parts.iter().chain(&identity).all(is_unsigned) {
            return fault(
                names,
                format!("`{key}` has a dimension for each of `identity`, all unsigned"),
            );
        }
        Ok(parts)
    };
    Ok(Some(Entities {
        target: other(&table.target, "target")?,
        receiver: other(&table.receiver, "receiver")?,
        wildcards: table.wildcards.clone(),
        munitions: munitions(file, declared, &identity)?,
        radios: table.radios.as_ref().map(|it| radios(file, declared, format, it)).transpose()?,
        is_geocentric: geocentric.is_some_and(|axes| position.iter().all(|n| axes.contains(n))),
        velocity: component.map(|(scalar, _)| scalar),
        identity,
        position,
        series,
        locators,
        deactivated,
    }))
}

fn munitions(
    file: &SpaceFile,
    declared: &Declared,
    identity: &[u8],
) -> Result<[[Field; MAX_AXES]; MAX_LAYOUTS]> {
    let mut all = <[[Field; MAX_AXES]; MAX_LAYOUTS]>::zeroed();
    for (layout, fields) in file.layout.iter().zip(&mut all[1..]) {
        let Some(offsets) = &layout.munition else { continue };
        let most = identity.len().min(MAX_AXES);
        if !(1..=most).contains(&offsets.get_ref().len()) {
            return fault(
                offsets,
                format!("give the offsets of the last 1 to {most} parts of its id"),
            );
        }
        let parts = identity.iter().rev().zip(offsets.get_ref().iter().rev());
        for (field, (&part, &offset)) in fields.iter_mut().rev().zip(parts) {
            *field = Field { offset, ..declared.types[usize::from(part)].1 };
        }
    }
    Ok(all)
}

fn radios(
    file: &SpaceFile,
    declared: &Declared,
    format: &Format,
    name: &Spanned<String>,
) -> Result<Radios> {
    let table = &file.inheritance[inheritance::find(file, name)?];
    let frequency = declared.list(&table.dimensions, "dimensions", MAX_VALUES)?[0];
    let mut fields = <[[Field; MAX_AXES]; MAX_LAYOUTS]>::zeroed();
    for ((layout, role), fields) in file.layout.iter().zip(&format.roles[1..]).zip(&mut fields[1..])
    {
        if layout.provides.as_ref() == Some(name) {
            let float = |offset: &Spanned<u16>| {
                typed(
                    &Spanned::new(offset.span(), "f32".into()),
                    file.byte_order,
                    *offset.get_ref(),
                )
            };
            let bandwidth = layout.bandwidth.as_ref().map(float).transpose()?.map(|it| it.1);
            let number = role.key[table.key.get_ref().len() - 1];
            *fields = [role.values[0], bandwidth.unwrap_or_default(), number];
        }
    }
    Ok(Radios { frequency, fields })
}

fn deactivation_flags(file: &SpaceFile) -> Result<[Option<(u16, u8)>; MAX_LAYOUTS]> {
    let listed = file.layout.iter().map(|layout| (&layout.locates, &layout.deactivated));
    let layouts = [(&file.record.locates, &file.record.deactivated)].into_iter().chain(listed);
    let mut flags = [None; MAX_LAYOUTS];
    for ((locates, flag), place) in layouts.zip(&mut flags) {
        let Some(flag) = flag else { continue };
        let &Flag { offset, mask } = flag.get_ref();
        if locates.is_none() {
            return fault(flag, "`deactivated` needs `locates` beside it");
        }
        if file.record.size.as_ref().is_some_and(|size| offset >= *size.get_ref()) {
            return fault(flag, format!("byte {offset} is past the record's end"));
        }
        *place = Some((offset, mask.get()));
    }
    Ok(flags)
}
