//! Payloads, with the true values of their fields.

use std::collections::BTreeMap;
use std::fmt;

const HEADER: usize = 12;
const ATTRIBUTE_PDU: u8 = 72;

/// A dimension of the space `dis`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[allow(missing_docs, reason = "they are the space's own names")]
pub enum Field {
    Exercise,
    Pdu,
    Site,
    Application,
    Entity,
    Force,
    Kind,
    Domain,
    X,
    Y,
    Z,
}

impl Field {
    /// The earth-centred axes.
    pub const AXES: [Self; 3] = [Self::X, Self::Y, Self::Z];
    pub(super) const ENTITY_ID: [Self; 3] = [Self::Site, Self::Application, Self::Entity];
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The fields that one PDU has. An `f64` holds any of them exactly.
pub type Record = BTreeMap<Field, f64>;

/// A UDP payload, and what it says.
#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    /// The bytes to send.
    pub payload: Vec<u8>,
    /// The PDUs that have a say in who gets it.
    pub records: Vec<Record>,
}

impl Packet {
    /// Reads someone else's payload, by the offsets of IEEE 1278.1.
    pub fn read(payload: Vec<u8>) -> Self {
        let mut records = Vec::new();
        let mut at = 0;
        while let Some(rest) = payload.get(at..).filter(|rest| at == 0 || rest.len() >= HEADER) {
            let claimed = bytes(rest, 8).map_or(0, u16::from_be_bytes).into();
            let pdu = rest.get(..claimed).filter(|pdu| pdu.len() >= HEADER).unwrap_or(rest);
            // An Attribute PDU only extends the one before it.
            if at == 0 || pdu[2] != ATTRIBUTE_PDU {
                records.push(read_record(pdu));
            }
            at += pdu.len().max(1);
            // No PDU begins with 0, so that is padding.
            if payload.get(at) == Some(&0) {
                at = at.next_multiple_of(8);
            }
        }
        Self { payload, records }
    }

    /// One datagram with all of `packets` in it.
    pub fn bundle(packets: impl IntoIterator<Item = Self>) -> Self {
        let mut bundle = Self { payload: Vec::new(), records: Vec::new() };
        for packet in packets {
            bundle.payload.extend(packet.payload);
            bundle.records.extend(packet.records);
        }
        bundle
    }
}

impl AsRef<[u8]> for Packet {
    fn as_ref(&self) -> &[u8] {
        &self.payload
    }
}

fn read_record(pdu: &[u8]) -> Record {
    let byte = |at: usize| pdu.get(at).copied().map(f64::from);
    let mut fields = vec![(Field::Exercise, byte(1)), (Field::Pdu, byte(2))];

    let kind = pdu.get(2).copied().unwrap_or(0);
    if matches!(kind, 1..=30 | 33..=36 | 51..=71) {
        let id = [12, 14, 16].map(|at| bytes(pdu, at).map(u16::from_be_bytes).map(f64::from));
        fields.extend(Field::ENTITY_ID.into_iter().zip(id));
    }
    if matches!(kind, 1 | 33) {
        fields.extend(
            [Field::Force, Field::Kind, Field::Domain].into_iter().zip([18, 20, 21].map(byte)),
        );
    }
    let location = match kind {
        1 | 3 | 24 => Some(48), // Entity State, Detonation, Designator
        2 => Some(40),          // Fire
        33 => Some(88),         // Aggregate State
        67 => Some(32),         // Entity State Update
        _ => None,
    };
    if let Some(start) = location {
        let axes = [0, 8, 16].map(|at| bytes(pdu, start + at).map(f64::from_be_bytes));
        fields.extend(Field::AXES.into_iter().zip(axes));
    }
    let known = |(field, value): (_, Option<f64>)| Some((field, value.filter(|v| !v.is_nan())?));
    fields.into_iter().filter_map(known).collect()
}

fn bytes<const N: usize>(pdu: &[u8], at: usize) -> Option<[u8; N]> {
    pdu.get(at..)?.first_chunk().copied()
}
