//! Parsers for the values of options.

use std::time::Duration;

use ringcache_proto::size;

/// The largest value that `bench` and `replay` make up.
pub(crate) const MAX_VALUE_BYTES: usize = 64 << 20;
/// Keeps deadlines far from the end of any clock.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

pub(crate) fn address(text: &str) -> Result<String, String> {
    ringcache_client::internal::checked_address(text).map_err(|_| "expected HOST:PORT, such as 127.0.0.1:7400".into())
}

/// Reads `250ms` or `1h 30m`. A bare number counts seconds, as it does for Redis and for `sleep`.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let duration = duration.filter(|duration| !duration.is_zero() && *duration <= MAX_DURATION);
    duration.ok_or_else(|| "expected a time above zero and up to 100 years, such as 250ms, 5s or 2h".into())
}

pub(crate) fn value_size(text: &str) -> Result<usize, String> {
    let bytes = usize::try_from(size::parse(text)?).ok().filter(|&bytes| bytes <= MAX_VALUE_BYTES);
    bytes.ok_or_else(|| format!("the limit is {}", size::format(MAX_VALUE_BYTES as u64)))
}

/// Reads `0.1` or `10%`.
pub(crate) fn share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse().ok().map(|number: f64| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or_else(|| "expected a share such as 0.1 or 10%".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_positive_and_bounded() {
        for text in ["90", "90s", "1m 30s", "1.5m", "90000ms"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "0", "0s", "-1", "nan", "inf", "1e30", "999years", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn shares_are_fractions_or_percentages() {
        assert_eq!(["0.25", "25%", "1", "0"].map(|text| share(text).unwrap()), [0.25, 0.25, 1.0, 0.0]);
        for text in ["25", "101%", "-0.1", "nan", "%"] {
            assert!(share(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses_need_a_host_and_a_port() {
        assert_eq!(address(" [::1]:7400"), Ok("[::1]:7400".into()));
        for text in ["", "host", ":7400", "host:70000", "http://host:7400"] {
            assert!(address(text).is_err(), "{text}");
        }
    }
}
