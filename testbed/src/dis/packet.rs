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
    /// Reads someone else's payload, by the offsets of IEEE 1278.1. What a wrong length may hide
    /// stands as a record with no fields, which passes every filter.
    pub fn read(payload: Vec<u8>) -> Self {
        let (mut records, mut rest) = (Vec::new(), &payload[..]);
        let is_whole = loop {
            let (claimed, own) = (claimed_length(rest), own_length(rest));
            let is_sound = (HEADER..=rest.len()).contains(&claimed);
            let pdu = if is_sound { &rest[..claimed] } else { rest };
            // An Attribute PDU only extends the one before it.
            if records.is_empty() || pdu.get(2) != Some(&ATTRIBUTE_PDU) {
                records.push(read_record(pdu));
            }
            let surplus = rest.get(own.unwrap_or(HEADER)..).unwrap_or_default();
            if !is_sound {
                let is_lone = rest.len() == payload.len() && surplus.len() < HEADER;
                break is_lone || own.is_some_and(|own| own <= rest.len()) && is_padding(surplus);
            }
            let is_header = matches!(surplus, [1..=7, ..])
                && (HEADER..=payload.len()).contains(&claimed_length(surplus));
            if own.is_some_and(|own| own < claimed) && is_header {
                break false;
            }
            rest = &rest[claimed..];
            // No PDU begins with 0.
            match rest.iter().position(|byte| *byte != 0) {
                None => break true,
                Some(zeros) if zeros < 8 && rest[zeros] <= 7 => rest = &rest[zeros..],
                Some(_) => break false,
            }
        };
        records.extend((!is_whole).then(Record::new));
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

fn is_padding(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

fn claimed_length(pdu: &[u8]) -> usize {
    bytes(pdu, 8).map_or(0, u16::from_be_bytes).into()
}

/// The length that a PDU's type and body imply.
fn own_length(pdu: &[u8]) -> Option<usize> {
    let count = |at: usize| pdu.get(at).map_or(0, |count| usize::from(*count));
    match pdu.get(2)? {
        1 => Some(144 + 16 * count(19)),
        2 => Some(96),
        3 => Some(104 + 16 * count(101)),
        24 => Some(88),
        25 => Some(104 + count(100)),
        67 => Some(72 + 16 * count(19)),
        _ => None,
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
