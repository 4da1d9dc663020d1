//! Why a capture cannot be read.

use std::io;
use std::path::PathBuf;

/// Why a capture cannot be read, or not to its end. Offsets count bytes from its start, once it
/// is unpacked.
///
/// Each message is complete: it includes that of the underlying I/O error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the variants and their fields are")]
pub enum Error {
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: io::Error },

    #[error("cannot read the capture at byte {offset}: {cause}")]
    Read { offset: u64, cause: io::Error },

    #[error("the capture is empty")]
    Empty,

    #[error("the capture is compressed; unpack it with `{program} -d` first")]
    Compressed { program: &'static str },

    #[error("not a pcap or pcapng capture: it begins with \"{}\"", start.escape_ascii())]
    NotACapture { start: Vec<u8> },

    #[error("the capture ends inside its file header, after {length} bytes")]
    ShortHeader { length: u64 },

    #[error(
        "link type {link_type}, declared at byte {offset}, is not supported; \
         Ethernet, Linux cooked, BSD loopback and raw IP are"
    )]
    LinkType { link_type: u16, offset: u64 },

    #[error("the capture is corrupt: the record at byte {offset} claims a length of {length}")]
    Length { length: u32, offset: u64 },

    #[error("the pcapng block at byte {offset} {problem}")]
    Block { problem: &'static str, offset: u64 },

    #[error("there is no frame {number}: the capture has {frames}")]
    NoFrame { number: u64, frames: u64 },

    #[error("frame {number} {problem}")]
    Frame { number: u64, problem: &'static str },
}
