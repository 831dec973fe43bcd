//! Groups keys by what is left of them without their ids, as in `user:*:cart`.
//!
//! A part of a key is an id if it looks like one, or if many patterns differ in that part alone.

use std::collections::HashMap;
use std::ops::AddAssign;

use serde::Serialize;

const SEPARATORS: &[u8] = b":/|#{}=,";
const ID: &[u8] = b"*";
const MAX_PARTS: usize = 12;
const MAX_NAME_BYTES: usize = 40;
/// A part with more values than this is an id, except for values that have more than an even share of this many.
const MAX_VALUES: u64 = 50;
const MAX_PATTERNS: usize = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Totals {
    pub(crate) keys: u64,
    pub(crate) bytes: u64,
    pub(crate) expiring_keys: u64,
}

#[derive(Default)]
pub(crate) struct Patterns(HashMap<Vec<u8>, Totals>);

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.bytes += other.bytes;
        self.expiring_keys += other.expiring_keys;
    }
}

impl Patterns {
    pub(crate) fn add(&mut self, key: &[u8], totals: Totals) {
        *self.0.entry(without(key, |_, name| looks_like_id(name))).or_default() += totals;
        if self.0.len() > MAX_PATTERNS {
            let mut patterns = std::mem::take(self).largest_first().into_iter();
            self.0 = patterns.by_ref().take(MAX_PATTERNS / 2).collect();
            patterns.for_each(|(_, rest)| *self.0.entry(ID.into()).or_default() += rest);
        }
    }

    pub(crate) fn largest_first(mut self) -> Vec<(Vec<u8>, Totals)> {
        (0..MAX_PARTS).rev().for_each(|place| self.generalise(place));
        let mut patterns: Vec<(Vec<u8>, Totals)> = self.0.into_iter().collect();
        patterns.sort_by(|a, b| b.1.bytes.cmp(&a.1.bytes).then_with(|| a.0.cmp(&b.0)));
        patterns
    }

    fn generalise(&mut self, place: usize) {
        let mut families: HashMap<Vec<u8>, Vec<(Vec<u8>, Totals)>> = HashMap::new();
        for (pattern, totals) in self.0.drain() {
            families.entry(without(&pattern, |at, _| at == place)).or_default().push((pattern, totals));
        }
        for (general, members) in families {
            let (is_large, keys) = (members.len() as u64 > MAX_VALUES, members.iter().map(|it| it.1.keys).sum::<u64>());
            for (pattern, totals) in members {
                let is_id = is_large && totals.keys * MAX_VALUES <= 2 * keys;
                *self.0.entry(if is_id { general.clone() } else { pattern }).or_default() += totals;
            }
        }
    }
}

/// The key with a star for each part that `is_id` picks by its place and its text, and one for any parts too many.
fn without(key: &[u8], is_id: impl Fn(usize, &[u8]) -> bool) -> Vec<u8> {
    let (mut pattern, mut parts) = (Vec::new(), key.split_inclusive(|byte| SEPARATORS.contains(byte)));
    for (place, part) in parts.by_ref().take(MAX_PARTS).enumerate() {
        let (name, separator) = part.split_at(part.len() - usize::from(SEPARATORS.contains(&part[part.len() - 1])));
        // What comes before the id in `order_17` or `user.17` is worth keeping.
        let label = name.iter().position(|byte| !byte.is_ascii_alphabetic()).filter(|&end| {
            (1..MAX_NAME_BYTES).contains(&end)
                && b"_-.".contains(&name[end])
                && looks_like_id(&name[end + 1..])
                && !name[..end].iter().all(u8::is_ascii_hexdigit)
        });
        match !name.is_empty() && is_id(place, name) {
            true => pattern.extend([label.map_or(&[][..], |end| &name[..=end]), ID, separator].concat()),
            false => pattern.extend(part),
        }
    }
    pattern.extend(parts.next().map_or(&[][..], |_| ID));
    pattern
}

/// Not so a name with a digit or two in it, such as `v2` or `oauth2`.
fn looks_like_id(name: &[u8]) -> bool {
    let digits = name.iter().filter(|byte| byte.is_ascii_digit()).count();
    digits == name.len() || digits > 2 || name.len() > MAX_NAME_BYTES || str::from_utf8(name).is_err()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_found_by_their_look_or_by_their_number() {
        let mut patterns = Patterns::default();
        let word = |number: u32| number.to_string().bytes().map(|digit| char::from(digit + 49)).collect::<String>();
        for number in 0..500 {
            let keys = [
                format!("user:{number}:cart"),
                format!("api:v2:{{{}}}", word(number)),
                format!("order_{number}"),
                format!("{}:{number}", ["eu", "us"][number as usize % 2]),
            ];
            keys.iter().for_each(|key| patterns.add(key.as_bytes(), Totals { keys: 1, bytes: 1, expiring_keys: 0 }));
        }
        let found =
            patterns.largest_first().into_iter().map(|(it, totals)| (String::from_utf8(it).unwrap(), totals.keys));
        let expected = [("api:v2:{*}", 500), ("order_*", 500), ("user:*:cart", 500), ("eu:*", 250), ("us:*", 250)];
        assert_eq!(found.collect::<Vec<_>>(), expected.map(|(pattern, keys)| (pattern.to_owned(), keys)));
    }
}
