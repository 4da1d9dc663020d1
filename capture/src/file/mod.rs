//! The file formats: from bytes to captured frames.

mod input;
mod pcap;
mod pcapng;

use std::io::Read;
use std::time::Duration;

use self::input::Input;
use self::pcap::Pcap;
use self::pcapng::Pcapng;
pub use self::pcapng::{BYTE_ORDER_MAGIC, ENHANCED_PACKET, INTERFACE, SECTION_HEADER};
use crate::Error;
use crate::link::Framing;

/// A packet as it was captured.
pub struct Frame<'a> {
    pub time: Duration,
    /// Which of the capturing machine's interfaces saw it.
    pub interface: u32,
    /// Or else the link type, which cannot be read.
    pub framing: Result<Framing, u16>,
    pub bytes: &'a [u8],
    /// Whether the packet was longer than `bytes`.
    pub snapped: bool,
}

/// What comes next in a file.
pub enum FileItem<'a> {
    Frame(Frame<'a>),
    /// Something other than a packet.
    Other,
    End,
    /// The end, inside a record.
    CutOff,
}

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// A capture of either format.
pub struct CaptureFile<R> {
    input: Input<R>,
    format: Format,
}

impl<R: Read> CaptureFile<R> {
    /// Reads the file header.
    pub fn new(input: R) -> Result<Self, Error> {
        let mut input = Input::new(input)?;
        input.fill(12)?;
        let compressed = |program| Err(Error::Compressed { program });
        let format = match input.record() {
            [] if input.is_cut_off => return Err(Error::ShortHeader { length: 0 }),
            [] => return Err(Error::Empty),
            [0xa1, 0xb2, 0xc3, 0xd4, ..]
            | [0xd4, 0xc3, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0x3c, 0x4d, ..]
            | [0x4d, 0x3c, 0xb2, 0xa1, ..] => Format::Pcap(Pcap::new(&mut input)?),
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => Format::Pcapng(Pcapng::new(&mut input)?),
            [0x1f, 0x8b, ..] => return compressed("gzip"),
            [b'B', b'Z', b'h', ..] => return compressed("bzip2"),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => return compressed("zstd"),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => return compressed("xz"),
            start => return Err(Error::NotACapture { start: start.to_vec() }),
        };
        Ok(Self { input, format })
    }

    pub fn next_record(&mut self) -> Result<FileItem<'_>, Error> {
        self.input.advance();
        if !self.input.fill(1)? {
            if let Format::Pcapng(pcapng) = &self.format {
                pcapng.finish()?;
            }
            return Ok(if self.input.is_cut_off { FileItem::CutOff } else { FileItem::End });
        }
        match &mut self.format {
            Format::Pcap(pcap) => pcap.read(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.read(&mut self.input),
        }
    }
}
