//! Retention rules for all the keys that share a prefix, and their text form: `session: sliding=30m; config: pin`.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::{Renewal, Retention};

const MAX_RULES: usize = 32;
const MAX_TEXT_BYTES: usize = 4096;
const WORDS: &str = "pin, sliding=TIME, adaptive=TIME..TIME, half-life=TIME, saturation=N, elements or evict-elements";

/// A set of rules, of which a key follows the one with its longest prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixRules {
    text: Arc<str>,
    /// The rules are sorted with the longest prefix first.
    rules: Arc<[Rule]>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    prefix: Vec<u8>,
    pub(crate) retention: Retention,
    /// Whether `score` evicts single elements of these collections.
    pub(crate) evicts_elements: bool,
}

impl PrefixRules {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    #[inline]
    pub(crate) fn has_pins(&self) -> bool {
        self.rules.iter().any(|rule| rule.retention.is_pinned)
    }

    /// Returns the rule with the longest prefix that the key has.
    #[inline]
    pub(crate) fn rule_for(&self, key: &[u8]) -> Option<&Rule> {
        self.rules.iter().find(|rule| key.starts_with(&rule.prefix))
    }

    /// Combines a key's own retention with the rule of its prefix. Either can pin it, and its own renewal comes first.
    #[inline]
    pub(crate) fn effective_retention(&self, key: &[u8], own: Retention) -> Retention {
        let Some(Rule { retention: given, .. }) = self.rule_for(key) else { return own };
        Retention { is_pinned: own.is_pinned || given.is_pinned, renewal: own.renewal.or(given.renewal) }
    }
}

impl fmt::Display for PrefixRules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl FromStr for PrefixRules {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lines: Vec<&str> = text.split([';', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
        if text.len() > MAX_TEXT_BYTES || lines.len() > MAX_RULES {
            return Err(format!("expected at most {MAX_RULES} rules, in {MAX_TEXT_BYTES} bytes"));
        }
        let mut rules: Vec<Rule> = Vec::new();
        for line in &lines {
            let rule = rule(line).and_then(|rule| match rules.iter().any(|other| other.prefix == rule.prefix) {
                true => Err("its prefix has a rule already".into()),
                false => Ok(rule),
            });
            rules.push(rule.map_err(|why| format!("in the rule '{}', {why}", line.escape_debug()))?);
        }
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.prefix.len()));
        Ok(Self { text: lines.join("; ").into(), rules: rules.into() })
    }
}

fn rule(line: &str) -> Result<Rule, String> {
    let mut words = line.split_whitespace().peekable();
    let prefix = words.next().filter(|_| words.peek().is_some()).ok_or(format!("expected a prefix, then {WORDS}"))?;
    let mut rule = Rule { prefix: prefix_bytes(prefix)?, retention: Retention::default(), evicts_elements: false };
    let mut half_life_ms = None;
    let mut saturation = None;
    let mut of_elements = false;
    for word in words {
        let renewal = &mut rule.retention.renewal;
        match word.split_once('=').unwrap_or((word, "")) {
            ("pin", "") => rule.retention.is_pinned = true,
            ("elements", "") => of_elements = true,
            ("evict-elements", "") => rule.evicts_elements = true,
            ("sliding" | "adaptive", _) if renewal.is_some() => return Err("there are two TTLs".into()),
            ("sliding", time) => *renewal = Some(Renewal::new(span_ms(time)?, span_ms(time)?)),
            ("adaptive", times) => {
                let (base, max) = times.split_once("..").ok_or("expected two times, such as adaptive=1m..10m")?;
                *renewal = Some(Renewal::new(span_ms(base)?, span_ms(max)?));
            }
            ("half-life", time) => half_life_ms = Some(span_ms(time)?),
            ("saturation", number) => saturation = Some(number.parse().unwrap_or(0)),
            _ => return Err(format!("'{}' is not {WORDS}", word.escape_debug())),
        }
    }
    match &mut rule.retention.renewal {
        Some(renewal) => {
            let half_life_ms = half_life_ms.unwrap_or(renewal.half_life_ms);
            let saturation = saturation.unwrap_or(renewal.saturation);
            *renewal = Renewal { half_life_ms, saturation, of_elements, ..*renewal }.checked()?;
        }
        None if half_life_ms.is_some() || saturation.is_some() || of_elements => {
            return Err("half-life, saturation and elements go with a sliding or adaptive TTL".into());
        }
        None => {}
    }
    Ok(rule)
}

fn span_ms(text: &str) -> Result<u64, String> {
    let span =
        humantime::parse_duration(text).map_err(|_| format!("'{}' is not a time such as 90s", text.escape_debug()))?;
    Ok(span.as_millis().try_into().unwrap_or(u64::MAX))
}

/// Reads a prefix. A star at the end is left out, and an escape such as `%20` is a byte in hexadecimal.
fn prefix_bytes(word: &str) -> Result<Vec<u8>, &'static str> {
    let word = word.strip_suffix('*').unwrap_or(word);
    if word.contains('*') {
        return Err("a prefix is not a pattern; write a star within it as %2A");
    }
    let mut pieces = word.split('%');
    let mut bytes: Vec<u8> = pieces.next().unwrap_or_default().into();
    for piece in pieces {
        let digits = piece.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        bytes.push(digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()).ok_or("write a percent sign as %25")?);
        bytes.extend(&piece.as_bytes()[2..]);
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_longest_prefix_decides() {
        let text = "* sliding=1h\n a%20b* pin ;a adaptive=1m..2m saturation=4 elements evict-elements;";
        let prefixes: PrefixRules = text.parse().unwrap();
        let of = |key: &str| prefixes.effective_retention(key.as_bytes(), Retention::default());
        assert_eq!(of("").renewal, Some(Renewal::new(3_600_000, 3_600_000)));
        assert_eq!(of("a bc"), Retention { is_pinned: true, renewal: None });
        assert_eq!(
            of("ab").renewal,
            Some(Renewal { saturation: 4, of_elements: true, ..Renewal::new(60_000, 120_000) })
        );
        assert_eq!(Retention::decode(of("ab").encode()), of("ab"));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            ("a:", "expected a prefix, then pin"),
            ("a: pinned", "'pinned' is not pin"),
            ("a: sliding=30", "'30' is not a time"),
            ("a: sliding=0s", "from 1 ms"),
            ("a: adaptive=2m..1m", "less than the base"),
            ("a: adaptive=2m", "two times"),
            ("a: elements", "go with a sliding"),
            ("a:*:b pin", "not a pattern"),
            ("100% pin", "%25"),
            ("a pin; a* pin", "a rule already"),
        ] {
            let error = text.parse::<PrefixRules>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn any_text_is_refused_or_read_back_the_same() {
        let pieces = [" ", " ", ";", "a", "é", "%", "2", "*", "pin", "sliding=", "adaptive=", "1s", "..", "elements"];
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..50_000 {
            let text: String = (0..rng.random_range(0..8)).map(|_| *pieces.choose(&mut rng).unwrap()).collect();
            if let Ok(prefixes) = text.parse::<PrefixRules>() {
                assert_eq!(prefixes.to_string().parse(), Ok(prefixes));
            }
        }
    }
}
