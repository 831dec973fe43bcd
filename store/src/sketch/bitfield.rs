//! Reads and writes integers of any width at any bit of a value, highest bit first, for `BITFIELD`.

use super::Draft;

/// An integer type that an `i64` can hold.
#[derive(Clone, Copy, Debug)]
pub struct Type {
    signed: bool,
    bits: u32,
}

/// What becomes of a number that a field cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// An integer of some type at some bit of a value.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    of: Type,
    first_bit: usize,
}

impl Type {
    pub const BIT: Self = Self { signed: false, bits: 1 };

    /// Returns `None` unless the width is from 1 to 64 bits if signed, or to 63 if not.
    pub fn new(signed: bool, bits: u32) -> Option<Self> {
        (1..=63 + u32::from(signed)).contains(&bits).then_some(Self { signed, bits })
    }

    pub fn bits(self) -> u32 {
        self.bits
    }

    pub fn at(self, first_bit: usize) -> Field {
        Field { of: self, first_bit }
    }

    fn wrap(self, number: i128) -> i64 {
        let unused = 64 - self.bits;
        let low = number as u64;
        if self.signed { (low << unused) as i64 >> unused } else { (low << unused >> unused) as i64 }
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let max = (1 << (self.bits - u32::from(self.signed))) - 1;
        let nearest = number.clamp(if self.signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }
}

impl Field {
    pub fn get(self, value: &Draft<'_>) -> i64 {
        self.of.wrap((self.window(value) >> self.shift()) as i128)
    }

    /// Stores a number and returns the old one, or `None` if the new one was refused. As in Redis, an unsigned field
    /// reads a negative number as a large one.
    pub fn set(self, value: &mut Draft<'_>, number: i64, overflow: Overflow) -> Option<i64> {
        let old = self.get(value);
        let number = if self.of.signed { number.into() } else { number.cast_unsigned().into() };
        self.store(value, number, overflow).map(|_| old)
    }

    /// Adds to the field and returns the new number, or `None` if it was refused.
    pub fn add(self, value: &mut Draft<'_>, amount: i64, overflow: Overflow) -> Option<i64> {
        self.store(value, i128::from(self.get(value)) + i128::from(amount), overflow)
    }

    /// The value grows to hold the field even if the number is refused, as in Redis.
    fn store(self, value: &mut Draft<'_>, number: i128, overflow: Overflow) -> Option<i64> {
        let (start, end) = (self.first_bit / 8, (self.first_bit + self.of.bits as usize).div_ceil(8));
        value.grow_to(end);
        let number = self.of.fit(number, overflow)?;
        let mask = ((1 << self.of.bits) - 1) << self.shift();
        let window = self.window(value) & !mask | (number as u128) << self.shift() & mask;
        value.write(start, &window.to_be_bytes()[..end - start]);
        Some(number)
    }

    /// Returns the sixteen bytes that start with the field's first byte.
    fn window(self, value: &Draft<'_>) -> u128 {
        u128::from_be_bytes(value.read(self.first_bit / 8))
    }

    /// Returns how many bits of the window come after the field.
    fn shift(self) -> u32 {
        128 - self.of.bits - (self.first_bit % 8) as u32
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_field_holds_its_number_and_leaves_other_bits_alone() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2_000 {
            let Some(of) = Type::new(random.random(), random.random_range(1..=64)) else { continue };
            let (base, first, number): ([u8; 12], _, i64) =
                (random.random(), random.random_range(0..99), random.random());
            let (mut draft, end) = (Draft::new(&base), first + of.bits as usize);
            of.at(first).set(&mut draft, number, Overflow::Wrap);
            assert_eq!(of.at(first).get(&draft), of.wrap(number.into()));
            assert_eq!(draft.size(), end.div_ceil(8).max(12));
            for at in 0..200 {
                let old = Type::BIT.at(at).get(&Draft::new(&base));
                let expected = if (first..end).contains(&at) { number >> (end - 1 - at) & 1 } else { old };
                assert_eq!(Type::BIT.at(at).get(&draft), expected);
            }
        }
    }

    #[test]
    fn numbers_out_of_range_wrap_saturate_or_fail() {
        let cases = [
            (true, 8, 128, -128, 127),
            (true, 8, -129, 127, -128),
            (false, 2, 5, 1, 3),
            (false, 63, -1, i64::MAX, 0),
            (true, 64, 1 << 63, i64::MIN, i64::MAX),
        ];
        for (signed, bits, number, wrapped, saturated) in cases {
            let of = Type::new(signed, bits).unwrap();
            let results = [Overflow::Wrap, Overflow::Saturate, Overflow::Fail].map(|overflow| of.fit(number, overflow));
            assert_eq!(results, [Some(wrapped), Some(saturated), None]);
        }
    }
}
