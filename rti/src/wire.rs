//! The payloads that federates exchange. `docs/reference/rti-protocol.md` describes them.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::fom::Model;
use crate::handles::hash;
use crate::{
    AttributeHandle, FederateHandle, ObjectClassHandle, ObjectHandle, ParameterHandle, Ranges,
    Transportation,
};

/// The AFSP class of something. The protocol's version is in it, so versions never meet.
pub fn class(names: &[&str]) -> afsp::Class {
    afsp::Class(hash(&[&["afsp-rti/1"], names].concat()))
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::with_capacity(256);
    append(&mut out, value);
    out
}

pub fn append(out: &mut Vec<u8>, value: &impl Serialize) {
    *out = postcard::to_extend(value, std::mem::take(out)).expect("a vector has room");
}

/// Bytes after the last field are left for later releases.
pub fn decode<'a, T: Deserialize<'a>>(mut payload: &'a [u8]) -> Option<T> {
    take(&mut payload)
}

pub fn take<'a, T: Deserialize<'a>>(rest: &mut &'a [u8]) -> Option<T> {
    let value;
    (value, *rest) = postcard::take_from_bytes(rest).ok()?;
    Some(value)
}

/// The head of a bundle. Its records follow, each as its number in the batch and its bytes.
#[derive(Clone, Copy)]
pub enum Batching {
    /// Its records need not wait.
    Whole,
    /// They are to be merged with those of the other parts that have this number.
    Part(u8),
    /// It has none, and follows the parts.
    End,
}

impl Batching {
    pub const SIZE: usize = 2;

    pub fn bytes(self) -> [u8; Self::SIZE] {
        match self {
            Self::Whole => [0, 0],
            Self::Part(batch) => [1, batch],
            Self::End => [2, 0],
        }
    }

    pub fn read(payload: &[u8]) -> Option<Self> {
        match *payload.first_chunk()? {
            [0, _] => Some(Self::Whole),
            [1, batch] => Some(Self::Part(batch)),
            [2, _] => Some(Self::End),
            _ => None,
        }
    }
}

/// What all connections on a channel tell each other, joined or not.
#[derive(Deserialize, Serialize)]
pub enum DirectoryMessage {
    /// One from a connection that is not known draws the receiver's own.
    Presence(Presence),
    Goodbye,
    Claim(u64, Claim, Option<Presence>),
    /// Whether the claim of that number is granted.
    Answer(u64, bool, Option<Presence>),
    ModelRequest(String),
    /// A federation's FOM, as its sender has it.
    Model(String, Model),
}

/// All that others need to know of a connection.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Presence {
    /// It rises with each change.
    pub version: u64,
    /// Those that it has created or joined.
    pub federations: Vec<Federation>,
    pub federate: Option<Federate>,
    /// The federations that it is destroying. Calls to create, join or destroy one wait.
    pub destroying: BTreeSet<String>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Federation {
    pub name: String,
    pub time: String,
    /// That of its FOM.
    pub digest: u64,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Federate {
    pub federation: String,
    pub handle: FederateHandle,
    pub name: String,
    pub kind: String,
    /// The synchronization points that it has registered or been announced.
    pub points: Vec<Point>,
    /// The latest that it has seen completed, each with those who failed.
    pub completed: Vec<(u64, Vec<FederateHandle>)>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Point {
    pub id: u64,
    pub label: String,
    pub tag: ByteBuf,
    /// Empty for all federates.
    pub set: Vec<FederateHandle>,
    /// Whether successfully, once it has achieved it.
    pub achieved: Option<bool>,
}

/// Something that needs the consent of all others.
#[derive(Clone, Deserialize, Serialize)]
pub struct Claim {
    pub kind: ClaimKind,
    pub federation: String,
    pub names: Vec<String>,
}

#[derive(Clone, Copy, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub enum ClaimKind {
    /// It is always granted, and so tells that all have the presence that came with it.
    Announce,
    Create,
    Destroy,
    FederateName,
    ObjectNames,
    PointLabel,
    /// It follows a `Destroy` that all have granted, and has them forget the federation.
    Destroyed,
}

/// What is for all federates of a federation, or for the owner of an object.
#[derive(Deserialize, Serialize)]
pub enum Control {
    Delete(ObjectHandle, ByteBuf),
    /// For one object, or with `None` for all of the class.
    Request {
        class: ObjectClassHandle,
        object: Option<ObjectHandle>,
        /// Each with the regions that it is wanted in, or none for any.
        attributes: Vec<(Vec<AttributeHandle>, Vec<Ranges>)>,
        tag: ByteBuf,
    },
}

/// Reliable or best-effort values. It has all that it takes to discover the object.
#[derive(Deserialize, Serialize)]
pub struct Update<'a> {
    pub object: ObjectHandle,
    /// Empty if the RTI has chosen it.
    pub name: &'a str,
    pub transportation: Transportation,
    pub regions: Cow<'a, [Ranges]>,
    #[serde(borrow)]
    pub values: Vec<(AttributeHandle, &'a Bytes)>,
    #[serde(borrow)]
    pub tag: &'a Bytes,
}

/// The attributes of an object that have the same update regions. It is the state of an AFSP object.
/// Those of minimum rate are in a second, which has no `attributes`.
#[derive(Deserialize, Serialize)]
pub struct Group {
    pub object: ObjectHandle,
    pub name: String,
    pub transportation: Transportation,
    pub regions: Vec<Ranges>,
    pub attributes: Vec<AttributeHandle>,
    /// The latest of each, with the number of the object's update that gave it.
    pub values: Vec<(AttributeHandle, u64, ByteBuf)>,
    /// That of the latest update.
    pub tag: ByteBuf,
}

#[derive(Deserialize, Serialize)]
pub struct Interaction<'a> {
    pub sender: FederateHandle,
    pub target: Option<ObjectHandle>,
    pub regions: Vec<Ranges>,
    #[serde(borrow)]
    pub values: Vec<(ParameterHandle, &'a Bytes)>,
    #[serde(borrow)]
    pub tag: &'a Bytes,
}
