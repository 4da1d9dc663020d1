//! Transmitter, and `RadioTransmitter`.

use dis_rs::enumerations::TransmitterTransmitState;
use dis_rs::model::PduBody;
use dis_rs::transmitter::model::Transmitter;

use super::encoding::{Coded, Cursor, Fields};
use super::{is_finite, position};
use crate::names::Key;
use crate::pdu::{self, Raw};

/// Offsets in the PDU.
const PARAMETER_COUNT: usize = 30;
const PATTERN: usize = 68;
const MODULATION: usize = 88;
/// The antenna pattern that is translated.
const BEAM: u16 = 1;
const TIME_HOPPING: u16 = 1 << 2;

#[derive(Clone, Default)]
pub struct Radio {
    pub pdu: Transmitter,
    /// The spread spectrum, the major modulation and its detail, as sent: dis-rs loses some bits.
    modulation: [u16; 3],
    pub stream: Option<u64>,
}

impl Radio {
    pub fn parse(raw: Raw) -> Option<Self> {
        let number = |offset| raw.bytes(offset).map(u16::from_be_bytes);
        let modulation = [number(MODULATION)?, number(MODULATION + 2)?, number(MODULATION + 4)?];
        // dis-rs trusts the lengths of variable parameters, and takes every pattern for a beam of DIS 7.
        let mut bytes = raw.0.to_vec();
        bytes[PARAMETER_COUNT..][..2].fill(0);
        if number(PATTERN)? != BEAM {
            bytes[PATTERN..][..4].fill(0);
        } else if raw.version() < 7 {
            bytes.extend([0; 4]);
        }
        let PduBody::Transmitter(pdu) = Raw(&bytes).parse()? else { return None };
        is_finite(position(pdu.antenna_location)).then_some(Self { pdu, modulation, stream: None })
    }

    pub fn key(&self) -> Key {
        Key { entity: self.pdu.radio_reference_id, radio: Some(self.pdu.radio_number) }
    }

    pub fn map(&mut self, fields: &mut Fields) {
        let pdu = &mut self.pdu;
        fields.field("EntityIdentifier", &mut pdu.radio_reference_id);
        fields.entity("HostObjectIdentifier", &mut { pdu.radio_reference_id });
        fields.field("RadioIndex", &mut pdu.radio_number);
        fields.field("RadioSystemType", &mut pdu.radio_type);
        fields.number::<u8, _>("TransmitterOperationalStatus", &mut pdu.transmit_state);
        fields.number::<u8, _>("RadioInputSource", &mut pdu.input_source);
        fields.field("WorldLocation", &mut pdu.antenna_location);
        fields.field("RelativePosition", &mut pdu.relative_antenna_location);
        fields.field("Frequency", &mut pdu.frequency);
        fields.field("FrequencyBandwidth", &mut pdu.transmit_frequency_bandwidth);
        fields.field("TransmittedPower", &mut pdu.power);
        fields.number::<u16, _>("RFModulationSystemType", &mut pdu.modulation_type.radio_system);
        fields.number::<u16, _>("CryptoSystem", &mut pdu.crypto_system);

        let both = u16::from(pdu.crypto_key_id);
        let (mut key, mut mode) = (both & 0x7fff, u32::from(both >> 15));
        fields.field("EncryptionKeyIdentifier", &mut key);
        fields.field("CryptographicMode", &mut mode);
        pdu.crypto_key_id = (key & 0x7fff | u16::from(mode != 0) << 15).into();

        fields.with("AntennaPatternData", |cursor| code_pattern(pdu, cursor));
        let [spread, major, detail] = &mut self.modulation;
        let mut hops = *spread & TIME_HOPPING != 0;
        fields.field("TimeHopInUse", &mut hops);
        *spread |= if hops { TIME_HOPPING } else { 0 };
        fields.with("RFModulationType", |cursor| {
            major.code(cursor);
            // The others have no alternative in the variant record.
            if (1..=6).contains(major) {
                detail.code(cursor);
            }
        });
        let made = self.key().stream();
        fields.with("StreamTag", |cursor| self.stream.get_or_insert(made).code(cursor));
    }

    pub fn is_off(&self) -> bool {
        self.pdu.transmit_state == TransmitterTransmitState::Off
    }

    pub fn serialize(&self, has_gone: bool) -> Option<Vec<u8>> {
        let mut pdu = self.pdu.clone();
        if has_gone {
            pdu.transmit_state = TransmitterTransmitState::Off;
        }
        let mut bytes = pdu::serialize(PduBody::Transmitter(pdu))?;
        bytes[MODULATION..][..6]
            .copy_from_slice(self.modulation.map(u16::to_be_bytes).as_flattened());
        Some(bytes)
    }
}

/// `AntennaPatternVariantStructLengthlessArray`, with one beam or empty.
fn code_pattern(pdu: &mut Transmitter, cursor: &mut Cursor) {
    if cursor.rest().is_some_and(|rest| rest.starts_with(&u32::from(BEAM).to_be_bytes())) {
        (pdu.antenna_pattern_type, pdu.antenna_pattern) = (BEAM.into(), Some(Default::default()));
    }
    if let Some(beam) = &mut pdu.antenna_pattern {
        cursor.record([&mut u32::from(BEAM), &mut beam.beam_direction]);
        cursor.record([&mut beam.azimuth_beamwidth, &mut beam.elevation_beamwidth]);
        cursor.number::<u8, _>(&mut beam.reference_system);
        cursor.record([&mut beam.e_z, &mut beam.e_x, &mut beam.phase]);
    }
}
