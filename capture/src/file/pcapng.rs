//! The pcapng format: sections, each with its own byte order and interfaces.

use std::io::Read;
use std::time::Duration;

use pcap_parser::{Block, InterfaceDescriptionBlock, parse_block_be, parse_block_le};

use super::input::{ByteOrder, Input};
use super::{FileItem, Frame};
use crate::Error;
use crate::link::Framing;

/// A type, a length, and the length again.
const SHORTEST_BLOCK: u32 = 12;
const LONGEST_BLOCK: u32 = 1 << 24;
const MOST_INTERFACES: usize = 1 << 16;

pub const SECTION_HEADER: u32 = 0x0a0d_0d0a;
pub const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
pub const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
pub const ENHANCED_PACKET: u32 = 6;

pub struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// The time of the latest packet. It stands in for that of a simple packet, which has none.
    time: Duration,
    /// Whether any packet had a link type that can be read.
    has_known_link: bool,
    /// The first link type of a packet that cannot, and where it was declared.
    unknown_link: Option<(u16, u64)>,
}

impl Pcapng {
    pub fn new(input: &mut Input<impl Read>) -> Result<Self, Error> {
        let mut file = Self {
            order: ByteOrder::Little,
            interfaces: Vec::new(),
            time: Duration::ZERO,
            has_known_link: false,
            unknown_link: None,
        };
        match file.read(input)? {
            FileItem::CutOff => Err(Error::ShortHeader { length: input.end() }),
            _ => Ok(file),
        }
    }

    /// Fails if there were packets, but none of a link type that can be read.
    pub fn finish(&self) -> Result<(), Error> {
        match self.unknown_link.filter(|_| !self.has_known_link) {
            Some((link_type, offset)) => Err(Error::LinkType { link_type, offset }),
            None => Ok(()),
        }
    }

    pub fn read<'a>(&mut self, input: &'a mut Input<impl Read>) -> Result<FileItem<'a>, Error> {
        let offset = input.offset();
        let refuse = |problem| Error::Block { problem, offset };
        if !input.fill(SHORTEST_BLOCK as usize)? {
            return Ok(FileItem::CutOff);
        }
        let kind = input.word(0, self.order);
        if kind == SECTION_HEADER {
            self.interfaces.clear();
            self.order = [ByteOrder::Little, ByteOrder::Big]
                .into_iter()
                .find(|&order| input.word(8, order) == BYTE_ORDER_MAGIC)
                .ok_or(refuse("starts a section but has no byte-order mark"))?;
        }

        let length = input.word(4, self.order);
        if !(SHORTEST_BLOCK..=LONGEST_BLOCK).contains(&length) || !length.is_multiple_of(4) {
            return Err(Error::Length { length, offset });
        }
        if !input.fill(length as usize)? {
            return Ok(FileItem::CutOff);
        }
        if input.word(length as usize - 4, self.order) != length {
            return Err(Error::Length { length, offset });
        }

        let parse = match (kind, self.order) {
            (INTERFACE | SIMPLE_PACKET | ENHANCED_PACKET, ByteOrder::Little) => parse_block_le,
            (INTERFACE | SIMPLE_PACKET | ENHANCED_PACKET, ByteOrder::Big) => parse_block_be,
            (OBSOLETE_PACKET, _) => {
                return Err(refuse("is of an obsolete type; rewrite the file with `editcap`"));
            }
            _ => return Ok(FileItem::Other),
        };
        let (_, block) = parse(input.record()).map_err(|_| refuse("is corrupt"))?;
        self.interpret(block, offset)
    }

    fn interpret<'a>(&mut self, block: Block<'a>, offset: u64) -> Result<FileItem<'a>, Error> {
        let refuse = |problem| Error::Block { problem, offset };
        let described = |id: u32| {
            self.interfaces.get(id as usize).ok_or(refuse("is from an undeclared interface"))
        };
        let (id, padded, captured, original) = match block {
            Block::EnhancedPacket(packet) => {
                let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
                self.time = described(packet.if_id)?.time(ticks);
                (packet.if_id, packet.data, packet.caplen, packet.origlen)
            }
            Block::SimplePacket(packet) => {
                (0, packet.data, packet.origlen.min(described(0)?.snap_length), packet.origlen)
            }
            Block::InterfaceDescription(description) => {
                if self.interfaces.len() == MOST_INTERFACES {
                    return Err(refuse("declares more interfaces than any machine has"));
                }
                let interface = Interface::new(&description, self.order, offset);
                self.interfaces.push(interface.ok_or(refuse("has an impossible time unit"))?);
                return Ok(FileItem::Other);
            }
            _ => return Ok(FileItem::Other),
        };
        let interface = described(id)?;
        let (framing, offset) = (Framing::of(interface.link_type), interface.declared_at);
        self.has_known_link |= framing.is_ok();
        self.unknown_link = self.unknown_link.or(framing.err().map(|it| (it, offset)));
        Ok(FileItem::Frame(Frame {
            time: self.time,
            interface: id,
            framing,
            bytes: padded.get(..captured as usize).ok_or(refuse("is shorter than its packet"))?,
            snapped: captured < original,
        }))
    }
}

struct Interface {
    link_type: u16,
    snap_length: u32,
    ticks_per_second: u64,
    /// Seconds to add to every timestamp.
    epoch: i64,
    declared_at: u64,
}

impl Interface {
    fn new(block: &InterfaceDescriptionBlock, order: ByteOrder, declared_at: u64) -> Option<Self> {
        // pcap-parser refuses binary time units, and reads every offset as little-endian.
        let base: u64 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let epoch = match order {
            ByteOrder::Little => block.if_tsoffset,
            ByteOrder::Big => block.if_tsoffset.swap_bytes(),
        };
        Some(Self {
            link_type: block.linktype.0 as u16,
            snap_length: if block.snaplen == 0 { u32::MAX } else { block.snaplen },
            ticks_per_second: base.checked_pow((block.if_tsresol & 0x7f).into())?,
            epoch,
            declared_at,
        })
    }

    fn time(&self, ticks: u64) -> Duration {
        let seconds = (ticks / self.ticks_per_second).saturating_add_signed(self.epoch);
        let fraction = u128::from(ticks % self.ticks_per_second);
        let nanoseconds = fraction * 1_000_000_000 / u128::from(self.ticks_per_second);
        Duration::new(seconds, nanoseconds as u32)
    }
}
