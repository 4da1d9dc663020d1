//! Holding one record of a stream at a time.
//!
//! pcap-parser's own readers discard the cause of an I/O error and fail on a short first read,
//! which a pipe may give. So records are gathered here, and only parsed there.

use std::io::{self, BufReader, Chain, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use crate::Error;

/// The byte order of a file's own fields.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum ByteOrder {
    Little,
    Big,
}

enum Stream<R> {
    Plain(R),
    Gzip(Box<MultiGzDecoder<R>>),
}

impl<R: Read> Read for Stream<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(stream) => stream.read(buffer),
            Self::Gzip(stream) => stream.read(buffer),
        }
    }
}

pub struct Input<R> {
    stream: BufReader<Stream<Chain<Cursor<Vec<u8>>, R>>>,
    /// Whether a gzip stream has ended too soon.
    pub is_cut_off: bool,
    record: Vec<u8>,
    offset: u64,
}

impl<R: Read> Input<R> {
    pub fn new(mut stream: R) -> Result<Self, Error> {
        let mut magic = Vec::new();
        let read = stream.by_ref().take(2).read_to_end(&mut magic);
        read.map_err(|cause| Error::Read { offset: 0, cause })?;
        let (is_gzip, whole) = (magic == [0x1f, 0x8b], Cursor::new(magic).chain(stream));
        let stream = match is_gzip {
            true => Stream::Gzip(Box::new(MultiGzDecoder::new(whole))),
            false => Stream::Plain(whole),
        };
        let stream = BufReader::with_capacity(1 << 16, stream);
        Ok(Self { stream, is_cut_off: false, record: Vec::new(), offset: 0 })
    }

    /// As much of the current record as has been read.
    pub fn record(&self) -> &[u8] {
        &self.record
    }

    /// Where in the stream the current record starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Reads until the record has `length` bytes. False if the stream ends first.
    pub fn fill(&mut self, length: usize) -> Result<bool, Error> {
        let missing = length.saturating_sub(self.record.len());
        match self.stream.by_ref().take(missing as u64).read_to_end(&mut self.record) {
            Ok(read) => Ok(read == missing),
            Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
                self.is_cut_off = true;
                Ok(false)
            }
            Err(cause) => Err(Error::Read { offset: self.end(), cause }),
        }
    }

    /// The word at byte `at` of the record, which must have been filled that far.
    pub fn word(&self, at: usize, order: ByteOrder) -> u32 {
        let bytes = std::array::from_fn(|n| self.record[at + n]);
        match order {
            ByteOrder::Little => u32::from_le_bytes(bytes),
            ByteOrder::Big => u32::from_be_bytes(bytes),
        }
    }

    /// Starts the next record.
    pub fn advance(&mut self) {
        self.offset = self.end();
        self.record.clear();
    }

    /// How far the stream has been read.
    pub fn end(&self) -> u64 {
        self.offset + self.record.len() as u64
    }
}
