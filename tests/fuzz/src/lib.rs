//! Fuzz targets. Each takes any bytes, and panics only on a finding.

mod commands;

use ringcache_node::fuzzing;

type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 3] = [("resp", fuzzing::resp), ("commands", commands::run), ("files", files)];

fn files(input: &[u8]) {
    fuzzing::files(input);
    fuzzing::files(&as_records(input));
    ringcache_ctl::read_anything(input);
}

/// Frames pieces of the input as records of slot 0 about one-byte keys, which spares the fuzzer guessing lengths.
fn as_records(mut input: &[u8]) -> Vec<u8> {
    let mut records: Vec<u8> = Vec::new();
    while let [len, kind, key, rest @ ..] = input {
        let body;
        (body, input) = rest.split_at(rest.len().min(usize::from(len % 64)));
        records.extend((9 + body.len() as u32).to_le_bytes());
        records.extend([0, 0, kind % 20, 0, 1, 0, 0, 0, key % 4].iter().chain(body));
    }
    records
}

#[test]
fn each_target_takes_random_bytes() {
    use rand::prelude::*;

    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..200 {
        let input: Vec<u8> = (0..rng.random_range(0..200)).map(|_| rng.random()).collect();
        TARGETS.iter().for_each(|(_, target)| target(&input));
    }
}
