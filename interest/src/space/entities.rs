//! What a space says of entities, for `[[follow]]` and `remember`. It plays no part in filtering.

use bytemuck::Zeroable;
use router_common::MAX_LAYOUTS;
use router_common::field::Field;
use router_common::follow::{Locator, MAX_AXES, MAX_IDENTITY};
use router_common::format::Format;

use super::declared::{Declared, MAX_NAME, Result, fault, typed};
use super::file::{Flag, SpaceFile};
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
    Ok(Some(Entities {
        is_geocentric: geocentric.is_some_and(|axes| position.iter().all(|n| axes.contains(n))),
        velocity: component.map(|(scalar, _)| scalar),
        identity,
        position,
        series,
        locators,
        deactivated,
    }))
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
