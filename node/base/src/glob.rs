//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

pub const MAX_PATTERN_BYTES: usize = 4 << 10;
/// A match may look at `cost` bytes of the pattern, and this many more for each byte of the text.
const COST_PER_BYTE: usize = 16;

/// Returns whether the pattern matches the text, or `None` if the match is too costly. Only the last `*` is ever
/// retried, so no pattern takes exponential time.
pub fn matches(mut pattern: &[u8], mut text: &[u8], cost: usize) -> Option<bool> {
    let mut last_star: Option<(&[u8], &[u8])> = None;
    let mut allowance = cost + COST_PER_BYTE * text.len();
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return Some(true),
            ([b'*', rest @ ..], _) => {
                pattern = rest;
                last_star = Some((rest, text));
            }
            (_, []) => return Some(false),
            (_, [byte, tail @ ..]) => {
                let (is_match, rest) = match_one(pattern, *byte);
                allowance = allowance.checked_sub(pattern.len() - rest.len())?;
                match last_star {
                    _ if is_match => (pattern, text) = (rest, tail),
                    Some((after_star, [_, later @ ..])) => {
                        // The last `*` takes one more byte, and matching starts again behind it.
                        (pattern, text) = (after_star, later);
                        last_star = Some((after_star, later));
                    }
                    _ => return Some(false),
                }
            }
        }
    }
}

/// Returns whether the pattern's first element matches the byte, and the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    let (negated, mut class) = match pattern {
        [] => return (false, pattern),
        [b'?', rest @ ..] => return (true, rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => return (*literal == byte, rest),
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (found != negated, rest),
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

    use super::match_one;

    fn matches(pattern: &[u8], text: &[u8]) -> Option<bool> {
        super::matches(pattern, text, crate::limits::Limits::DEFAULT.pattern_cost)
    }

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
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), Some(expected), "{pattern} on {text}");
        }
        assert_eq!(matches(format!("{}b", "a*".repeat(100)).as_bytes(), &[b'a'; 1000]), Some(false));
        assert_eq!(matches(format!("*{}b", "a".repeat(4000)).as_bytes(), &[b'a'; 100_000]), None);
    }

    #[test]
    fn retrying_the_last_star_is_as_good_as_retrying_all() {
        fn exhaustive(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| exhaustive(rest, &text[skip..])),
                (_, [byte, tail @ ..]) => matches!(match_one(pattern, *byte), (true, rest) if exhaustive(rest, tail)),
                (_, []) => pattern.is_empty(),
            }
        }
        let mut rng = StdRng::seed_from_u64(1);
        let mut word = |letters: &[u8]| -> Vec<u8> {
            (0..rng.random_range(0..8)).map(|_| *letters.choose(&mut rng).unwrap()).collect()
        };
        for _ in 0..50_000 {
            let (pattern, text) = (word(b"aab**?[]^-\\"), word(b"ab"));
            assert_eq!(matches(&pattern, &text), Some(exhaustive(&pattern, &text)), "{pattern:?} on {text:?}");
        }
    }
}
