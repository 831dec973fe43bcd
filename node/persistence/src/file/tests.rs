use std::collections::BTreeSet;
use std::io::Cursor;

use ringcache_cluster::Level;
use ringcache_store::{Change, Kind};

use super::format::HEADER_BYTES;
use super::*;

fn header(level: Level) -> Header {
    Header { level, node_id: 1, generation: 2, hash_seed: 3 }
}

/// Each record is of a slot of its own.
fn record(slot: u16) -> Vec<u8> {
    let mut body = slot.to_le_bytes().to_vec();
    Change::Put { db: 0, key: b"key", kind: Kind::String, value: &[7; 40], deadline_ms: None }
        .encode(&mut body, &mut None);
    [&(body.len() as u32).to_le_bytes()[..], &body].concat()
}

/// Writes blocks that have so many records each, and seals the file.
fn written(level: Level, blocks: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let (mut writer, mut slots) = (Writer::create(file.path(), header(level)).unwrap(), 0..);
    for len in blocks {
        writer.append(0, &slots.by_ref().take(len.into()).flat_map(record).collect::<Vec<u8>>()).unwrap();
    }
    writer.seal().unwrap();
    std::fs::read(file.path()).unwrap()
}

#[derive(Debug, Default)]
struct Outcome {
    records: Vec<u8>,
    lost: BTreeSet<u16>,
    is_unknown: bool,
    is_torn: bool,
    is_sealed: bool,
}

fn read(bytes: &[u8]) -> Outcome {
    let (mut reader, mut outcome) = (Reader::new(Cursor::new(bytes)).unwrap(), Outcome::default());
    loop {
        match reader.next().unwrap() {
            Next::End => return Outcome { is_sealed: reader.is_sealed, ..outcome },
            Next::Block(block) => outcome.records.extend(block.records),
            Next::BadBlock => match reader.pass_damage(true).unwrap() {
                Damage::Tail => outcome.is_torn = true,
                Damage::Unknown => outcome.is_unknown = true,
                Damage::Within(segments) => {
                    for segment in segments {
                        match reader.read_segment(&segment).unwrap() {
                            Some(records) => outcome.records.extend(records),
                            None => outcome.lost.extend(segment.slots),
                        }
                    }
                }
            },
        }
    }
}

/// Checks that every record is either read, in order and once, or among at most this many that are named as lost.
fn assert_accounted_for(bytes: &[u8], records: u16, max_lost: usize, place: usize) {
    let outcome = read(bytes);
    assert!(outcome.is_sealed && !outcome.is_unknown && outcome.lost.len() <= max_lost, "at {place}");
    let expected: Vec<u8> = (0..records).filter(|slot| !outcome.lost.contains(slot)).flat_map(record).collect();
    assert!(outcome.records == expected, "at {place}");
}

#[test]
fn a_file_that_is_cut_anywhere_gives_whole_blocks_and_no_damage() {
    for level in [Level::FIRST, Level::CURRENT] {
        let bytes = written(level, [2, 2, 2]);
        assert_accounted_for(&bytes, 6, 0, 0);
        for cut in HEADER_BYTES..bytes.len() {
            let outcome = read(&bytes[..cut]);
            assert!(!outcome.is_unknown && outcome.lost.is_empty(), "{cut}");
            assert!(outcome.records.len().is_multiple_of(2 * record(0).len()), "{cut}");
            assert!(!outcome.is_sealed || outcome.records.len() == 6 * record(0).len(), "{cut}");
        }
    }
}

#[test]
fn a_file_of_a_later_release_is_unreadable_and_not_damaged() {
    let open = |level| Reader::new(Cursor::new(header(Level(level)).encode())).map(drop);
    assert!((1..=Level::CURRENT.0).all(|level| open(level).is_ok()));
    assert!(matches!(open(Level::CURRENT.0 + 1), Err(ReadError::Unreadable(why)) if why.contains("later release")));
}

#[test]
fn a_wrong_byte_anywhere_costs_at_most_one_segment() {
    for blocks in [&[][..], &[1, 70, 2]] {
        let bytes = written(Level::CURRENT, blocks.iter().copied());
        for place in 0..bytes.len() {
            let mut bytes = bytes.clone();
            bytes[place] ^= 1 << (place % 8);
            assert_accounted_for(&bytes, blocks.iter().sum(), 32, place);
        }
    }
}

#[test]
fn a_bad_sector_costs_only_the_slots_near_it_even_among_small_blocks() {
    let bytes = written(Level::CURRENT, [[1; 200], [9; 200]].concat());
    for place in (4096..bytes.len() - (32 << 10)).step_by(4096) {
        let mut bytes = bytes.clone();
        bytes[place..][..4096].fill(0);
        assert_accounted_for(&bytes, 2000, 100, place);
    }
}

#[test]
fn in_the_first_version_damage_is_of_unknown_slots() {
    let mut bytes = written(Level::FIRST, [1, 1, 1]);
    bytes[HEADER_BYTES + 30] ^= 1;
    let outcome = read(&bytes);
    assert!(outcome.is_unknown && outcome.is_sealed && !outcome.is_torn);
    assert_eq!(outcome.records, [record(1), record(2)].concat());
}
