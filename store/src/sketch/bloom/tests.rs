//! Tests the Bloom filter's error rate, growth and stored format.

use rand::prelude::*;

use super::*;

fn filled(error_rate: f64, capacity: u64, expansion: u16, items: u64, random: &mut StdRng) -> Vec<u8> {
    let mut filter = Bloom::new(error_rate, capacity, expansion).unwrap();
    while filter.items() < items {
        filter.add(&random.random::<[u8; 16]>()).unwrap();
    }
    filter.draft().applied(0)
}

/// Returns the chance that a new item finds all its bits set in some layer, from how full each row is.
fn exact_error_rate(value: &[u8]) -> f64 {
    let rate_of = |layer: &Layer| -> f64 {
        let is_set = |bit: &usize| value[layer.at + LAYER_HEADER_BYTES + bit / 8] >> (bit % 8) & 1 == 1;
        let set_in = |row: usize| (row * layer.width..(row + 1) * layer.width).filter(is_set).count();
        (0..layer.rows).map(|row| set_in(row) as f64 / layer.width as f64).product()
    };
    Bloom::open(value).unwrap().layers.iter().map(rate_of).fold(0.0, |sum, rate| sum + rate - sum * rate)
}

#[test]
fn measured_error_rates_are_under_those_asked_for() {
    const PROBES: u32 = 200_000;
    let mut random = StdRng::seed_from_u64(1);
    let cases = [
        (0.01, 100_000, 0, 100_000),
        (0.01, 100, 2, 102_300),
        (0.001, 100, 2, 102_300),
        (0.1, 100, 4, 136_500),
        (0.01, 1_000, 1, 30_000),
    ];
    for (asked, capacity, expansion, items) in cases {
        let value = filled(asked, capacity, expansion, items, &mut random);
        let filter = Bloom::open(&value).unwrap();
        assert_eq!(filter.capacity(), items, "every layer is full, which is the worst case");
        let wrong = (0..PROBES).filter(|probe| filter.contains(format!("absent:{probe}").as_bytes())).count();
        let (measured, exact) = (wrong as f64 / f64::from(PROBES), exact_error_rate(&value));
        println!(
            "Bloom: asked {asked}, capacity {capacity}, expansion {expansion}: {items} items, {} layers, \
             {:.1} bits an item, measured {measured:.5}, from the fill {exact:.5}",
            filter.layers(),
            value.len() as f64 * 8.0 / items as f64,
        );
        assert!(measured < asked && exact < asked);
        assert!((measured - exact).abs() < 4.0 * (exact / f64::from(PROBES)).sqrt(), "the rows are not independent");
    }
}

#[test]
fn the_rate_holds_for_each_small_filter() {
    let mut random = StdRng::seed_from_u64(2);
    for asked in [0.99, 0.5, 0.1, 0.01, 1e-9, 1e-100] {
        for capacity in [1, 2, 10, 50] {
            for _ in 0..5 {
                let rate = exact_error_rate(&filled(asked, capacity, 1, 20 * capacity, &mut random));
                assert!(rate < asked, "{rate} for {asked} with a capacity of {capacity}");
            }
        }
    }
}

#[test]
fn growth_ends_with_an_error_and_the_rate_still_holds() {
    let value = filled(0.01, 1, 1, MAX_LAYERS as u64, &mut StdRng::seed_from_u64(3));
    assert!(exact_error_rate(&value) < 0.01);
    assert_eq!(Bloom::open(&value).unwrap().add(b"one more"), Err(Error::TooLarge));
    for (rate, capacity) in [(0.01, 50_000_000), (0.999, u64::MAX), (5e-324, 1 << 30)] {
        assert_eq!(Bloom::new(rate, capacity, 2).err(), Some(Error::TooLarge));
    }
}

#[test]
fn no_item_is_forgotten_and_each_changes_a_few_bytes() {
    let mut value = Bloom::new(0.01, 10, 2).unwrap().draft().applied(0);
    for item in 0..2_000u32 {
        let mut filter = Bloom::open(&value).unwrap();
        filter.add(&item.to_le_bytes()).unwrap();
        assert!(filter.draft().patches(0).iter().map(|patch| patch.bytes.len()).sum::<usize>() < 32);
        value = filter.draft().applied(0);
    }
    let filter = Bloom::open(&value).unwrap();
    assert_eq!(filter.layers(), 8);
    assert!((0..2_000u32).all(|item| filter.contains(&item.to_le_bytes())));
}

#[test]
fn the_stored_format_does_not_change() {
    let mut filter = Bloom::new(0.25, 1, 2).unwrap();
    assert_eq!([filter.add(b"a"), filter.add(b"b")], [Ok(true); 2]);
    let header = [&[1, 2, 0, 2, 0][..], &0.25f64.to_le_bytes(), &2u64.to_le_bytes()].concat();
    let first = [3, 0, 6, 0, 0, 0, 1, 0, 0, 0, 0x88, 0x40, 0x00];
    let second = [5, 0, 8, 0, 0, 0, 2, 0, 0, 0, 0x10, 0x10, 0x20, 0x01, 0x20];
    assert_eq!(filter.draft().applied(0), [&header[..], &first, &second].concat());
}

#[test]
fn damaged_bytes_never_panic() {
    let mut random = StdRng::seed_from_u64(4);
    let sound = filled(0.1, 2, 2, 6, &mut random);
    assert!((0..sound.len()).all(|len| Bloom::open(&sound[..len]).is_err()));
    for _ in 0..20_000 {
        let mut value = sound.clone();
        for _ in 0..random.random_range(1..4) {
            *value.choose_mut(&mut random).unwrap() = *[0, 1, 0xff, random.random()].choose(&mut random).unwrap();
        }
        if let Ok(mut filter) = Bloom::open(&value) {
            assert!(filter.add(b"item").is_err() || filter.contains(b"item"));
        }
    }
}
