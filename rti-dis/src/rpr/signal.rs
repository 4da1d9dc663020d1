//! Signal, and the subclasses of `RadioSignal`.
//!
//! dis-rs counts the data in whole octets, and tactical data links need its bits.

use dis_rs::model::EntityId;

use super::encoding::{Coded, Fields};
use crate::names::Key;
use crate::pdu::{HEADER, Raw, SIGNAL};

/// By the PDU's encoding class.
const CLASSES: [&str; 4] = [
    "RadioSignal.EncodedAudioRadioSignal",
    "RadioSignal.RawBinaryRadioSignal",
    "RadioSignal.ApplicationSpecificRadioSignal",
    "RadioSignal.DatabaseIndexRadioSignal",
];
/// How many 32-bit words begin the data of each class, and are parameters of their own in RPR.
const WORDS: [usize; 4] = [0, 0, 1, 3];
const DATA: usize = 32;
const RADIO_FAMILY: u8 = 4;
const ENCODING_BITS: u32 = 14;

#[derive(Clone, Default)]
pub struct Signal {
    radio: Key,
    class: usize,
    /// The type of audio, or else the number of data link messages.
    encoding: u16,
    link: u16,
    rate: u32,
    samples: u16,
    words: [u32; 3],
    /// The length of `data`, which follows the words.
    bits: u16,
    data: Vec<u8>,
}

impl Signal {
    pub fn blanks() -> impl Iterator<Item = Self> {
        (0..CLASSES.len()).map(|class| Self { class, ..Self::default() })
    }

    pub fn class(&self) -> &'static str {
        CLASSES[self.class]
    }

    pub fn parse(raw: Raw) -> Option<Self> {
        let short = |offset| raw.bytes(offset).map(u16::from_be_bytes);
        let long = |offset| raw.bytes(offset).map(u32::from_be_bytes);
        let class = usize::from(short(20)? >> ENCODING_BITS);
        let (mut words, count) = ([0; 3], WORDS[class]);
        for (n, word) in words[..count].iter_mut().enumerate() {
            *word = long(DATA + 4 * n)?;
        }
        let bits = short(28)?.checked_sub(32 * count as u16)?;
        Some(Self {
            radio: Key {
                entity: EntityId::new(short(12)?, short(14)?, short(16)?),
                radio: short(18),
            },
            class,
            encoding: short(20)? % (1 << ENCODING_BITS),
            link: short(22)?,
            rate: long(24)?,
            samples: short(30)?,
            words,
            bits,
            data: raw.0.get(DATA + 4 * count..)?.get(..bits.div_ceil(8).into())?.into(),
        })
    }

    pub fn map(&mut self, fields: &mut Fields) {
        if self.class == 0 {
            return self.map_audio(fields);
        }
        fields.field("HostRadioIndex", &mut self.radio);
        fields.field("TacticalDataLinkType", &mut self.link);
        fields.field("TDLMessageCount", &mut self.encoding);
        let [first, second, third] = &mut self.words;
        if self.class == 3 {
            fields.field("DatabaseIndex", first);
            fields.field("StartOffset", second);
            return fields.field("Duration", third);
        }
        if self.class == 2 {
            fields.field("UserProtocolID", first);
        }
        fields.field("DataRate", &mut self.rate);
        fields.field("SignalDataLength", &mut self.bits);
        fields.field("SignalData", &mut self.data);
    }

    /// `AudioDataTypeStruct`.
    fn map_audio(&mut self, fields: &mut Fields) {
        let mut stream = self.radio.stream();
        let [mut encoding, mut samples] = [self.encoding, self.samples].map(u32::from);
        fields.with("AudioData", |cursor| {
            cursor.record([
                &mut stream,
                &mut encoding,
                &mut self.rate,
                &mut self.bits,
                &mut samples,
            ]);
            self.data.code(cursor);
            cursor.require(encoding.max(samples) <= u32::from(u16::MAX));
        });
        if !fields.lacks("AudioData") {
            self.radio = fields.names.radio(stream);
        }
        (self.encoding, self.samples) = (encoding as u16, samples as u16);
    }

    /// Fails if it has no radio, or a number does not fit.
    pub fn serialize(&self) -> Option<Vec<u8>> {
        self.radio.radio.filter(|_| self.encoding >> ENCODING_BITS == 0)?;
        let words = &self.words[..WORDS[self.class]];
        let mut bytes = vec![0; HEADER];
        bytes[2..4].copy_from_slice(&[SIGNAL, RADIO_FAMILY]);
        bytes.extend(self.radio.stream().to_be_bytes());
        bytes.extend(((self.class as u16) << ENCODING_BITS | self.encoding).to_be_bytes());
        bytes.extend(self.link.to_be_bytes());
        bytes.extend(self.rate.to_be_bytes());
        bytes.extend(self.bits.checked_add(32 * words.len() as u16)?.to_be_bytes());
        bytes.extend(self.samples.to_be_bytes());
        bytes.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        bytes.extend(self.data.get(..self.bits.div_ceil(8).into())?);
        let length = bytes.len().next_multiple_of(4);
        bytes.resize(length, 0);
        bytes[8..10].copy_from_slice(&(length as u16).to_be_bytes());
        Some(bytes)
    }
}
