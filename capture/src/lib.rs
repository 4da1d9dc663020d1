//! Streams the UDP datagrams of a capture file, in constant memory, and writes them as pcapng.
//!
//! Files are pcap or pcapng, plain or gzipped. Frames are Ethernet (VLAN tags included), Linux
//! cooked, BSD loopback or raw IP. Tunnels are opened, fragments are reassembled, and a packet that
//! was captured on several interfaces counts once. Checksums are not verified, since offload leaves
//! them wrong in any capture that was taken at the sender.
//!
//! ```no_run
//! let mut reader = capture::Reader::open("exercise.pcapng")?;
//! for datagram in &mut reader {
//!     let datagram = datagram?;
//!     println!("{} bytes to {}", datagram.payload.len(), datagram.destination);
//! }
//! println!("{} packets were not UDP", reader.remarks().not_udp);
//! # Ok::<(), capture::Error>(())
//! ```

mod decode;
mod duplicates;
mod envelope;
mod error;
mod file;
mod find;
mod fragments;
mod link;
mod ports;
mod reader;
mod remarks;
mod tunnel;
mod writer;

use std::net::SocketAddr;
use std::time::Duration;

pub use envelope::Envelope;
pub use error::Error;
pub use find::find;
pub use fragments::Reassembler;
pub use ports::{Port, Ports};
pub use reader::Reader;
pub use remarks::Remarks;
pub use writer::Writer;

/// A whole UDP datagram.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Datagram {
    /// When it, or the fragment that completed it, was captured: the time since the Unix epoch.
    /// Times need not increase along a file.
    pub time: Duration,
    /// The sender's address and port.
    pub source: SocketAddr,
    /// The address and port that it was sent to.
    pub destination: SocketAddr,
    /// The TTL or hop limit.
    pub ttl: u8,
    /// What follows the UDP header.
    pub payload: Vec<u8>,
    /// Whether it was reassembled from fragments.
    pub fragmented: bool,
}
