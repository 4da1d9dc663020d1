//! Coding bytes as their differences from others.
//!
//! For each 64 bytes, a mask says which words of eight differ. Each such word is a mask of the
//! bytes that differ, and then those bytes.

use crate::Malformed;

/// Writes how `new` differs from `base`. Bytes past the end of `base` all differ.
pub fn encode(new: &[u8], base: &[u8], out: &mut Vec<u8>) {
    for (block, start) in new.chunks(64).zip((0..).step_by(64)) {
        let mask_at = out.len();
        out.push(0);
        for (word, n) in block.chunks(8).zip(0..) {
            let mask = differing(word, base.get(start + 8 * n..).unwrap_or_default());
            if mask != 0 {
                out[mask_at] |= 1 << n;
                out.push(mask);
                out.extend(bits(mask).map(|n| word[n]));
            }
        }
    }
}

/// Turns a copy of the base into the new bytes.
pub fn apply(bytes: &mut [u8], input: &mut &[u8]) -> Result<(), Malformed> {
    let mut next = || input.split_off_first().copied().ok_or(Malformed);
    for block in bytes.chunks_mut(64) {
        for word in bits(next()?) {
            for byte in bits(next()?) {
                *block.get_mut(8 * word + byte).ok_or(Malformed)? = next()?;
            }
        }
    }
    Ok(())
}

/// A bit for each byte of `word` that `base` does not have in the same place.
fn differing(word: &[u8], base: &[u8]) -> u8 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    if let Some((word, base)) = word.first_chunk().zip(base.first_chunk()) {
        let xor = u64::from_le_bytes(*word) ^ u64::from_le_bytes(*base);
        let top_bits = (((xor & LOW) + LOW) | xor) & !LOW;
        // The product gathers those eight bits in its top byte.
        return (top_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u8;
    }
    word.iter().zip(0..).map(|(byte, n)| u8::from(base.get(n) != Some(byte)) << n).sum()
}

fn bits(mut mask: u8) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_differs_is_written() {
        let (base, mut new) = ([7; 66], [7; 68]);
        (new[1], new[7], new[16]) = (0x87, 6, 0);
        let mut coded = Vec::new();
        encode(&new, &base, &mut coded);
        assert_eq!(coded, [0b101, 0b1000_0010, 0x87, 6, 1, 0, 1, 0b1100, 7, 7]);
        let mut decoded = [&base[..], &[99, 99]].concat();
        apply(&mut decoded, &mut &coded[..]).unwrap();
        assert_eq!(decoded, new);
    }
}
