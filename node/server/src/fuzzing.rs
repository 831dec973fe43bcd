//! These are the entry points for `tests/fuzz`. Each takes any bytes, and panics only if it has found a bug.

use ringcache_access::users;
use ringcache_base::text;

use crate::resp;

/// Checks that the input gives the same commands and the same error, however it is cut up.
pub fn resp(input: &[u8]) {
    let Some((&piece, input)) = input.split_first() else { return };
    assert_eq!(resp::parse_all(input, || usize::from(piece) + 1), resp::parse_all(input, || usize::MAX));
}

/// Reads the input as a snapshot or a log, as the records of a block that has passed its checksum, and as a users file.
pub fn files(input: &[u8]) {
    ringcache_persistence::fuzz_load(input);
    let _ = text::decode(input).and_then(|text| users::parse(&text));
}
