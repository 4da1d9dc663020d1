//! The classic pcap format: one header, then packets.

use std::io::Read;
use std::time::Duration;

use pcap_parser::{parse_pcap_frame, parse_pcap_frame_be, parse_pcap_header};

use super::input::{ByteOrder, Input};
use super::{FileItem, Frame};
use crate::Error;
use crate::link::Framing;

const FILE_HEADER: usize = 24;
const LINK_TYPE_AT: u64 = 20;
const PACKET_HEADER: usize = 16;
const CAPTURED_LENGTH_AT: usize = 8;
const ORIGINAL_LENGTH_AT: usize = 12;

/// Four times the snap length that tcpdump uses for "everything".
const LONGEST_PACKET: u32 = 1 << 20;

pub struct Pcap {
    order: ByteOrder,
    /// The unit of the fraction in a timestamp.
    tick: Duration,
    framing: Framing,
}

impl Pcap {
    pub fn new(input: &mut Input<impl Read>) -> Result<Self, Error> {
        input.fill(FILE_HEADER)?;
        let (_, header) = parse_pcap_header(input.record())
            .map_err(|_| Error::ShortHeader { length: input.end() })?;
        // The upper half of the field describes the frame check sequence.
        let link_type = header.network.0 as u16;
        Ok(Self {
            order: if header.is_bigendian() { ByteOrder::Big } else { ByteOrder::Little },
            tick: Duration::from_nanos(if header.is_nanosecond_precision() { 1 } else { 1000 }),
            framing: Framing::of(link_type)
                .map_err(|link_type| Error::LinkType { link_type, offset: LINK_TYPE_AT })?,
        })
    }

    pub fn read<'a>(&self, input: &'a mut Input<impl Read>) -> Result<FileItem<'a>, Error> {
        if !input.fill(PACKET_HEADER)? {
            return Ok(FileItem::CutOff);
        }
        let length = input.word(CAPTURED_LENGTH_AT, self.order);
        let corrupt = Error::Length { length, offset: input.offset() };
        if length > LONGEST_PACKET {
            return Err(corrupt);
        }
        if !input.fill(PACKET_HEADER + length as usize)? {
            // A wrong length runs past the end too, but it disagrees with the packet's own.
            let plausible = length <= input.word(ORIGINAL_LENGTH_AT, self.order);
            return if plausible { Ok(FileItem::CutOff) } else { Err(corrupt) };
        }
        let parse = match self.order {
            ByteOrder::Little => parse_pcap_frame,
            ByteOrder::Big => parse_pcap_frame_be,
        };
        let (_, packet) = parse(input.record()).map_err(|_| corrupt)?;
        Ok(FileItem::Frame(Frame {
            time: Duration::from_secs(packet.ts_sec.into()) + self.tick * packet.ts_usec,
            interface: 0,
            framing: Ok(self.framing),
            bytes: packet.data,
            snapped: packet.caplen < packet.origlen,
        }))
    }
}
