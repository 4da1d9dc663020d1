//! A content space in compiled form.

use bytemuck::{Pod, Zeroable};

use crate::field::{Extent, Field, Payload};
use crate::geodetic::Geodetic;
use crate::inherit::Role;
use crate::inherit::shape::Shape;
use crate::{MAX_DIMENSIONS, MAX_LAYOUTS, opaque};

/// How to split a payload into records and where their fields are.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Format {
    /// Bytes before the first record.
    pub header: u32,
    /// 1 if the channel has opted in to inheritance.
    pub inherits: u32,
    /// The record's length. If that is all zeros, a datagram is one record.
    pub length: Length,
    /// The field that picks the layout.
    pub discriminator: Field,
    /// One less than the power of two to which senders may pad a record.
    pub padding: u32,
    /// The least and the greatest byte that a record begins with, or zeros if any may.
    pub first_byte: [u16; 2],
    /// A bit for each layout whose `least` is the space file's, and not just the end of its fields.
    pub measured: u64,
    /// A bit for each layout whose records are ignored unless they come first.
    pub companions: u64,
    /// The length that a record of each layout has at least, whatever its length field says.
    pub least: [Length; MAX_LAYOUTS],
    /// The field of each dimension in each layout. Layout 0 is for unlisted records.
    pub layouts: [[Field; MAX_DIMENSIONS]; MAX_LAYOUTS],
    /// From the discriminator's key to the layout.
    pub table: LayoutTable,
    /// The dimensions that are derived from the position.
    pub geodetic: Geodetic,
    /// By layout.
    pub roles: [Role; MAX_LAYOUTS],
    /// For the layout that has [`Role::HAS_SHAPE`].
    pub shape: Shape,
}

impl Format {
    /// Whether the first record says that it fills the payload, which then cannot be several
    /// datagrams laid end to end.
    #[inline(always)]
    pub fn is_one_record<P: Payload + ?Sized>(&self, payload: &P) -> bool {
        let length = self.length.read(payload, Extent { start: self.header, end: payload.size() });
        length != 0 && u64::from(self.header) + length == payload.size().into()
    }

    /// The fewest bytes that can be a record: those up to the end of its length field.
    #[inline(always)]
    pub fn shortest(&self) -> u32 {
        self.length.field.end().max(1)
    }

    /// The layout of a record.
    #[inline(always)]
    pub fn layout<P: Payload + ?Sized>(&self, payload: &P, record: Extent) -> usize {
        let key = self.discriminator.integer_key(payload, record);
        opaque(key.map_or(0, |key| self.table.get(key)).into()) as usize % MAX_LAYOUTS
    }
}

/// A number of bytes that a record states.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Length {
    /// Without one, the length is `plus`.
    pub field: Field,
    /// Bytes for each unit of the field.
    pub unit: u32,
    /// Bytes that the field does not count.
    pub plus: u32,
}

impl Length {
    /// The length of the record that begins `rest`, or 0 if the field is cut off.
    #[inline(always)]
    pub fn read<P: Payload + ?Sized>(&self, payload: &P, rest: Extent) -> u64 {
        if !self.field.exists() {
            return self.plus.into();
        }
        self.field.integer_key(payload, rest).map_or(0, |units| {
            units.min(u32::MAX.into()) * u64::from(self.unit) + u64::from(self.plus)
        })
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
            core::hint::cold_path();
        }
        0
    }
}
