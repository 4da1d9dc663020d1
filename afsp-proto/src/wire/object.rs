//! Typed objects, framed as in RSVP (RFC 2205, 3.1.2).

use super::codec::{Malformed, Result, Wire};

pub const HEADER: usize = 4;

/// An object that has been read.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    pub class: u8,
    pub kind: u8,
    pub body: &'a [u8],
}

impl<'a> Object<'a> {
    /// Takes an object from the front of `input`.
    pub fn get(input: &mut &'a [u8]) -> Result<Self> {
        let (length, (class, kind)) = <(u16, _)>::from_bytes(input)?;
        let object = input.split_off(..length.into()).filter(|object| object.len() % 4 == 0);
        Ok(Self {
            class,
            kind,
            body: object.and_then(|object| object.get(HEADER..)).ok_or(Malformed)?,
        })
    }

    /// Passes over an object of an unknown class, if its number allows that (RFC 2205, 3.10).
    pub fn skip(self) -> Result<()> {
        if self.class & 0x80 != 0 { Ok(()) } else { Err(Malformed) }
    }
}

/// Appends an object whose body `write` appends.
pub fn put(out: &mut Vec<u8>, class: u8, kind: u8, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0, 0, class, kind]);
    write(out);
    pad(out);
    let length = (out.len() - start) as u16;
    out[start..start + 2].copy_from_slice(&length.to_be_bytes());
}

/// Adds zeros up to a multiple of four bytes.
pub fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
}
