//! A content space in compiled form, and the walk over a datagram's records.

use bytemuck::{Pod, Zeroable};

use crate::field::{Extent, Field, Payload};
use crate::{MAX_DIMENSIONS, MAX_LAYOUTS, MAX_RECORDS, opaque};

/// How to split a payload into records and where their fields are.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Format {
    /// Bytes before the first record.
    pub header: u32,
    /// One less than the power of two to which senders may pad a record.
    pub padding: u32,
    /// The record's length. With neither this nor `length_plus`, a datagram is one record.
    pub length: Field,
    /// Bytes for each unit of `length`.
    pub length_unit: u32,
    /// Bytes of the record that `length` does not count.
    pub length_plus: u32,
    /// The field that picks the layout.
    pub discriminator: Field,
    /// A bit for each layout whose records have no say unless they come first.
    pub companions: u64,
    /// The field of each dimension in each layout. Layout 0 is for unlisted records.
    pub layouts: [[Field; MAX_DIMENSIONS]; MAX_LAYOUTS],
    /// From the discriminator's key to the layout.
    pub table: LayoutTable,
}

impl Format {
    /// Whether the first record says that it fills the payload, which then cannot be several
    /// datagrams laid end to end.
    #[inline(always)]
    pub fn is_one_record<P: Payload + ?Sized>(&self, payload: &P) -> bool {
        let length =
            stated_length(self, payload, Extent { start: self.header, end: payload.size() });
        length != 0 && u64::from(self.header) + length == payload.size().into()
    }
}

/// An open-addressed hash table of layouts.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct LayoutTable {
    multiplier: u64,
    /// Zero marks an empty slot.
    layouts: [u8; LayoutTable::SLOTS],
    keys: [u64; LayoutTable::SLOTS],
}

impl LayoutTable {
    /// The most keys that a table holds.
    pub const CAPACITY: usize = Self::SLOTS / 2;
    const SLOTS: usize = 512;
    const SHIFT: u32 = 64 - Self::SLOTS.ilog2();
    const PROBES: usize = 8;

    /// Builds a table from distinct keys and their layouts, none of which is 0.
    pub fn new(entries: &[(u64, u8)]) -> Option<Self> {
        // The first multiplier gives small keys a slot each; the others scatter.
        let scattering = (1..1000u64).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1);
        [1 << Self::SHIFT].into_iter().chain(scattering).find_map(|multiplier| {
            let mut table = Self { multiplier, ..Self::zeroed() };
            for &(key, layout) in entries {
                let mut slots = (0..Self::PROBES).map(|probe| table.slot(key, probe));
                let slot = slots.find(|&slot| table.layouts[slot] == 0)?;
                (table.keys[slot], table.layouts[slot]) = (key, layout);
            }
            Some(table)
        })
    }

    #[inline(always)]
    fn slot(&self, key: u64, probe: usize) -> usize {
        let home = key.wrapping_mul(self.multiplier) >> Self::SHIFT;
        opaque(home + probe as u64) as usize % Self::SLOTS
    }

    #[inline(always)]
    fn get(&self, key: u64) -> u8 {
        for probe in 0..Self::PROBES {
            let slot = self.slot(key, probe);
            if self.layouts[slot] == 0 || self.keys[slot] == key {
                return self.layouts[slot];
            }
        }
        0
    }
}

/// One record of a datagram.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Record {
    /// Where it lies in the payload.
    pub extent: Extent,
    /// Its layout, an index into [`Format::layouts`].
    pub layout: usize,
}

/// What a [`Walk`] came to.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Stride {
    /// A record that has a say.
    Record(Record),
    /// A companion after the first record.
    Companion,
    /// The end of the datagram.
    End,
    /// More than [`MAX_RECORDS`].
    TooMany,
}

/// A position among a datagram's records. Every datagram, even an empty one, has at least one.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct Walk {
    /// Where the previous record ended.
    end: u32,
    records: u32,
}

impl Walk {
    /// Moves on by one record.
    #[inline(always)]
    pub fn stride<P: Payload + ?Sized>(&mut self, format: &Format, payload: &P) -> Stride {
        let size = payload.size();
        let first = self.records == 0;
        let start = if first { format.header } else { self.past_padding(format, payload) };
        if !first && start >= size {
            return Stride::End;
        }
        if self.records >= MAX_RECORDS {
            return Stride::TooMany;
        }

        let rest = Extent { start, end: size };
        let end = match stated_length(format, payload, rest) {
            0 => size,
            length => (u64::from(start) + length).min(size.into()) as u32,
        };
        *self = Self { end, records: self.records + 1 };

        let extent = Extent { start, end };
        let key = format.discriminator.key(payload, extent);
        let layout =
            opaque(key.map_or(0, |key| format.table.get(key)).into()) as usize % MAX_LAYOUTS;
        if !first && format.companions >> layout & 1 != 0 {
            return Stride::Companion;
        }
        Stride::Record(Record { extent, layout })
    }

    /// Lets the next stride go past [`MAX_RECORDS`].
    #[inline(always)]
    pub fn lift_limit(&mut self) {
        self.records = self.records.min(1);
    }

    /// Whether the last record has been read. Padding may hide that until the next stride.
    #[inline(always)]
    pub fn is_over<P: Payload + ?Sized>(self, payload: &P) -> bool {
        self.end >= payload.size()
    }

    /// Senders disagree on whether to pad, so a zero where a record should start is the sign.
    #[inline(always)]
    fn past_padding<P: Payload + ?Sized>(self, format: &Format, payload: &P) -> u32 {
        let unaligned = self.end & format.padding != 0 && self.end < payload.size();
        if unaligned && payload.word_before(self.end + 1).is_some_and(|word| word >> 56 == 0) {
            (self.end | format.padding) + 1
        } else {
            self.end
        }
    }
}

/// The length of the record that begins `rest`, or 0 for all of it. Where the field leaves some
/// bytes uncounted, its 0 is an empty body, and the records after it must still be read.
#[inline(always)]
fn stated_length<P: Payload + ?Sized>(format: &Format, payload: &P, rest: Extent) -> u64 {
    if !format.length.exists() {
        return format.length_plus.into();
    }
    match format.length.key(payload, rest) {
        None => 0,
        Some(units) => {
            units.min(u32::MAX.into()) * u64::from(format.length_unit)
                + u64::from(format.length_plus)
        }
    }
}
