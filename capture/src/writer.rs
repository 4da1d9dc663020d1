//! Writing datagrams as pcapng.

use std::io::{self, Write};
use std::net::IpAddr;

use etherparse::PacketBuilder;

use crate::Datagram;
use crate::file::{BYTE_ORDER_MAGIC, ENHANCED_PACKET, INTERFACE, SECTION_HEADER};

const RAW_IP: u32 = 101;
/// The option `if_tsresol`, whose one byte says 10⁻⁹ s, and the end of the options.
const NANOSECONDS: [u32; 3] = [9 | 1 << 16, 9, 0];

/// Writes a pcapng file of raw IP packets: one for each datagram, however long, with its time,
/// addresses and TTL. The file is valid after each call.
pub struct Writer<W>(W);

impl<W: Write> Writer<W> {
    /// Writes the file's header.
    ///
    /// # Errors
    ///
    /// Those of `output`.
    pub fn new(output: W) -> io::Result<Self> {
        let mut writer = Self(output);
        // Version 1.0, of unknown length.
        writer.block(SECTION_HEADER, &[BYTE_ORDER_MAGIC, 1, u32::MAX, u32::MAX], &[])?;
        // No snap length.
        writer.block(INTERFACE, &[&[RAW_IP, 0][..], &NANOSECONDS].concat(), &[])?;
        Ok(writer)
    }

    /// Adds a datagram.
    ///
    /// # Errors
    ///
    /// Those of the output, or if no IP packet could hold the datagram.
    pub fn write(&mut self, datagram: &Datagram) -> io::Result<()> {
        let Datagram { time, source, destination, ttl, ref payload, .. } = *datagram;
        let ip = match (source.ip(), destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), ttl)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), ttl)
            }
            _ => return Err(io::Error::other("a datagram has both an IPv4 and an IPv6 address")),
        };
        let mut packet = Vec::new();
        let headers = ip.udp(source.port(), destination.port());
        headers.write(&mut packet, payload).map_err(io::Error::other)?;
        let ticks = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let length = packet.len() as u32;
        let header = [0, (ticks >> 32) as u32, ticks as u32, length, length];
        self.block(ENHANCED_PACKET, &header, &packet)
    }

    /// Flushes the output.
    ///
    /// # Errors
    ///
    /// Those of the output.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }

    fn block(&mut self, kind: u32, words: &[u32], data: &[u8]) -> io::Result<()> {
        let length = 12 + 4 * words.len() + data.len().next_multiple_of(4);
        let start = [kind, length as u32].into_iter().chain(words.iter().copied());
        let mut block = Vec::from_iter(start.flat_map(u32::to_le_bytes));
        block.extend(data);
        block.resize(length - 4, 0);
        block.extend((length as u32).to_le_bytes());
        self.0.write_all(&block)
    }
}
