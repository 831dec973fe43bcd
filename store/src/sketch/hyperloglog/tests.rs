//! Tests HyperLogLog against Redis's values, against the standard error, and on damaged bytes.

use std::ops::Range;

use rand::prelude::*;

use super::*;

fn with(value: &[u8], items: &[&[u8]]) -> Result<Vec<u8>, Error> {
    Ok(match HyperLogLog::open(value)?.with_items(items)? {
        Update::Unchanged => value.to_vec(),
        Update::Patched(draft) => draft.applied(0),
        Update::Replaced(value) => value,
    })
}

fn with_numbers(value: &[u8], numbers: Range<u64>) -> Vec<u8> {
    let items: Vec<String> = numbers.map(|number| format!("item:{number}")).collect();
    with(value, &items.iter().map(String::as_bytes).collect::<Vec<_>>()).unwrap()
}

fn count(value: &[u8]) -> Result<i64, Error> {
    HyperLogLog::open(value)?.count()
}

#[test]
fn values_and_counts_are_those_of_redis() {
    // Each case is from Redis 8.2.3: the number of items, `PFCOUNT`, and the length and checksum of a `GET` before it.
    let cases = [
        (0, 0, 18, 0xda66eb10),
        (3, 3, 27, 0x354eda0e),
        (100, 99, 277, 0x0411e562),
        (1_000, 1_002, 1_892, 0x06808594),
        (1_600, 1_606, 2_890, 0x9b507904),
        (1_700, 1_709, 12_304, 0xbc139330),
        (5_000, 5_052, 12_304, 0x791b0c67),
        (100_000, 100_310, 12_304, 0xfadb2867),
    ];
    let checksum = |value: &[u8]| value.iter().fold(0u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    let (mut value, mut added) = (HyperLogLog::EMPTY.to_vec(), 0);
    for (items, estimate, len, hash) in cases {
        value = with_numbers(&value, added..items);
        added = items;
        assert_eq!((count(&value), value.len(), checksum(&value)), (Ok(estimate), len, hash), "{items} items");
    }
}

#[test]
fn measured_errors_are_near_the_standard_error() {
    const TRIALS: u64 = 40;
    let standard_error = 1.04 / (REGISTERS as f64).sqrt();
    for items in [100, 1_000, 10_000, 50_000, 250_000] {
        let error_of = |trial: u64| {
            let value = with_numbers(HyperLogLog::EMPTY, trial * items..(trial + 1) * items);
            count(&value).unwrap() as f64 / items as f64 - 1.0
        };
        let errors: Vec<f64> = (0..TRIALS).map(error_of).collect();
        let mean = errors.iter().sum::<f64>() / TRIALS as f64;
        let rms = (errors.iter().map(|error| error * error).sum::<f64>() / TRIALS as f64).sqrt();
        let worst = errors.iter().fold(0.0, |worst, error| error.abs().max(worst));
        println!("HyperLogLog: {items} items: mean {mean:+.4}, root mean square {rms:.4}, worst {worst:.4}");
        assert!(mean.abs() < standard_error / 2.0 && rms < 1.25 * standard_error && worst < 4.0 * standard_error);
    }
}

#[test]
fn a_union_equals_the_value_that_saw_every_item() {
    for (left, right) in [(0..0, 0..0), (0..300, 200..700), (0..1_200, 1_200..2_400), (0..50, 20..9_000)] {
        let whole = with_numbers(HyperLogLog::EMPTY, left.start..right.end);
        let mut union = Union::default();
        for part in [left, right] {
            union.include(HyperLogLog::open(&with_numbers(HyperLogLog::EMPTY, part)).unwrap()).unwrap();
        }
        assert_eq!(Ok(union.count()), count(&whole));
        assert_eq!(HyperLogLog::open(HyperLogLog::EMPTY).unwrap().replaced_by(&union), whole);
    }
}

#[test]
fn crowded_runs_split_and_join_without_losing_a_rank() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..200 {
        let (mut body, mut expected) = (HyperLogLog::EMPTY[HEADER_BYTES..].to_vec(), [0; REGISTERS]);
        for _ in 0..60 {
            let (index, rank) =
                ((random.random_range(0..24) + REGISTERS - 12) % REGISTERS, random.random_range(30..35));
            assert_eq!(sparse::raise(&mut body, index, rank).is_ok(), rank <= 32);
            expected[index] = expected[index].max(if rank <= 32 { rank } else { 0 });
        }
        let mut registers = [0; REGISTERS];
        sparse::merge_into(&body, &mut registers).unwrap();
        assert_eq!(registers, expected);
    }
}

#[test]
fn a_cached_count_is_used_until_an_item_changes_a_few_bytes() {
    let mut value = with_numbers(HyperLogLog::EMPTY, 0..5_000);
    value[CACHE_AT..HEADER_BYTES].copy_from_slice(&7i64.to_le_bytes());
    assert_eq!(count(&with_numbers(&value, 0..10)), Ok(7));
    let Ok(Update::Patched(draft)) = HyperLogLog::open(&value).unwrap().with_items(&[b"new"]) else { panic!() };
    assert!(draft.patches(0).iter().map(|patch| patch.bytes.len()).sum::<usize>() <= 3);
    assert!(count(&draft.applied(0)).unwrap() > 4_900);
}

#[test]
fn damaged_bytes_never_panic() {
    let mut random = StdRng::seed_from_u64(2);
    let (sparse, dense) = (with_numbers(HyperLogLog::EMPTY, 0..30), with_numbers(HyperLogLog::EMPTY, 0..5_000));
    assert!((0..sparse.len()).all(|len| count(&sparse[..len]).is_err()));
    assert_eq!(count(&[&sparse[..], &[0x7f; 1 << 20]].concat()), Err(Error::Corrupt));
    assert_eq!(count(&dense[..dense.len() - 1]), Err(Error::NotHyperLogLog));
    assert_eq!(count(&[&dense[..HEADER_BYTES], &[0xff; dense::BYTES]].concat()), Ok(i64::MAX));
    for mut value in [sparse, dense].into_iter().cycle().take(2_000) {
        *value.choose_mut(&mut random).unwrap() = random.random();
        let included = HyperLogLog::open(&value).and_then(|value| Union::default().include(value));
        assert_eq!(with(&value, &[b"a", b"b"]).and_then(|value| count(&value)).err(), included.err());
    }
}
