//! What a space file says of how a datagram divides into records.

use std::num::NonZeroU16;

use bytemuck::Zeroable;
use router_common::field::Field;
use router_common::format::{Format, Length};
use toml::Spanned;

use super::declared::{Result, fault, typed};
use super::file::{self, FirstByte, MinLength, SpaceFile};
use crate::Scalar;

/// A format that has no layouts yet.
pub fn compile(file: &SpaceFile) -> Result<Format> {
    let mut format = Format { header: file.header.size.into(), ..Format::zeroed() };
    if let Some(discriminator) = &file.record.discriminator {
        format.discriminator =
            typed(&discriminator.r#type, file.byte_order, discriminator.offset)?.1;
        if format.discriminator.flags & Field::FLOAT != 0 {
            return fault(&discriminator.r#type, "the discriminator must be an integer");
        }
    }
    match (&file.record.length, &file.record.size) {
        (Some(_), Some(size)) => {
            return fault(size, "give records a `length` field or a fixed `size`, not both");
        }
        (None, Some(size)) if *size.get_ref() == 0 => {
            return fault(size, "a record's size cannot be 0");
        }
        (None, Some(size)) => {
            format.length.plus = (*size.get_ref()).into();
            let end = format.discriminator.end();
            if end > format.length.plus {
                return fault(
                    size,
                    format!("the discriminator ends at byte {end}, past this size"),
                );
            }
        }
        (Some(file::Length { offset, r#type, unit, plus }), None) => {
            format.length = length_field(file, (*offset, r#type), *unit, *plus)?;
        }
        (None, None) => {}
    }
    match &file.record.align {
        Some(align) if !align.get_ref().is_power_of_two() => {
            return fault(align, "`align` must be a power of two");
        }
        Some(align) => format.padding = u32::from(*align.get_ref()) - 1,
        None => {}
    }
    if let Some(place) = &file.record.first_byte {
        let FirstByte { min, max } = *place.get_ref();
        if !format.length.field.exists() {
            return fault(place, "`first-byte` needs a `length`");
        } else if !(1..=max).contains(&min) {
            return fault(place, "`min` must be from 1 to `max`");
        }
        format.first_byte = [min.into(), max.into()];
    }
    Ok(format)
}

fn length_field(
    file: &SpaceFile,
    (offset, r#type): (u16, &Spanned<String>),
    unit: Option<NonZeroU16>,
    plus: u16,
) -> Result<Length> {
    let (Scalar::Unsigned(_), field) = typed(r#type, file.byte_order, offset)? else {
        return fault(r#type, "the length must be an unsigned integer");
    };
    Ok(Length { field, unit: unit.map_or(1, |unit| unit.get().into()), plus: plus.into() })
}

/// Gives each layout its least length, once its fields are placed.
pub fn measure(file: &SpaceFile, format: &mut Format) -> Result<()> {
    let framing = format.shortest().max(format.discriminator.end());
    for (least, fields) in format.least.iter_mut().zip(&format.layouts) {
        let own = fields.iter().filter(|field| field.flags & Field::IN_HEADER == 0);
        least.plus = own.map(|field| field.end()).fold(framing, u32::max);
    }
    for (layout, number) in file.layout.iter().zip(1..) {
        let Some(place) = &layout.min_length else { continue };
        if !format.length.field.exists() {
            return fault(place, "`min-length` needs a `length` in [record]");
        }
        let MinLength { offset, r#type, unit, plus } = place.get_ref();
        let least = match (*offset, r#type, unit) {
            (Some(offset), Some(r#type), _) => length_field(file, (offset, r#type), *unit, *plus)?,
            (None, None, None) => Length { plus: (*plus).into(), ..Length::zeroed() },
            _ => return fault(place, "give both `offset` and `type`, or just `plus`"),
        };
        let end = framing.max(least.field.end());
        if least.plus < end {
            return fault(
                place,
                format!("`plus` must be at least {end}, to cover the record's header"),
            );
        }
        format.least[number] = least;
        format.measured |= 1 << number;
    }
    Ok(())
}
