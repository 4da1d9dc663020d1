//! Writers of packets and capture files.

use std::net::Ipv6Addr;

pub const ETHERNET: u16 = 1;
pub const RAW: u16 = 101;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// From port 4000 to port 3000, with a wrong checksum.
pub fn udp(payload: &[u8]) -> Vec<u8> {
    let header = [4000, 3000, 8 + payload.len() as u16, 0xbad].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

/// From 192.0.2.1 to 239.1.2.3. `place` is the word with the flags and the fragment offset.
pub fn ipv4(protocol: u8, id: u16, place: u16, body: &[u8]) -> Vec<u8> {
    let words = [0x4500, 20 + body.len() as u16, id, place].map(u16::to_be_bytes);
    [words.as_flattened(), &[16, protocol, 0, 0, 192, 0, 2, 1, 239, 1, 2, 3], body].concat()
}

/// From 2001:db8::1 to ff15::3.
pub fn ipv6(next_header: u8, body: &[u8]) -> Vec<u8> {
    let [high, low] = (body.len() as u16).to_be_bytes();
    let addresses = ["2001:db8::1", "ff15::3"].map(|a| a.parse::<Ipv6Addr>().unwrap().octets());
    [&[0x60, 0, 0, 0, high, low, next_header, 16], addresses.as_flattened(), body].concat()
}

pub fn packet(payload: &[u8]) -> Vec<u8> {
    ipv4(UDP, 0, 0, &udp(payload))
}

/// A datagram as IPv4 fragments of `size` bytes.
pub fn fragments_v4(id: u16, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    split(payload, size, |at, more, piece| ipv4(UDP, id, (more << 13) | (at / 8), piece))
}

/// A datagram as IPv6 fragments of `size` bytes.
pub fn fragments_v6(id: u16, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    split(payload, size, |at, more, piece| {
        let header = [u16::from(UDP) << 8, at | more, 0, id].map(u16::to_be_bytes);
        ipv6(44, &[header.as_flattened(), piece].concat())
    })
}

fn split(payload: &[u8], size: usize, wrap: impl Fn(u16, u16, &[u8]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let whole = udp(payload);
    let more = |n: usize| u16::from((n + 1) * size < whole.len());
    whole
        .chunks(size)
        .enumerate()
        .map(|(n, piece)| wrap((n * size) as u16, more(n), piece))
        .collect()
}

/// `types` is the EtherType, after any VLAN tags.
pub fn ethernet(types: &[u16], body: &[u8]) -> Vec<u8> {
    let types = types.iter().flat_map(|word| word.to_be_bytes());
    [2; 12].into_iter().chain(types).chain(body.iter().copied()).collect()
}

#[derive(Clone, Copy)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    /// Numbers, each with its width in bytes.
    fn fields(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let bytes = |&(value, width): &(u64, usize)| match self {
            Self::Little => value.to_le_bytes()[..width].to_vec(),
            Self::Big => value.to_be_bytes()[8 - width..].to_vec(),
        };
        fields.iter().flat_map(bytes).collect()
    }

    pub fn pcap_header(self, magic: u64, link_type: u16) -> Vec<u8> {
        self.fields(&[(magic, 4), (2, 2), (4, 2), (0, 8), (65535, 4), (link_type.into(), 4)])
    }

    /// A pcap record that keeps at most `snap` bytes.
    pub fn pcap_record(
        self,
        (seconds, fraction): (u64, u64),
        frame: &[u8],
        snap: usize,
    ) -> Vec<u8> {
        let kept = &frame[..snap.min(frame.len())];
        let header = [seconds, fraction, kept.len() as u64, frame.len() as u64].map(|n| (n, 4));
        [&self.fields(&header), kept].concat()
    }

    pub fn block(self, kind: u64, body: &[u8]) -> Vec<u8> {
        let mut body = body.to_vec();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = (12 + body.len() as u64, 4);
        [self.fields(&[(kind, 4), length]), body, self.fields(&[length])].concat()
    }

    pub fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &self.fields(&[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)]))
    }

    /// `clock` is the values of the options `if_tsresol` and `if_tsoffset`.
    pub fn interface(self, link_type: u16, clock: Option<(u64, u64)>) -> Vec<u8> {
        let mut fields = vec![(link_type.into(), 2), (0, 2), (0, 4)];
        if let Some((unit, epoch)) = clock {
            fields.extend([(9, 2), (1, 2), (unit, 1), (0, 3), (14, 2), (8, 2), (epoch, 8), (0, 4)]);
        }
        self.block(1, &self.fields(&fields))
    }

    pub fn enhanced_packet(self, interface: u64, ticks: u64, frame: &[u8]) -> Vec<u8> {
        let length = frame.len() as u64;
        let header = [interface, ticks >> 32, ticks, length, length].map(|n| (n, 4));
        self.block(6, &[&self.fields(&header), frame].concat())
    }

    pub fn simple_packet(self, frame: &[u8]) -> Vec<u8> {
        self.block(3, &[&self.fields(&[(frame.len() as u64, 4)]), frame].concat())
    }
}

/// A little-endian pcap record at a whole second.
pub fn record(seconds: u64, frame: &[u8]) -> Vec<u8> {
    Order::Little.pcap_record((seconds, 0), frame, usize::MAX)
}

/// A little-endian pcap file, all at time 0.
pub fn pcap(link_type: u16, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = Order::Little.pcap_header(0xa1b2_c3d4, link_type);
    file.extend(frames.iter().flat_map(|frame| record(0, frame)));
    file
}

/// A pcapng file with one interface, all at time 0.
pub fn pcapng(order: Order, link_type: u16, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [order.section(), order.interface(link_type, Some((9, 0)))].concat();
    file.extend(frames.iter().flat_map(|frame| order.enhanced_packet(0, 0, frame)));
    file
}
