//! Finds the longest common subsequence of two strings, for `LCS`.
//!
//! Along a row of the textbook table, each length is the one before it or one more. So a cell takes one bit, and one
//! addition fills 64 of them (Crochemore, Iliopoulos, Pinzon and Reid, 2001).

/// This limit bounds the time as well as the memory, since each word of the table is computed once.
pub const MAX_TABLE_BYTES: usize = 16 << 20;

/// A stretch of the subsequence that is unbroken in both strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    pub left_at: usize,
    pub right_at: usize,
    pub len: usize,
}

/// Returns the matches from last to first, or `None` if the table would be too large. Of several longest subsequences,
/// it picks the one that Redis does.
pub fn matches(left: &[u8], right: &[u8]) -> Option<Vec<Match>> {
    let mut matches: Vec<Match> = Vec::new();
    if left.is_empty() || right.is_empty() {
        return Some(matches);
    }
    let table = Table::new(left, right)?;
    let (mut left_end, mut right_end) = (left.len(), right.len());
    while left_end > 0 && right_end > 0 {
        let (left_at, right_at) = (left_end - 1, right_end - 1);
        if left[left_at] == right[right_at] {
            let after = matches.pop_if(|after| (after.left_at, after.right_at) == (left_end, right_end));
            matches.push(Match { left_at, right_at, len: 1 + after.map_or(0, |after| after.len) });
            (left_end, right_end) = (left_at, right_at);
        } else if table.is_spare(left_end, right_at) {
            right_end = right_at;
        } else {
            left_end = left_at;
        }
    }
    Some(matches)
}

/// The table has a row for each prefix of the left string, with a bit for each byte of the right.
struct Table {
    words: Vec<u64>,
    row_words: usize,
}

impl Table {
    fn new(left: &[u8], right: &[u8]) -> Option<Self> {
        let (rows, row_words) = (left.len() + 1, right.len().div_ceil(64));
        if (rows + 256).saturating_mul(row_words) > MAX_TABLE_BYTES / 8 {
            return None;
        }
        let mut places = vec![0u64; 256 * row_words];
        for (at, &byte) in right.iter().enumerate() {
            places[usize::from(byte) * row_words + at / 64] |= 1 << (at % 64);
        }
        let mut words = vec![u64::MAX; rows * row_words];
        for (row, &byte) in left.iter().enumerate() {
            let (above, below) = words[row * row_words..].split_at_mut(row_words);
            let mut carry = false;
            for ((&above, below), &equal) in above.iter().zip(below).zip(&places[usize::from(byte) * row_words..]) {
                let sum;
                (sum, carry) = above.carrying_add(above & equal, carry);
                *below = sum | above & !equal;
            }
        }
        Some(Self { words, row_words })
    }

    /// Whether `left[..left_end]` has as much in common with `right[..right_at]` as with one byte more.
    fn is_spare(&self, left_end: usize, right_at: usize) -> bool {
        self.words[left_end * self.row_words + right_at / 64] >> (right_at % 64) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn textbook_length(left: &[u8], right: &[u8]) -> usize {
        let mut row = vec![0; right.len() + 1];
        for byte in left {
            let above = row.clone();
            for (at, other) in right.iter().enumerate() {
                row[at + 1] = if byte == other { above[at] + 1 } else { row[at].max(above[at + 1]) };
            }
        }
        row[right.len()]
    }

    #[test]
    fn the_matches_are_common_in_order_and_longest() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let letters = random.random_range(1..40);
            let [left, right]: [Vec<u8>; 2] =
                [(); 2].map(|()| (0..random.random_range(0..200)).map(|_| random.random_range(0..letters)).collect());
            let found = matches(&left, &right).unwrap();
            assert!(
                found
                    .iter()
                    .all(|stretch| left[stretch.left_at..][..stretch.len] == right[stretch.right_at..][..stretch.len])
            );
            assert!(found.is_sorted_by(|b, a| a.left_at + a.len <= b.left_at && a.right_at + a.len <= b.right_at));
            assert_eq!(found.iter().map(|stretch| stretch.len).sum::<usize>(), textbook_length(&left, &right));
        }
    }

    #[test]
    fn the_table_is_bounded_whatever_its_shape() {
        let long = vec![0; 4 << 20];
        assert_eq!(matches(&long[..11_000], &long[..11_000]).unwrap().len(), 1);
        for (left, right) in [(12_000, 12_000), (1, long.len()), (long.len(), 1)] {
            assert_eq!(matches(&long[..left], &long[..right]), None);
        }
    }
}
