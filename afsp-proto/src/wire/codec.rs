//! The encodings that everything on the wire is made of. Numbers are big-endian.

use std::net::{IpAddr, SocketAddr};

use interest::{Bound, Edition, Fingerprint, Hyperbox, HyperboxExt};

/// The error of decoding.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Malformed;

pub type Result<T> = std::result::Result<T, Malformed>;

/// A value with an encoding.
pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Takes a value from the front of `input`.
    fn get(input: &mut &[u8]) -> Result<Self>;

    /// Encodes the items of a list.
    fn put_all(items: &[Self], out: &mut Vec<u8>) {
        items.iter().for_each(|item| item.put(out));
    }

    /// Takes so many items from the front of `input`.
    fn get_all(count: usize, input: &mut &[u8]) -> Result<Vec<Self>> {
        (0..count).map(|_| Self::get(input)).collect()
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.put(&mut bytes);
        bytes
    }

    /// Ignores what follows the value: padding, or fields of a later release.
    fn from_bytes(mut bytes: &[u8]) -> Result<Self> {
        Self::get(&mut bytes)
    }
}

/// Encodes a struct as its fields, in the order given.
macro_rules! wire_struct {
    ($name:ident { $($field:tt),* }) => {
        impl $crate::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::wire::Wire::put(&self.$field, out);)*
            }

            fn get(input: &mut &[u8]) -> std::result::Result<Self, $crate::wire::Malformed> {
                Ok(Self { $($field: $crate::wire::Wire::get(input)?,)* })
            }
        }
    };
}
pub(crate) use wire_struct;

macro_rules! wire_integers {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn get(input: &mut &[u8]) -> Result<Self> {
                array(input).map(Self::from_be_bytes)
            }
        }
    )*};
}
wire_integers!(u16, u32, u64);

impl Wire for u8 {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        input.split_off_first().copied().ok_or(Malformed)
    }

    fn put_all(bytes: &[Self], out: &mut Vec<u8>) {
        out.extend_from_slice(bytes);
    }

    fn get_all(count: usize, input: &mut &[u8]) -> Result<Vec<Self>> {
        input.split_off(..count).map(Vec::from).ok_or(Malformed)
    }
}

fn array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (array, rest) = input.split_first_chunk().ok_or(Malformed)?;
    *input = rest;
    Ok(*array)
}

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn get(_: &mut &[u8]) -> Result<Self> {
        Ok(())
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        Ok(u8::get(input)? != 0)
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        array(input)
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        Ok((A::get(input)?, B::get(input)?))
    }
}

/// A count, then the items. The limits keep every list far below what the count can say.
impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        T::put_all(self, out);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        T::get_all(u16::get(input)?.into(), input)
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        out.extend(self.as_bytes());
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        String::from_utf8(Vec::get(input)?).map_err(|_| Malformed)
    }
}

impl Wire for SocketAddr {
    fn put(&self, out: &mut Vec<u8>) {
        // IANA's address family numbers.
        match self.ip() {
            IpAddr::V4(ip) => ((1u16, self.port()), ip.octets()).put(out),
            IpAddr::V6(ip) => ((2u16, self.port()), ip.octets()).put(out),
        }
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        match <(u16, u16)>::get(input)? {
            (1, port) => Ok((array::<4>(input)?, port).into()),
            (2, port) => Ok((array::<16>(input)?, port).into()),
            _ => Err(Malformed),
        }
    }
}

impl Wire for Fingerprint {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        u64::get(input).map(Self)
    }
}

wire_struct!(Edition { dimensions, fingerprint });

/// A box as it was sent: a full bound is kept, since it has a meaning in an exclusion.
impl Wire for Hyperbox {
    fn put(&self, out: &mut Vec<u8>) {
        self.mask().put(out);
        self.bounds().iter().for_each(|bound| (bound.low, bound.high).put(out));
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        let dimensions = u32::get(input)?;
        let (mut bounds, mut left) = ([Bound::full(0); u32::BITS as usize], dimensions);
        let bounds = &mut bounds[..dimensions.count_ones() as usize];
        for bound in &mut *bounds {
            let (dimension, (low, high)) = (left.trailing_zeros() as u8, Wire::get(input)?);
            left &= left - 1;
            *bound = Bound { dimension, low, high };
            // One box has one encoding, or the digests of equal sets would differ.
            if *bound != Bound::new(dimension, low, high) {
                return Err(Malformed);
            }
        }
        Ok(Self::keeping_full(bounds.iter().copied()))
    }
}
