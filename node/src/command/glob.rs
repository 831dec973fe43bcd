//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// Matching takes at most the pattern's length times the text's, so patterns are bounded.
pub(super) const MAX_PATTERN_BYTES: usize = 4 << 10;

/// Only the last `*` is ever retried, so no pattern takes exponential time.
pub(super) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut last_star: Option<(&[u8], &[u8])> = None;
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => (pattern, last_star) = (rest, Some((rest, text))),
            (_, []) => return false,
            (_, [byte, tail @ ..]) => match (match_one(pattern, *byte), last_star) {
                (Some(rest), _) => (pattern, text) = (rest, tail),
                (None, Some((rest, [_, later @ ..]))) => {
                    (pattern, text, last_star) = (rest, later, Some((rest, later)))
                }
                (None, _) => return false,
            },
        }
    }
}

/// The rest of the pattern, if its first element matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => return (*literal == byte).then_some(rest),
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (found != negated).then_some(rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [low, b'-', high, rest @ ..] => (low, high, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low.min(high)..=*low.max(high)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn patterns_mean_what_they_do_in_redis() {
        let cases = [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[c-a]llo", "hbllo", true),
            (r"h\*", "h*", true),
            (r"h\*", "ha", false),
            (r"[\]]", "]", true),
            ("a[b", "ab", true),
            (r"a\", r"a\", true),
            ("*", "", true),
            ("", "a", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(!matches(format!("{}b", "a*".repeat(100)).as_bytes(), &[b'a'; 1000]));
    }

    #[test]
    fn retrying_the_last_star_is_as_good_as_retrying_all() {
        fn exhaustive(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| exhaustive(rest, &text[skip..])),
                (_, [byte, tail @ ..]) => match_one(pattern, *byte).is_some_and(|rest| exhaustive(rest, tail)),
                (_, []) => pattern.is_empty(),
            }
        }
        let mut rng = StdRng::seed_from_u64(1);
        let mut word = |letters: &[u8]| -> Vec<u8> {
            (0..rng.random_range(0..8)).map(|_| *letters.choose(&mut rng).unwrap()).collect()
        };
        for _ in 0..50_000 {
            let (pattern, text) = (word(b"aab**?[]^-\\"), word(b"ab"));
            assert_eq!(matches(&pattern, &text), exhaustive(&pattern, &text), "{pattern:?} on {text:?}");
        }
    }
}
