//! Recognises the RESP2 replies that `GET` and `SET` can have, without copying them.

use std::io::{self, ErrorKind};

const MAX_LINE_BYTES: usize = 64 << 10;
/// Redis's own limit.
const MAX_DATA_BYTES: usize = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reply<'a> {
    Status,
    Data,
    Null,
    Error(&'a [u8]),
}

/// The first reply and its length, or `None` if it has not all arrived.
pub(super) fn parse(input: &[u8]) -> io::Result<Option<(Reply<'_>, usize)>> {
    let invalid = || io::Error::new(ErrorKind::InvalidData, "the reply is not one that GET or SET has in RESP2");
    let Some(kind) = input.first() else { return Ok(None) };
    if !b"+-$".contains(kind) {
        return Err(invalid());
    }
    let Some(newline) = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_LINE_BYTES { Ok(None) } else { Err(invalid()) };
    };
    let (line, line_end) = (input[1..newline].strip_suffix(b"\r").ok_or_else(invalid)?, newline + 1);
    Ok(match (kind, line) {
        (b'+', _) => Some((Reply::Status, line_end)),
        (b'-', _) => Some((Reply::Error(line), line_end)),
        (_, b"-1") => Some((Reply::Null, line_end)),
        _ => {
            let length = str::from_utf8(line).ok().and_then(|digits| digits.parse::<usize>().ok());
            let data_end = line_end + length.filter(|&length| length <= MAX_DATA_BYTES).ok_or_else(invalid)?;
            match input.get(data_end..data_end + 2) {
                None => None,
                Some(b"\r\n") => Some((Reply::Data, data_end + 2)),
                Some(_) => return Err(invalid()),
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn encoded_reply() -> impl Strategy<Value = (Vec<u8>, Reply<'static>)> {
        let data = |data: Vec<u8>| [format!("${}\r\n", data.len()).as_bytes(), &data, b"\r\n"].concat();
        prop_oneof![
            Just((b"+OK\r\n".to_vec(), Reply::Status)),
            Just((b"$-1\r\n".to_vec(), Reply::Null)),
            Just((b"-ERR no\r\n".to_vec(), Reply::Error(b"ERR no"))),
            vec(proptest::sample::select(&b"\r\n$+-1x"[..]), 0..40).prop_map(move |bytes| (data(bytes), Reply::Data)),
        ]
    }

    proptest! {
        #![proptest_config(crate::seeded_cases())]

        #[test]
        fn a_reply_is_found_with_its_last_byte((bytes, reply) in encoded_reply(), after in vec(any::<u8>(), 0..9)) {
            for cut in 0..bytes.len() {
                prop_assert_eq!(parse(&bytes[..cut]).unwrap(), None);
            }
            let input = [&bytes[..], &after].concat();
            prop_assert_eq!(parse(&input).unwrap(), Some((reply, bytes.len())));
        }

        #[test]
        fn noise_yields_only_whole_replies(noise in "[-+$][-0-2\r\n]{0,12}") {
            if let Ok(Some((_, length))) = parse(noise.as_bytes()) {
                prop_assert!(noise[..length].ends_with("\r\n"));
            }
        }
    }

    #[test]
    fn other_protocols_and_endless_replies_are_refused() {
        for input in [&b"HTTP/1.1"[..], b"\0\0\x12\x04", b"$9999999999\r\n", b"$1\r\nabc", &[b'+'; MAX_LINE_BYTES]] {
            assert!(parse(input).is_err(), "{}", input.escape_ascii());
        }
    }
}
