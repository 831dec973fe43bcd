//! Floating-point numbers as Redis reads and writes them.

use std::io::Write;

/// Parses a number. It refuses NaN, and a number too large or too small for an `f64`.
pub fn double(text: &[u8]) -> Option<f64> {
    let number = loose_double(text)?;
    let mantissa = text.split(|byte| byte.eq_ignore_ascii_case(&b'e')).next()?;
    let is_out_of_range =
        (number.is_infinite() || number == 0.0) && mantissa.iter().any(|byte| (b'1'..=b'9').contains(byte));
    (!is_out_of_range).then_some(number)
}

/// Parses a number, and refuses only NaN. A number too large or too small for an `f64` becomes infinity or zero.
pub fn loose_double(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// The shortest text that reads back as the same number. As in Redis, the text has an exponent only where that saves
/// several zeros.
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    pub fn new(double: f64) -> Self {
        // Redis prints whole numbers up to this size as integers, however many zeros they end in.
        const LARGEST_INTEGER: f64 = (i64::MAX / 2) as f64;
        if double.is_nan() {
            return Self::of(format_args!("nan"));
        }
        if double.fract() == 0.0 && double != 0.0 && double.abs() <= LARGEST_INTEGER {
            return Self::of(format_args!("{}", double as i64));
        }
        let scientific = Self::of(format_args!("{double:e}"));
        let Some((mantissa, exponent)) = scientific.as_str().split_once('e') else { return scientific };
        let exponent: i32 = exponent.parse().expect("an exponent is a small integer");
        let trailing_zeros = exponent + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
        if (-6..8).contains(&trailing_zeros) || trailing_zeros < 0 && exponent.abs() < 4 {
            Self::of(format_args!("{double}"))
        } else {
            Self::of(format_args!("{mantissa}e{exponent:+}"))
        }
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).expect("it was formatted as text")
    }

    fn of(text: std::fmt::Arguments<'_>) -> Self {
        let mut bytes = [0; 32];
        let mut space = &mut bytes[..];
        space.write_fmt(text).expect("17 digits, 7 zeros and a sign fit");
        Self { len: 32 - space.len(), bytes }
    }
}
