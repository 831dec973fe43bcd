//! Counts, finds and combines the bits of values. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

/// Returns how many bits of a range are set. The range must lie within the value.
pub fn count(value: &[u8], bits: Range<usize>) -> usize {
    if bits.is_empty() {
        return 0;
    }
    let Span { bytes, before, after } = Span::of(value, &bits);
    let (words, rest) = bytes.as_chunks::<8>();
    let in_words: usize = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    let in_rest: u32 = rest.iter().map(|byte| byte.count_ones()).sum();
    let outside = (bytes[0] & before).count_ones() + (bytes[bytes.len() - 1] & after).count_ones();
    in_words + in_rest as usize - outside as usize
}

/// Returns the position of the first bit of a range that equals `bit`. The range must lie within the value.
pub fn position(value: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    if bits.is_empty() {
        return None;
    }
    let Span { bytes, before, .. } = Span::of(value, &bits);
    let skipped_byte = if bit { 0 } else { u8::MAX };
    let (index, hits) = match (bytes[0] ^ skipped_byte) & !before {
        0 => {
            let skipped =
                1 + 16 * bytes[1..].as_chunks::<16>().0.iter().take_while(|run| **run == [skipped_byte; 16]).count();
            let index = skipped + bytes[skipped..].iter().position(|&byte| byte != skipped_byte)?;
            (index, bytes[index] ^ skipped_byte)
        }
        hits => (0, hits),
    };
    Some((bits.start / 8 + index) * 8 + hits.leading_zeros() as usize).filter(|&found| found < bits.end)
}

/// The bytes that a range of bits touches, with masks for the bits of the first and last that are outside it.
struct Span<'a> {
    bytes: &'a [u8],
    before: u8,
    after: u8,
}

impl<'a> Span<'a> {
    fn of(value: &'a [u8], bits: &Range<usize>) -> Self {
        let last = bits.end - 1;
        Self {
            bytes: &value[bits.start / 8..=last / 8],
            before: !(0xff >> (bits.start % 8)),
            after: 0x7f >> (last % 8),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    /// The complement of one value, or of the union of several.
    Not,
}

/// Combines values bit by bit. The shorter ones count as padded with zeros.
pub fn combine(operator: Operator, values: &[&[u8]]) -> Vec<u8> {
    let len = values.iter().map(|value| value.len()).max().unwrap_or(0);
    match operator {
        Operator::And => {
            let shortest = values.iter().map(|value| value.len()).min().unwrap_or(0);
            let mut result = fold(vec![u8::MAX; len], values, |left, right| left & right);
            result[shortest..].fill(0);
            result
        }
        Operator::Or => fold(vec![0; len], values, |left, right| left | right),
        Operator::Xor => fold(vec![0; len], values, |left, right| left ^ right),
        Operator::Not => fold(vec![u8::MAX; len], values, |left, right| left & !right),
    }
}

fn fold(mut result: Vec<u8>, values: &[&[u8]], step: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    for value in values {
        result.iter_mut().zip(*value).for_each(|(left, &right)| *left = step(*left, right));
    }
    result
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn counts_and_positions_agree_with_reading_each_bit() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..5_000 {
            let mut value = vec![if random.random() { 0 } else { u8::MAX }; random.random_range(1..80)];
            for _ in 0..random.random_range(0..4) {
                *value.choose_mut(&mut random).unwrap() = random.random();
            }
            let bits = random.random_range(0..=value.len() * 8)..random.random_range(0..=value.len() * 8);
            let is_set = |at: &usize| value[at / 8] & (0x80 >> (at % 8)) != 0;
            assert_eq!(count(&value, bits.clone()), bits.clone().filter(is_set).count());
            for bit in [false, true] {
                assert_eq!(position(&value, bits.clone(), bit), bits.clone().find(|at| is_set(at) == bit));
            }
        }
    }

    #[test]
    fn shorter_values_are_padded_with_zeros() {
        let values: [&[u8]; 2] = [&[0b1100], &[0b1010, 0xff]];
        assert_eq!(combine(Operator::And, &values), [0b1000, 0]);
        assert_eq!(combine(Operator::Or, &values), [0b1110, 0xff]);
        assert_eq!(combine(Operator::Xor, &values), [0b0110, 0xff]);
        assert_eq!(combine(Operator::Not, &values[1..]), [0b1111_0101, 0]);
    }
}
