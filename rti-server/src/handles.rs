//! Handles and enumerators on the wire. A handle is a message with one field of opaque bytes.

use afsp_rti::{
    AttributeHandle, DimensionHandle, FederateHandle, InteractionClassHandle, ObjectClassHandle,
    ObjectHandle, ParameterHandle, RegionHandle, ResignAction, Transportation,
};

use crate::fault::{Result, exception};
use crate::protobuf::{Decode, Encode, Fields, Raw};

/// Bytes of the wrong length give 0, which names nothing. So each service has its own exception.
fn bytes_of<const N: usize>(raw: Raw) -> Result<[u8; N]> {
    Ok(Fields::decode(raw)?.get::<&[u8]>(1)?.try_into().unwrap_or([0; N]))
}

macro_rules! handles {
    ($($name:ident($number:ty))*) => {$(
        impl Decode<'_> for $name {
            fn decode(raw: Raw) -> Result<Self> {
                Ok(Self(<$number>::from_be_bytes(bytes_of(raw)?)))
            }
        }

        impl Encode for $name {
            fn put(self, number: u64, out: &mut Vec<u8>) {
                (&self.0.to_be_bytes()[..],).put(number, out);
            }
        }
    )*};
}

handles! {
    AttributeHandle(u32) DimensionHandle(u32) FederateHandle(u32) InteractionClassHandle(u32)
    ObjectClassHandle(u32) ObjectHandle(u64) ParameterHandle(u32) RegionHandle(u64)
}

/// Clients take it that `HLAreliable` is 1 and `HLAbestEffort` is 2.
fn transportations() -> impl Iterator<Item = (u32, Transportation)> {
    (1..).zip(Transportation::ALL.iter().copied())
}

impl Decode<'_> for Transportation {
    fn decode(raw: Raw) -> Result<Self> {
        let handle = u32::from_be_bytes(bytes_of(raw)?);
        let none = || exception("InvalidTransportationTypeHandle", format!("{handle} names none"));
        transportations().find(|it| it.0 == handle).map(|it| it.1).ok_or_else(none)
    }
}

impl Encode for Transportation {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        let handle = transportations().find(|it| it.1 == self).map_or(0, |it| it.0);
        (&handle.to_be_bytes()[..],).put(number, out);
    }
}

impl Decode<'_> for ResignAction {
    fn decode(raw: Raw) -> Result<Self> {
        let index = u32::decode(raw)?;
        let none = || exception("InvalidResignAction", format!("{index} names none"));
        Self::ALL.get(index as usize).copied().ok_or_else(none)
    }
}

impl Encode for ResignAction {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        (self as u32).put(number, out);
    }
}
