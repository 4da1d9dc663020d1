//! Link-layer framing.

use etherparse::EtherType;

/// What precedes the network layer in a captured frame.
#[derive(Clone, Copy)]
pub enum Framing {
    Ethernet,
    LinuxCooked,
    LinuxCookedV2,
    BsdLoopback,
    RawIp,
}

/// Stands for any protocol that has no EtherType.
const OTHER: EtherType = EtherType(0);

impl Framing {
    /// The framing of a `LINKTYPE_` value, or else the value.
    pub fn of(link_type: u16) -> Result<Self, u16> {
        match link_type {
            1 => Ok(Self::Ethernet),
            113 => Ok(Self::LinuxCooked),
            276 => Ok(Self::LinuxCookedV2),
            0 | 108 => Ok(Self::BsdLoopback),
            // 12 and 14 are the systems' own numbers for 101, which old programs wrote.
            12 | 14 | 101 | 228 | 229 => Ok(Self::RawIp),
            _ => Err(link_type),
        }
    }

    /// The frame's protocol and payload, VLAN tags included. `None` if it is too short.
    pub fn strip(self, frame: &[u8]) -> Option<(EtherType, &[u8])> {
        let header = |length: usize, protocol_at: usize| {
            let (header, payload) = frame.split_at_checked(length)?;
            let protocol = u16::from_be_bytes([header[protocol_at], header[protocol_at + 1]]);
            Some((EtherType(protocol), payload))
        };
        match self {
            Self::Ethernet => header(14, 12),
            Self::LinuxCooked => header(16, 14),
            Self::LinuxCookedV2 => header(20, 0),
            Self::BsdLoopback => {
                // The address family, in either byte order. Each system has its own for IPv6.
                let (family, payload) = frame.split_first_chunk()?;
                let protocol = match u32::from_le_bytes(*family).min(u32::from_be_bytes(*family)) {
                    2 => EtherType::IPV4,
                    10 | 23 | 24 | 28 | 30 => EtherType::IPV6,
                    _ => OTHER,
                };
                Some((protocol, payload))
            }
            Self::RawIp => match frame.first()? >> 4 {
                4 => Some((EtherType::IPV4, frame)),
                6 => Some((EtherType::IPV6, frame)),
                _ => Some((OTHER, frame)),
            },
        }
    }
}
