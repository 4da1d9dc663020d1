//! A digest of how a space reads payloads.

use std::fmt;

use router_common::field::Field;
use router_common::format::Format;
use router_common::geodetic::Geodetic;
use sha2::{Digest, Sha256};

/// Two spaces with the same fingerprint read sound payloads alike and number their dimensions alike.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Fingerprint(pub u64);

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A space as it was before later dimensions were added.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Edition {
    /// How many dimensions it had.
    pub dimensions: u8,
    /// Its fingerprint.
    pub fingerprint: Fingerprint,
}

impl Edition {
    /// As `docs/reference/spaces.md` specifies it. `listed` is in the order of its keys.
    pub(super) fn of(format: &Format, dimensions: usize, listed: &[(u64, u8)]) -> Self {
        let layout =
            |number: u8| format.layouts[usize::from(number)][..dimensions].iter().flat_map(field);

        let numbers = [
            format.header,
            format.padding + 1,
            format.length.unit,
            format.length.plus,
            dimensions as u32,
        ];
        let mut bytes: Vec<u8> = numbers.into_iter().flat_map(u32::to_be_bytes).collect();
        bytes.extend(
            field(&format.length.field).chain(field(&format.discriminator)).chain(layout(0)),
        );
        for &(key, number) in listed {
            let companion = (format.companions >> number & 1) as u8;
            bytes.extend(key.to_be_bytes().into_iter().chain([companion]).chain(layout(number)));
        }
        let Geodetic { mask, axes, derived, .. } = format.geodetic;
        if mask & !(u64::MAX << dimensions) != 0 {
            bytes.extend(axes.into_iter().chain(derived));
        }
        let digest = Sha256::digest(bytes);
        let word = digest[..8].iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        Self { dimensions: dimensions as u8, fingerprint: Fingerprint(word) }
    }
}

fn field(field: &Field) -> impl Iterator<Item = u8> + use<> {
    const BIT_FIELD: u8 = 16;
    let whole = Field::new(field.offset, field.width, field.flags);
    let bits = (field.exists() && *field != whole)
        .then(|| [field.above - whole.above, 64 - field.spare].map(|bits| bits as u8));
    let flags = field.flags | if bits.is_some() { BIT_FIELD } else { 0 };
    let plain = field.offset.to_be_bytes().into_iter().chain([field.width, flags]);
    plain.chain(bits.into_iter().flatten())
}
