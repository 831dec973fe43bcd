//! Commands that add to a number that is stored as a string.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::{Access, Kind, WriteOptions};

use crate::args::integer;
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Counters", rows: &[
    keyed("incr", 2, FAST_STORE, KEY, incr, "key").event("incrby"),
    keyed("decr", 2, FAST_STORE, KEY, decr, "key").event("incrby"),
    keyed("incrby", 3, FAST_STORE, KEY, incr_by, "key increment"),
    keyed("decrby", 3, FAST_STORE, KEY, decr_by, "key decrement").event("incrby"),
    keyed("incrbyfloat", 3, FAST_STORE, KEY, incr_by_float, "key increment"),
] };

/// `INCRBYFLOAT` keeps this many decimal places, as Redis does.
const PLACES: u32 = 17;
pub(crate) const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");

fn incr(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    add(call, 1, reply)
}

fn decr(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    add(call, -1, reply)
}

fn incr_by(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    add(call, integer(call.args[2])?, reply)
}

fn decr_by(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    add(call, integer(call.args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?, reply)
}

fn add(call: &mut Call<'_, '_>, amount: i64, reply: &mut dyn Reply) -> Result {
    let old = call.get(1, Kind::String, Access::Update)?;
    let sum = old.map_or(Ok(0), |old| integer(old.value))?.checked_add(amount);
    let sum = sum.ok_or(OVERFLOW)?;
    let deadline_ms = old.and_then(|old| old.deadline_ms);
    let (shard, key) = call.key();
    shard.put_as(
        &key,
        Kind::String,
        itoa::Buffer::new().format(sum).as_bytes(),
        WriteOptions::keeping_ttl(deadline_ms),
    )?;
    reply.integer(sum);
    Ok(())
}

fn incr_by_float(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let amount = call.args[2];
    let old = call.get(1, Kind::String, Access::Update)?;
    let sum = add_decimals(old.map_or(b"0", |old| old.value), amount)?;
    let deadline_ms = old.and_then(|old| old.deadline_ms);
    let (shard, key) = call.key();
    shard.put_as(&key, Kind::String, sum.as_bytes(), WriteOptions::keeping_ttl(deadline_ms))?;
    reply.string(&sum);
    Ok(())
}

/// Adds two numbers that are given as text. Redis adds in 80-bit floats, so that 0.1 + 0.2 prints as 0.3. This adds
/// exact decimals, which agree with Redis wherever its rounding does not show. Numbers too large for those decimals are
/// added as 64-bit floats.
pub(crate) fn add_decimals(left: &[u8], right: &[u8]) -> Result<String> {
    let ((left, left_float), (right, right_float)) = (float(left)?, float(right)?);
    if let Some(sum) = scaled(left).zip(scaled(right)).and_then(|(left, right)| left.checked_add(right)) {
        let sign = if sum < 0 { "-" } else { "" };
        let size = sum.unsigned_abs();
        let one = 10u128.pow(PLACES);
        let text = format!("{sign}{}.{:0places$}", size / one, size % one, places = PLACES as usize);
        return Ok(text.trim_end_matches('0').trim_end_matches('.').into());
    }
    let sum = Some(left_float + right_float).filter(|sum| sum.is_finite());
    sum.map(|sum| sum.to_string()).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))
}

pub(crate) fn float(text: &[u8]) -> Result<(&str, f64)> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() < 5 << 10).ok_or(Error::NOT_A_FLOAT)?;
    text.parse::<f64>().ok().filter(|number| !number.is_nan()).map(|number| (text, number)).ok_or(Error::NOT_A_FLOAT)
}

/// Converts a valid float's text to a rounded count of 10^-`PLACES`. Returns `None` if the count does not fit.
fn scaled(text: &str) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: i128 = format!("{whole}{fraction}").parse().ok()?;
    let shift = i32::from(exponent.parse::<i16>().ok()?) + PLACES as i32 - fraction.len() as i32;
    match (shift >= 0, 10i128.checked_pow(shift.unsigned_abs())) {
        (true, factor) => digits.checked_mul(factor?),
        (false, Some(divisor)) => Some(digits.checked_add(digits.signum() * (divisor / 2))? / divisor),
        (false, None) => Some(0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_add_as_people_expect() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("10.50", "-0.5", "10"),
            ("5.0e3", "2.0e2", "5200"),
            ("-.25", "+0", "-0.25"),
            ("1", "-1", "0"),
            ("9223372036854775807", "1", "9223372036854775808"),
            ("0", "1e-300", "0"),
            ("1e22", "1e22", "20000000000000000000000"),
        ];
        for (left, right, sum) in cases {
            assert_eq!(add_decimals(left.as_bytes(), right.as_bytes()).as_deref(), Ok(sum));
        }
        for bad in ["", " 1", "nan", "1,5", "inf"] {
            assert!(add_decimals(b"1", bad.as_bytes()).is_err(), "{bad:?}");
        }
    }
}
