//! Transactions: changes to what one end of a session has stated, which take effect together.

use std::net::SocketAddr;
use std::num::Wrapping;

use interest::Hyperbox;
use xxhash_rust::xxh64::xxh64;

use super::object::{self, Object};
use super::{Malformed, Wire};

const CLEAR: u8 = 16;
const ADD: u8 = 17;
const REMOVE: u8 = 18;
const STATE: u8 = 19;
const RETRACT: u8 = 20;

/// The most boxes in an object. That many of the largest still fit its length field.
const BOXES_PER_OBJECT: usize = 250;

/// What a set of boxes means. Sets of other kinds are kept and ignored.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct SetKind(pub u8);

impl SetKind {
    pub const EXCLUSION: Self = Self(1);
    pub const REQUEST: Self = Self(2);
    pub const ADVERTISEMENT: Self = Self(3);
    pub const RESPONSE: Self = Self(4);
    pub const STANDING: Self = Self(5);
    pub const UNWANTED: Self = Self(6);
    pub const DEMAND: Self = Self(8);
}

/// Names a set of boxes.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct SetId {
    pub channel: SocketAddr,
    pub kind: SetKind,
}

impl SetId {
    pub fn new(channel: SocketAddr, kind: SetKind) -> Self {
        Self { channel, kind }
    }

    /// The part of a digest that is due to some boxes of this set.
    pub fn hash(self, members: &[Hyperbox]) -> Wrapping<u64> {
        let mut bytes = Vec::with_capacity(128);
        self.channel.put(&mut bytes);
        let prefix = bytes.len();
        let hash = |member: &Hyperbox| {
            bytes.truncate(prefix);
            member.put(&mut bytes);
            Wrapping(xxh64(&bytes, u64::from(u16::from_be_bytes([ADD, self.kind.0]))))
        };
        members.iter().map(hash).sum()
    }
}

/// Names a fact.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct FactId {
    pub kind: u8,
    /// The encoding of what it is about.
    pub subject: Vec<u8>,
}

impl FactId {
    /// Adds the zeros that will end the fact's object, so that both ends hold the same bytes.
    pub fn pad(&self, value: &mut Vec<u8>) {
        let before = size_of::<u16>() + self.subject.len();
        value.resize((before + value.len()).next_multiple_of(4) - before, 0);
    }

    /// The part of a digest that is due to this fact.
    pub fn hash(&self, value: &[u8]) -> u64 {
        let mut bytes = self.subject.to_bytes();
        bytes.extend(value);
        xxh64(&bytes, u64::from(u16::from_be_bytes([STATE, self.kind])))
    }
}

/// One step of a transaction.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Operation {
    Clear(SetId),
    Add(SetId, Vec<Hyperbox>),
    Remove(SetId, Vec<Hyperbox>),
    State(FactId, Vec<u8>),
    Retract(FactId),
}

impl Operation {
    pub fn put(&self, out: &mut Vec<u8>) {
        let mut put_boxes = |class, set: &SetId, boxes: &[Hyperbox]| {
            object::put(out, class, set.kind.0, |out| {
                set.channel.put(out);
                boxes.iter().for_each(|member| member.put(out));
            });
        };
        match self {
            Self::Clear(set) => put_boxes(CLEAR, set, &[]),
            Self::Add(set, boxes) => {
                boxes.chunks(BOXES_PER_OBJECT).for_each(|some| put_boxes(ADD, set, some))
            }
            Self::Remove(set, boxes) => {
                boxes.chunks(BOXES_PER_OBJECT).for_each(|some| put_boxes(REMOVE, set, some));
            }
            Self::State(fact, value) => object::put(out, STATE, fact.kind, |out| {
                fact.subject.put(out);
                out.extend(value);
            }),
            Self::Retract(fact) => {
                object::put(out, RETRACT, fact.kind, |out| fact.subject.put(out))
            }
        }
    }

    /// Reads a whole transaction.
    pub fn get_all(mut input: &[u8]) -> Result<Vec<Self>, Malformed> {
        let mut operations = Vec::new();
        while !input.is_empty() {
            let object @ Object { class, kind, mut body } = Object::get(&mut input)?;
            let set = |body: &mut &[u8]| {
                Wire::get(body).map(|channel| SetId::new(channel, SetKind(kind)))
            };
            let fact = |body: &mut &[u8]| Wire::get(body).map(|subject| FactId { kind, subject });
            operations.push(match class {
                CLEAR => Self::Clear(set(&mut body)?),
                ADD => Self::Add(set(&mut body)?, boxes(body)?),
                REMOVE => Self::Remove(set(&mut body)?, boxes(body)?),
                STATE => Self::State(fact(&mut body)?, body.to_vec()),
                RETRACT => Self::Retract(fact(&mut body)?),
                _ => {
                    object.skip()?;
                    continue;
                }
            });
        }
        Ok(operations)
    }
}

fn boxes(mut body: &[u8]) -> Result<Vec<Hyperbox>, Malformed> {
    // Enough, if each has two bounds or more.
    let mut boxes = Vec::with_capacity(body.len() / 36);
    while !body.is_empty() {
        boxes.push(Hyperbox::get(&mut body)?);
    }
    Ok(boxes)
}
