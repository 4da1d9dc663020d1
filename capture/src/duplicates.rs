//! Noticing a packet that was captured at several places, as `tcpdump -i any` does on a bridge.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use etherparse::{IpNumber, IpPayloadSlice};

use crate::envelope::Header;
use crate::file::Frame;
use crate::link::Framing;

/// How long a packet may take from one interface to another.
const WINDOW: Duration = Duration::from_millis(100);
/// The same from a bridge's port to the bridge, which have no queue between them.
const AT_ONCE: Duration = Duration::from_millis(2);
/// The most packets that are remembered.
const KEPT: usize = 1 << 14;

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Where a packet was seen: an interface and direction, and any VLAN or tunnel there.
#[derive(Clone, Copy, Eq, PartialEq)]
pub struct Place {
    hash: u64,
    /// The older cooked header does not say which interface it is.
    is_vague: bool,
}

impl Place {
    pub fn of(frame: &Frame, framing: Framing) -> Self {
        let cooked = match framing {
            // The direction, the kind of device and the sender's address.
            Framing::LinuxCooked => frame.bytes.get(..12),
            // The interface's index, the kind of device and the direction.
            Framing::LinuxCookedV2 => frame.bytes.get(4..11),
            _ => None,
        };
        let is_vague = matches!(framing, Framing::LinuxCooked);
        Self { hash: hash((frame.interface, cooked)), is_vague }
    }

    pub fn within(self, part: impl Hash) -> Self {
        Self { hash: hash((self.hash, part)), ..self }
    }

    pub fn number(self) -> u32 {
        self.hash as u32
    }
}

#[derive(Default)]
pub struct Duplicates {
    /// When and where each recent packet last counted, and a hash of its addresses and id.
    seen: HashMap<u64, (Duration, Place, u64)>,
    order: VecDeque<u64>,
}

impl Duplicates {
    /// Notes a packet, and says whether it is a copy. One that comes again at the same place was
    /// sent again, and is none.
    pub fn has(&mut self, time: Duration, at: Place, header: &Header, ip: &IpPayloadSlice) -> bool {
        // Routers change the TTL, and an offload fills in the UDP checksum.
        let content = match ip.payload.split_at_checked(8) {
            Some((udp, rest)) if ip.ip_number == IpNumber::UDP && header.offset == 0 => {
                (&udp[..6], rest)
            }
            _ => (ip.payload, &[][..]),
        };
        // afspd may change a whole datagram's addresses too. A fragment has nothing else to go by.
        let identity = hash((header.source, header.destination, header.id));
        let key = hash((ip.fragmented.then_some(identity), header.offset, content));
        if let Some(&(first, place, former)) = self.seen.get(&key) {
            let gap = time.abs_diff(first);
            if if place == at {
                at.is_vague && former == identity && gap < AT_ONCE
            } else {
                gap < WINDOW
            } {
                return true;
            }
        }
        if self.seen.insert(key, (time, at, identity)).is_none() {
            self.order.push_back(key);
        }
        if let Some(oldest) = self.order.pop_front_if(|_| self.seen.len() > KEPT) {
            self.seen.remove(&oldest);
        }
        false
    }
}
