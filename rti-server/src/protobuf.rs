//! The protobuf wire format. The Federate Protocol numbers the fields of each message from 1, so a
//! message is a tuple here, and a set is a message whose first field is repeated.

use crate::fault::{Fault, Result};

/// Items in a set. An empty one has 2 bytes, so a frame's size is too weak a bound.
const MAX_ITEMS: usize = 1 << 16;
const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;
const WRONG_TYPE: Fault = Fault::Malformed("a field has the wrong wire type");

/// A field's value, before its type is known.
#[derive(Clone, Copy)]
pub enum Raw<'a> {
    /// It stands for the type's default.
    Absent,
    /// An integer, a Boolean or an enumerator.
    Varint(u64),
    /// Bytes, text or a message.
    Delimited(&'a [u8]),
    /// No call has one.
    Fixed,
}

/// A message that is read as its fields are asked for.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    fn varint(&mut self) -> Result<u64> {
        let last = self.0.iter().take(10).position(|byte| byte & 0x80 == 0);
        let bytes = self.take(last.ok_or(Fault::Malformed("a varint does not end"))? as u64 + 1)?;
        Ok(bytes.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
    }

    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        let taken = usize::try_from(length).ok().and_then(|length| self.0.split_off(..length));
        taken.ok_or(Fault::Malformed("a field is longer than its message"))
    }

    fn field(&mut self) -> Result<(u64, Raw<'a>)> {
        let key = self.varint()?;
        let raw = match key & 7 {
            VARINT => Raw::Varint(self.varint()?),
            DELIMITED => Raw::Delimited(self.varint().and_then(|length| self.take(length))?),
            FIXED_64 => self.take(8).map(|_| Raw::Fixed)?,
            FIXED_32 => self.take(4).map(|_| Raw::Fixed)?,
            _ => return Err(Fault::Malformed("a field has an unknown wire type")),
        };
        Ok((key >> 3, raw))
    }

    /// The last field, with its number: the chosen one of a `oneof`.
    pub fn choice(mut self) -> Result<(u64, Raw<'a>)> {
        let mut last = (0, Raw::Absent);
        while !self.0.is_empty() {
            last = self.field()?;
        }
        Ok(last)
    }

    /// A field that is not repeated.
    pub fn get<T: Decode<'a>>(mut self, number: u64) -> Result<T> {
        let mut last = Raw::Absent;
        while !self.0.is_empty() {
            match self.field()? {
                (found, raw) if found == number => last = raw,
                _ => {}
            }
        }
        T::decode(last)
    }

    /// A field that is a set.
    pub fn set<T: Decode<'a>>(self, number: u64) -> Result<Vec<T>> {
        self.get(number)
    }

    /// The items of this message, which is a set.
    pub fn items<T: Decode<'a>>(mut self) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.0.is_empty() {
            match self.field()? {
                _ if items.len() == MAX_ITEMS => {
                    return Err(Fault::Malformed("a set has more than 65,536 items"));
                }
                (1, raw) => items.push(T::decode(raw)?),
                _ => {}
            }
        }
        Ok(items)
    }
}

/// A type that a field can have.
pub trait Decode<'a>: Sized {
    /// Reads one.
    fn decode(raw: Raw<'a>) -> Result<Self>;
}

impl<'a> Decode<'a> for &'a [u8] {
    fn decode(raw: Raw<'a>) -> Result<Self> {
        match raw {
            Raw::Absent => Ok(&[]),
            Raw::Delimited(bytes) => Ok(bytes),
            _ => Err(WRONG_TYPE),
        }
    }
}

impl Decode<'_> for u32 {
    fn decode(raw: Raw) -> Result<Self> {
        match raw {
            Raw::Absent => Ok(0),
            // Protobuf truncates.
            Raw::Varint(number) => Ok(number as u32),
            _ => Err(WRONG_TYPE),
        }
    }
}

impl Decode<'_> for bool {
    fn decode(raw: Raw) -> Result<Self> {
        Ok(u32::decode(raw)? != 0)
    }
}

impl<'a> Decode<'a> for &'a str {
    fn decode(raw: Raw<'a>) -> Result<Self> {
        str::from_utf8(Decode::decode(raw)?).or(Err(Fault::Malformed("a string is not UTF-8")))
    }
}

impl<'a> Decode<'a> for Fields<'a> {
    fn decode(raw: Raw<'a>) -> Result<Self> {
        Decode::decode(raw).map(Self)
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Vec<T> {
    fn decode(raw: Raw<'a>) -> Result<Self> {
        Fields::decode(raw)?.items()
    }
}

impl<'a, A: Decode<'a>, B: Decode<'a>> Decode<'a> for (A, B) {
    fn decode(raw: Raw<'a>) -> Result<Self> {
        let fields = Fields::decode(raw)?;
        Ok((fields.get(1)?, fields.get(2)?))
    }
}

/// A value that a field can have.
pub trait Encode {
    /// Appends it, as the field of that number.
    fn put(self, number: u64, out: &mut Vec<u8>);
}

fn put_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends a field that is a message, whose own fields `content` appends.
pub fn put_message<T>(
    number: u64,
    out: &mut Vec<u8>,
    content: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    put_varint(number << 3 | DELIMITED, out);
    // Most lengths take one byte, and then nothing has to move.
    out.push(0);
    let start = out.len();
    let outcome = content(out);
    match out.len() - start {
        length @ ..0x80 => out[start - 1] = length as u8,
        length => {
            out[start - 1] = length as u8 | 0x80;
            put_varint(length as u64 >> 7, out);
            let more = out.len() - start - length;
            out[start..].rotate_right(more);
        }
    }
    outcome
}

impl Encode for &[u8] {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        put_varint(number << 3 | DELIMITED, out);
        put_varint(self.len() as u64, out);
        out.extend_from_slice(self);
    }
}

impl Encode for Vec<u8> {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        self.as_slice().put(number, out);
    }
}

impl Encode for &str {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        self.as_bytes().put(number, out);
    }
}

impl Encode for String {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        self.as_bytes().put(number, out);
    }
}

impl Encode for u32 {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        put_varint(number << 3 | VARINT, out);
        put_varint(self.into(), out);
    }
}

impl Encode for bool {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        u32::from(self).put(number, out);
    }
}

impl Encode for f64 {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        put_varint(number << 3 | FIXED_64, out);
        out.extend_from_slice(&self.to_le_bytes());
    }
}

impl<T: Encode> Encode for Option<T> {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        self.into_iter().for_each(|value| value.put(number, out));
    }
}

/// A message that has these items as its first field.
pub struct Set<I>(pub I);

impl<I: IntoIterator<Item: Encode>> Encode for Set<I> {
    fn put(self, number: u64, out: &mut Vec<u8>) {
        put_message(number, out, |out| self.0.into_iter().for_each(|item| item.put(1, out)));
    }
}

macro_rules! messages {
    ($(($($index:tt $field:ident)*))*) => {$(
        impl<$($field: Encode),*> Encode for ($($field,)*) {
            fn put(self, number: u64, out: &mut Vec<u8>) {
                put_message(number, out, |out| { $(self.$index.put($index + 1, out);)* });
            }
        }
    )*};
}

messages! {
    (0 A) (0 A 1 B) (0 A 1 B 2 C) (0 A 1 B 2 C 3 D) (0 A 1 B 2 C 3 D 4 E 5 F)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_have_the_bytes_of_the_wire_format() {
        let mut out = Vec::new();
        (150, "hi", Set([true, false])).put(20, &mut out);
        assert_eq!(out, b"\xa2\x01\x0d\x08\x96\x01\x12\x02hi\x1a\x04\x08\x01\x08\x00");
        let fields: Fields = Fields(&out).get(20).unwrap();
        assert_eq!((fields.get(1), fields.get(2), fields.get(9)), (Ok(150), Ok("hi"), Ok("")));
        assert_eq!(fields.set(3), Ok(vec![true, false]));
    }

    #[test]
    fn a_message_of_any_length_is_read_back() {
        for length in (120..130).chain(16_375..16_385) {
            let (value, mut out) = (Vec::from_iter((0..length).map(|n| n as u8)), Vec::new());
            (&value[..], 7).put(1, &mut out);
            assert_eq!(Fields(&out).get(1), Ok((&value[..], 7)));
        }
    }

    #[test]
    fn malformed_messages_are_errors() {
        let too_many = b"\x0a\x00".repeat(MAX_ITEMS + 1);
        for bytes in
            [&b"\x0a\x05hi"[..], b"\x0a\x01\xff", b"\x08\x01", b"\x0b", &[0xff; 11], &too_many]
        {
            assert!(matches!(Fields(bytes).items::<&str>(), Err(Fault::Malformed(_))));
        }
    }
}
