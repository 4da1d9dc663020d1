//! Messages: what one UDP datagram holds.

use std::net::SocketAddr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::object::{self, Object};
use super::{Malformed, Wire, wire_struct};
use crate::keys::{Auth, Key, KeyId};
use crate::{NodeId, Port, Rejection, Role};

const VERSION: u8 = 1;
/// The longest message. Any link carries it whole.
const MAX_MESSAGE: usize = 1200;
/// The most stream bytes in a message, which leaves room for every other object.
pub const MAX_CHUNK: usize = 1024;

const HOP: u8 = 1;
const SESSION: u8 = 2;
const ACK: u8 = 3;
const DATA: u8 = 4;
const DIGEST: u8 = 5;
const INTEGRITY: u8 = 6;
/// The only type of each class so far.
const TYPE: u8 = 1;

const TAG: usize = 16;
const INTEGRITY_LENGTH: usize = object::HEADER + size_of::<KeyId>() + TAG;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    /// Seeks neighbours.
    Hello = 1,
    /// Opens a session, keeps it alive, and carries its data.
    Sync = 2,
    /// Ends a session.
    Bye = 3,
}

/// Who sent a message, and from where.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Hop {
    pub node: NodeId,
    pub role: Role,
    pub port: Port,
    /// The source address of the packets that a router forwards on this link, or zeros.
    pub mac: [u8; 6],
    pub address: SocketAddr,
    /// Whether the sender has IPv4 on this link. Only an IPv6 address is followed by it.
    pub has_v4: bool,
}

impl Wire for Hop {
    fn put(&self, out: &mut Vec<u8>) {
        (((self.node, self.role), (self.port, self.mac)), self.address).put(out);
        if self.address.is_ipv6() {
            self.has_v4.put(out);
        }
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (((node, role), (port, mac)), address): (_, SocketAddr) = Wire::get(input)?;
        let has_v4 = address.is_ipv4() || bool::get(input)?;
        Ok(Self { node, role, port, mac, address, has_v4 })
    }
}

/// Places a message in its session.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Stamp {
    /// The node and port that it is for. Session numbers mean nothing at any other.
    pub receiver: (NodeId, Port),
    /// The sender's number for the session.
    pub from: u64,
    /// The receiver's, or 0 if the sender does not know it yet.
    pub to: u64,
    pub counter: u64,
}
wire_struct!(Stamp { from, to, counter, receiver });

/// The chunks that have arrived.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Ack {
    /// The first that has not.
    pub next: u64,
    /// Bit n stands for chunk `next + n`.
    pub later: u64,
}
wire_struct!(Ack { next, later });

/// A piece of a transaction.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Chunk {
    pub sequence: u64,
    pub last: bool,
    pub bytes: Vec<u8>,
}
wire_struct!(Chunk { sequence, last, bytes });

/// A sum of all that the sender had stated in its first `chunks` chunks.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Digest {
    pub chunks: u64,
    pub sum: u64,
}
wire_struct!(Digest { chunks, sum });

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Message {
    pub kind: Kind,
    pub hop: Hop,
    /// In all but a Hello.
    pub stamp: Option<Stamp>,
    pub ack: Option<Ack>,
    pub chunk: Option<Chunk>,
    pub digest: Option<Digest>,
}

impl Message {
    pub fn new(kind: Kind, hop: Hop, stamp: Option<Stamp>) -> Self {
        Self { kind, hop, stamp, ack: None, chunk: None, digest: None }
    }

    /// Encodes the message, and signs it if there is a key.
    pub fn seal(&self, key: Option<&Key>) -> Vec<u8> {
        fn put(out: &mut Vec<u8>, class: u8, value: Option<&impl Wire>) {
            if let Some(value) = value {
                object::put(out, class, TYPE, |out| value.put(out));
            }
        }
        let mut out =
            Vec::with_capacity(160 + self.chunk.as_ref().map_or(0, |chunk| chunk.bytes.len()));
        out.extend([VERSION, self.kind as u8, 0, 0]);
        put(&mut out, HOP, Some(&self.hop));
        put(&mut out, SESSION, self.stamp.as_ref());
        put(&mut out, ACK, self.ack.as_ref());
        put(&mut out, DATA, self.chunk.as_ref());
        put(&mut out, DIGEST, self.digest.as_ref());
        put(&mut out, INTEGRITY, key.map(|key| (key.id, [0; TAG])).as_ref());
        let length = out.len() as u16;
        out[2..4].copy_from_slice(&length.to_be_bytes());
        if let Some(key) = key {
            let (signed, tag) = out.split_at_mut(usize::from(length) - TAG);
            tag.copy_from_slice(&mac(key, signed).finalize().into_bytes()[..TAG]);
        }
        out
    }

    /// Checks a message and decodes it. Also gives the key that signed it.
    pub fn open<'a>(bytes: &[u8], auth: &'a Auth) -> Result<(Self, Option<&'a Key>), Rejection> {
        let mut input = bytes;
        let ((version, kind), length) = <((u8, u8), u16)>::get(&mut input)?;
        if version != VERSION {
            return Err(Rejection::Version);
        }
        if usize::from(length) != bytes.len() || bytes.len() > MAX_MESSAGE {
            return Err(Rejection::Malformed);
        }
        let (mut objects, mut integrity) = (Vec::new(), None);
        while !input.is_empty() {
            match Object::get(&mut input)? {
                Object { class: INTEGRITY, kind: TYPE, body } if input.is_empty() => {
                    integrity = Some(body)
                }
                object => objects.push(object),
            }
        }
        let key = match (auth, integrity) {
            (Auth::None, None) => None,
            (Auth::None, Some(_)) => return Err(Rejection::Signed),
            (Auth::Keys(_), None) => return Err(Rejection::Unsigned),
            (Auth::Keys(_), Some(body)) if object::HEADER + body.len() != INTEGRITY_LENGTH => {
                return Err(Rejection::Malformed);
            }
            (Auth::Keys(keys), Some(body)) => {
                let key = keys.get(KeyId::from_bytes(body)?).ok_or(Rejection::UnknownKey)?;
                let (signed, tag) = bytes.split_at(bytes.len() - TAG);
                mac(key, signed).verify_truncated_left(tag).map_err(|_| Rejection::WrongSecret)?;
                Some(key)
            }
        };
        Ok((Self::assemble(kind, objects)?, key))
    }

    fn assemble(kind: u8, objects: Vec<Object>) -> Result<Self, Malformed> {
        fn fill<T: Wire>(slot: &mut Option<T>, object: Object) -> Result<(), Malformed> {
            let first = slot.replace(T::from_bytes(object.body)?).is_none();
            if first && object.kind == TYPE { Ok(()) } else { Err(Malformed) }
        }
        let (mut hop, mut stamp, mut ack, mut chunk, mut digest) =
            (None, None::<Stamp>, None, None, None);
        for object in objects {
            match object.class {
                HOP => fill(&mut hop, object),
                SESSION => fill(&mut stamp, object),
                ACK => fill(&mut ack, object),
                DATA => fill(&mut chunk, object),
                DIGEST => fill(&mut digest, object),
                _ => object.skip(),
            }?;
        }
        let known =
            [Kind::Hello, Kind::Sync, Kind::Bye].into_iter().find(|known| *known as u8 == kind);
        let kind = known.ok_or(Malformed)?;
        if stamp.is_some() == (kind == Kind::Hello) || stamp.is_some_and(|stamp| stamp.from == 0) {
            return Err(Malformed);
        }
        Ok(Self { kind, hop: hop.ok_or(Malformed)?, stamp, ack, chunk, digest })
    }
}

pub fn mac(key: &Key, signed: &[u8]) -> Hmac<Sha256> {
    let mac = Hmac::new_from_slice(&key.secret.0).expect("HMAC takes a key of any length");
    Mac::chain_update(mac, signed)
}
