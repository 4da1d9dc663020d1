//! The walk over a datagram's records. `docs/reference/spaces.md` has its rules.

use core::ops::ControlFlow::{self, Break, Continue};

use bytemuck::Zeroable;

use crate::field::{Extent, Payload};
use crate::format::{Format, Length};
use crate::{MAX_LAYOUTS, MAX_RECORDS};

/// Where one record of a datagram is, and its layout.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct RecordRef {
    /// Its bytes in the payload.
    pub extent: Extent,
    /// Its layout, an index into [`Format::layouts`].
    pub layout: usize,
}

/// The result of one step of a [`Walk`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum WalkStep {
    /// A record to match against the filters.
    Record(RecordRef),
    /// A companion after the first record, or up to [`Walk::PADDING`] bytes of padding.
    Skipped,
    /// The end of the datagram.
    End,
    /// More than [`MAX_RECORDS`].
    TooMany,
    /// A length is wrong, and may hide a record. Any further steps are a guess.
    WrongLength,
}

/// A position among a datagram's records. Every datagram, even an empty one, has at least one.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct Walk {
    /// Where the previous record ended.
    end: u32,
    records: u16,
    /// 1 if anything but padding from `end` on means that a length was wrong.
    expects_end: u16,
}

impl Walk {
    /// The zero bytes that one step passes.
    pub const PADDING: u32 = 8;

    /// Moves on by one record.
    #[inline(always)]
    pub fn step<P: Payload + ?Sized>(&mut self, format: &Format, payload: &P) -> WalkStep {
        let (size, is_first) = (payload.size(), self.records == 0);
        if is_first {
            self.end = format.header;
        } else if let Break(step) = self.find_record(format, payload) {
            return step;
        }
        if u32::from(self.records) >= MAX_RECORDS {
            return WalkStep::TooMany;
        }

        let rest = Extent { start: self.end, end: size };
        let stated = format.length.read(payload, rest);
        let end = u64::from(rest.start) + stated;
        let is_valid = stated >= format.shortest().into() && end <= size.into();
        let extent = Extent { end: if is_valid { end as u32 } else { size }, ..rest };
        (self.end, self.records) = (extent.end, self.records + 1);
        let layout = format.layout(payload, extent);

        let record = RecordRef { extent, layout };
        if is_valid {
            self.check_overlong(format, payload, record);
        } else if format.length.field.exists() {
            let end = least_end(format, payload, record);
            if !is_first && (layout == 0 || end > size.into()) {
                // This is more likely the middle of a record than the start of one.
                return WalkStep::WrongLength;
            }
            if !is_first || end + u64::from(format.shortest()) <= size.into() {
                (self.end, self.expects_end) = (end as u32, 1);
            }
        }
        if !is_first && format.companions >> layout & 1 != 0 {
            return WalkStep::Skipped;
        }
        WalkStep::Record(record)
    }

    /// The number of the record that was last read, from 0.
    #[inline(always)]
    pub fn index(self) -> usize {
        crate::opaque(self.records.wrapping_sub(1).into()) as usize % MAX_RECORDS as usize
    }

    /// Lets the next step go past [`MAX_RECORDS`].
    #[inline(always)]
    pub fn lift_limit(&mut self) {
        self.records = self.records.min(1);
    }

    /// Whether the last record has been read. Padding may hide that until a later step.
    #[inline(always)]
    pub fn is_over<P: Payload + ?Sized>(self, payload: &P) -> bool {
        self.end >= payload.size()
    }

    /// Moves over any padding to where a later record starts.
    #[inline(always)]
    fn find_record<P: Payload + ?Sized>(
        &mut self,
        format: &Format,
        payload: &P,
    ) -> ControlFlow<WalkStep> {
        let size = payload.size();
        if self.end >= size {
            return Break(WalkStep::End);
        }
        if format.first_byte[0] == 0 {
            if self.expects_end != 0 {
                return self.give_up(size);
            }
            // Only some senders pad. A zero where a record should start means padding.
            if self.end & format.padding != 0 && byte(payload, self.end) == Some(0) {
                self.end = (self.end | format.padding) + 1;
            }
            return if self.end >= size { Break(WalkStep::End) } else { Continue(()) };
        }

        let width = (size - self.end).min(Self::PADDING);
        let Some(word) = payload.word_before(self.end + width) else { return self.give_up(size) };
        let mut word = word >> ((64 - 8 * width) & 63);
        if word == 0 {
            (self.end, self.expects_end) = (self.end + width, 1);
            return Break(WalkStep::Skipped);
        }
        if word & 0xff == 0 {
            let zeros = word.trailing_zeros() / 8;
            (self.end, word) = (self.end + zeros, word >> (8 * zeros));
        }
        if !may_begin(format, word as u8) {
            return self.give_up(size);
        }
        match core::mem::take(&mut self.expects_end) {
            0 => Continue(()),
            _ => Break(WalkStep::WrongLength),
        }
    }

    #[inline(always)]
    fn give_up(&mut self, size: u32) -> ControlFlow<WalkStep> {
        self.end = size;
        Break(WalkStep::WrongLength)
    }

    /// Detects a length that covers the next record too: a record's header then follows this
    /// record's own contents.
    #[inline(always)]
    fn check_overlong<P: Payload + ?Sized>(
        &mut self,
        format: &Format,
        payload: &P,
        record: RecordRef,
    ) {
        let (RecordRef { extent, layout }, size) = (record, payload.size());
        if format.measured >> layout & 1 == 0
            || extent.end - extent.start <= format.least[layout % MAX_LAYOUTS].plus
        {
            return;
        }
        let start = least_end(format, payload, record);
        if start < extent.end.into() {
            let rest = Extent { start: start as u32, end: size };
            let stated = format.length.read(payload, rest);
            if (format.shortest().into()..=size.into()).contains(&stated)
                && byte(payload, rest.start).is_some_and(|byte| may_begin(format, byte))
            {
                (self.end, self.expects_end) = (rest.start, 1);
            }
        }
    }
}

/// The record at `start`, if its length is sound and is no more than its contents take. A [`Walk`]
/// finds the same, in more steps.
#[inline(always)]
pub fn plain_record<P: Payload + ?Sized>(
    format: &Format,
    payload: &P,
    start: u32,
) -> Option<RecordRef> {
    let (Length { field, unit, plus }, size) = (format.length, payload.size());
    let mut extent = Extent { start, end: size };
    if field.exists() || plus != 0 {
        let units = if field.exists() { field.integer_key(payload, extent)? } else { 0 };
        let length = u64::from(u16::try_from(units).ok()?) * u64::from(unit) + u64::from(plus);
        let end = u64::from(start) + length;
        (end <= size.into() && length >= field.end().into()).then_some(())?;
        extent.end = end as u32;
    }
    let record = RecordRef { extent, layout: format.layout(payload, extent) };
    let is_tight = extent.end.wrapping_sub(start) <= format.least[record.layout % MAX_LAYOUTS].plus
        || format.measured >> record.layout & 1 == 0
        || least_end(format, payload, record) >= extent.end.into();
    is_tight.then_some(record)
}

/// Whether a record after the first begins at `start` for certain, and not padding.
#[inline(always)]
pub fn begins_record<P: Payload + ?Sized>(format: &Format, payload: &P, start: u32) -> bool {
    match byte(payload, start) {
        Some(0) => format.first_byte[0] == 0 && start & format.padding == 0,
        byte => byte.is_some_and(|byte| may_begin(format, byte)),
    }
}

/// Where a record ends at the earliest, to judge by its layout.
#[inline(always)]
fn least_end<P: Payload + ?Sized>(format: &Format, payload: &P, record: RecordRef) -> u64 {
    let least = &format.least[record.layout % MAX_LAYOUTS];
    u64::from(record.extent.start) + least.read(payload, record.extent).max(least.plus.into())
}

#[inline(always)]
fn may_begin(format: &Format, byte: u8) -> bool {
    let [least, greatest] = format.first_byte;
    least == 0 || (least..=greatest).contains(&byte.into())
}

#[inline(always)]
fn byte<P: Payload + ?Sized>(payload: &P, offset: u32) -> Option<u8> {
    payload.word_before(offset + 1).map(|word| (word >> 56) as u8)
}
