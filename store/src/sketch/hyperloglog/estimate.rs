//! Estimates a count from the registers, with Otmar Ertl's improved estimator (2017), which needs no table of biases.
//!
//! The order of the floating-point operations decides how a count rounds, and so whether it equals Redis's.

use std::f64::consts::LN_2;

use super::{MAX_RANK, REGISTERS};

/// How many registers hold each rank. Six bits can hold ranks that no item has, which the estimate leaves out.
pub(super) type Histogram = [u32; 64];

/// Counts the ranks in eight separate lanes. Neighbouring registers often hold the same rank, and in one table each
/// increment would wait for the last.
#[inline]
pub(super) fn histogram(groups: impl Iterator<Item = [u8; 8]>) -> Histogram {
    let mut lanes = [[0u32; 64]; 8];
    for group in groups {
        for (lane, rank) in lanes.iter_mut().zip(group) {
            lane[usize::from(rank % 64)] += 1;
        }
    }
    std::array::from_fn(|rank| lanes.iter().map(|lane| lane[rank]).sum())
}

pub(super) fn estimate(histogram: &Histogram) -> i64 {
    const ALL: f64 = REGISTERS as f64;
    let saturated = ALL * tau(1.0 - f64::from(histogram[MAX_RANK]) / ALL);
    let ranked = histogram[1..MAX_RANK].iter().rfold(saturated, |sum, &registers| (sum + f64::from(registers)) / 2.0);
    let empty = ALL * sigma(f64::from(histogram[0]) / ALL);
    (0.5 / LN_2 * ALL * ALL / (ranked + empty)).round() as i64
}

/// Returns x + Σ x^(2^k) 2^(k-1), which corrects for the share x of registers that are empty.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    sum_series(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Returns (1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3, which corrects for the share 1 - x of registers that can go no higher.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = sum_series(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}

/// Adds terms until one is too small to count.
fn sum_series(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
