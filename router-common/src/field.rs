//! Reading one number from a payload as an order-preserving key.
//!
//! An unsigned value is its own key. A signed value is added to [`ZERO`]. A float's magnitude
//! bits are added to or taken from [`ZERO`], so -0 equals 0 and neighbouring floats have
//! neighbouring keys. NaN has no key.

use core::hint::cold_path;

use bytemuck::{Pod, Zeroable};

use crate::opaque;

/// The key of zero in signed and float types.
pub const ZERO: u64 = 1 << 63;

/// The bytes of a UDP payload.
pub trait Payload {
    /// The length in bytes.
    fn size(&self) -> u32;

    /// The eight bytes that end at offset `end`, as a little-endian number. Any that lie before
    /// the payload have arbitrary values.
    ///
    /// Reading backwards lets the kernel use one load for every width: the UDP header is always
    /// there to be read, while nothing follows the last field.
    fn word_before(&self, end: u32) -> Option<u64>;
}

impl Payload for [u8] {
    fn size(&self) -> u32 {
        self.len().try_into().unwrap_or(u32::MAX)
    }

    fn word_before(&self, end: u32) -> Option<u64> {
        let bytes = self.get(..end as usize)?;
        let word = bytes.last_chunk().copied().unwrap_or_else(|| {
            let mut word = [0; 8];
            word[8 - bytes.len()..].copy_from_slice(bytes);
            word
        });
        Some(u64::from_le_bytes(word))
    }
}

/// A byte range of the payload.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Zeroable)]
#[repr(C)]
pub struct Extent {
    /// The first byte.
    pub start: u32,
    /// One past the last byte.
    pub end: u32,
}

/// Where a number is and how it is encoded. All zeros is a field that does not exist.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Field {
    /// Bytes from the start of the record, or of the payload with [`Field::IN_HEADER`].
    pub offset: u16,
    /// 1 to 8 bytes.
    pub width: u8,
    /// The constants of this type, combined.
    pub flags: u8,
    /// The bits above the number, once [`Self::word`] is in the number's byte order.
    pub above: u16,
    /// 64 less the bits of the number.
    pub spare: u16,
}

impl Field {
    /// The least significant byte comes first.
    pub const LITTLE_ENDIAN: u8 = 1;
    /// Two's complement.
    pub const SIGNED: u8 = 2;
    /// IEEE 754.
    pub const FLOAT: u8 = 4;
    /// Part of the datagram's header, and so shared by all its records.
    pub const IN_HEADER: u8 = 8;

    /// A number that fills `width` bytes.
    pub fn new(offset: u16, width: u8, flags: u8) -> Self {
        let spare = 64 - 8 * u16::from(width);
        let above = if flags & Self::LITTLE_ENDIAN == 0 { spare } else { 0 };
        Self { offset, width, flags, above, spare }
    }

    /// The bit field that has the bits of `mask`, which are adjacent.
    pub fn masked(self, mask: u64) -> Self {
        let above = self.above + mask.leading_zeros() as u16 - self.spare;
        Self { above, spare: mask.count_zeros() as u16, ..self }
    }

    /// Whether there is anything to read.
    #[inline(always)]
    pub fn exists(self) -> bool {
        self.width != 0
    }

    /// The offset of the byte after it.
    #[inline(always)]
    pub fn end(self) -> u32 {
        u32::from(self.offset) + u32::from(self.width)
    }

    /// The field's key in `record`, unless it is absent, cut off or NaN.
    #[inline(always)]
    pub fn key<P: Payload + ?Sized>(self, payload: &P, record: Extent) -> Option<u64> {
        self.decode(self.word(payload, record)?)
    }

    /// The same by a call, which spares the verifier its branches at each use.
    #[inline(always)]
    pub fn key_by_call<P: Payload + ?Sized>(self, payload: &P, record: Extent) -> Option<u64> {
        let key = opaque(afsp_key(bytemuck::cast(self), self.word(payload, record)?));
        (key | u64::from(!self.flags & Self::FLOAT) != 0).then_some(key)
    }

    /// The same for a field that is known to be an integer.
    #[inline(always)]
    pub fn integer_key<P: Payload + ?Sized>(self, payload: &P, record: Extent) -> Option<u64> {
        Self { flags: self.flags & !(Self::FLOAT | Self::IN_HEADER), ..self }.key(payload, record)
    }

    /// The eight bytes that end with the field, unless it is absent or cut off.
    #[inline(always)]
    pub fn word<P: Payload + ?Sized>(self, payload: &P, record: Extent) -> Option<u64> {
        let start = if self.has(Self::IN_HEADER) { 0 } else { record.start };
        let end = start + self.end();
        if !self.exists() || end > record.end {
            cold_path();
            return None;
        }
        payload.word_before(end)
    }

    /// Whether it is an `f64` in network byte order, as most positions are.
    #[inline(always)]
    pub fn is_network_double(self) -> bool {
        self.width == 8 && self.flags == Self::FLOAT
    }

    /// Whether it is unsigned and in network byte order, as most other fields are.
    #[inline(always)]
    pub fn is_network_unsigned(self) -> bool {
        !self.has(!Self::IN_HEADER)
    }

    /// The key in a [`Self::word`], unless it is NaN.
    #[inline(always)]
    pub fn decode(self, word: u64) -> Option<u64> {
        let (above, spare) = (self.above & 63, self.spare & 63);
        if self.is_network_unsigned() {
            return Some(word.swap_bytes() << above >> spare);
        }
        cold_path();
        let left_aligned =
            if self.has(Self::LITTLE_ENDIAN) { word } else { word.swap_bytes() } << above;

        if self.has(Self::FLOAT) {
            let magnitude = (left_aligned & !ZERO) >> spare;
            let infinity = match self.width {
                4 => f32::INFINITY.to_bits().into(),
                _ => f64::INFINITY.to_bits(),
            };
            let key = if left_aligned & ZERO == 0 { ZERO + magnitude } else { ZERO - magnitude };
            (magnitude <= infinity).then_some(key)
        } else if self.has(Self::SIGNED) {
            Some((left_aligned.cast_signed() >> spare).cast_unsigned() ^ ZERO)
        } else {
            Some(left_aligned >> spare)
        }
    }

    #[inline(always)]
    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// [`Field::decode`], with 0 for NaN: no float has that key.
#[allow(unsafe_code, reason = "the BPF layer: only a function with a name is global")]
#[cfg_attr(target_arch = "bpf", unsafe(no_mangle), inline(never))]
extern "C" fn afsp_key(field: u64, word: u64) -> u64 {
    bytemuck::cast::<_, Field>(field).decode(word).unwrap_or(0)
}
