//! Changing the IP header of an Ethernet frame in place, with its checksums.

use router_common::maps::RAISED_TTL;

use crate::frame::{Bytes, Headers};
use crate::headers::{ETHERNET, Ip, Udp, ttl};

/// The offset of [`Ip::ttl_word`] in an Ethernet frame.
#[inline(always)]
pub fn ttl_word_offset(is_v6: bool) -> u32 {
    ETHERNET + if is_v6 { 4 } else { 8 }
}

/// An [`Ip::ttl_word`] after one more hop. A TTL of 1 stays.
#[inline(always)]
pub fn next_ttl_word(ttl_word: u32, is_v6: bool) -> u32 {
    let word = u32::from_le(ttl_word);
    if ttl(ttl_word, is_v6) <= 1 {
        ttl_word
    } else if is_v6 {
        (word - (1 << 24)).to_le()
    } else {
        // The checksum goes up as much as the TTL goes down, and wraps before it reaches 0xffff
        // (RFC 1624).
        let carry = ((word >> 16) + 2) >> 16;
        (word - 1).wrapping_add((1 + carry) << 16).to_le()
    }
}

/// An [`Ip::ttl_word`] whose TTL of 1 has become [`RAISED_TTL`].
#[inline(always)]
pub fn raised_ttl_word(ttl_word: u32, is_v6: bool) -> u32 {
    let (word, rise) = (u32::from_le(ttl_word), RAISED_TTL - 1);
    if is_v6 {
        (word + (rise << 24)).to_le()
    } else {
        let checksum = !fold(u64::from(!word >> 16) + u64::from(rise));
        ((word & 0xffff) + rise + (u32::from(checksum) << 16)).to_le()
    }
}

/// Lowers the TTL in an Ethernet frame.
#[inline(always)]
pub fn lower_ttl(headers: Headers, is_v6: bool) -> Option<()> {
    let lower = |is_v6| {
        let offset = ttl_word_offset(is_v6);
        headers.write(offset as usize, next_ttl_word(headers.read(offset)?, is_v6))
    };
    // Each offset must be a constant.
    if is_v6 { lower(true) } else { lower(false) }
}

/// Sets the destination of an IPv4 packet with no options, and adjusts the IP and UDP
/// checksums (RFC 1624, equation 3). The latter must be finished.
#[inline(always)]
pub fn readdress(headers: Headers, to: u32) -> Option<()> {
    const IP_CHECKSUM: u32 = ETHERNET + 10;
    const DESTINATION: u32 = ETHERNET + 16;
    const UDP_CHECKSUM: u32 = Ip::plain_body(false) + Udp::CHECKSUM;
    let change = u64::from(!headers.read::<u32>(DESTINATION)?) + u64::from(to);
    let adjusted = |checksum: u16| !fold(u64::from(!checksum) + change);
    // In UDP, 0 means that there is none (RFC 768).
    let udp = match headers.read(UDP_CHECKSUM)? {
        0 => 0,
        checksum => Some(adjusted(checksum)).filter(|&new| new != 0).unwrap_or(u16::MAX),
    };
    headers.write(UDP_CHECKSUM as usize, udp)?;
    headers.write(IP_CHECKSUM as usize, adjusted(headers.read(IP_CHECKSUM)?))?;
    headers.write(DESTINATION as usize, to)
}

/// The one's complement sum of the 16-bit words of `sum`, which is below 2^48.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}
