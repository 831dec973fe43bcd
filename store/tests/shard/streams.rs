//! Tests what large streams cost, and what moving a stream or damaging its export does.

use rand::prelude::*;
use ringcache_store::Export;
use ringcache_store::stream::{Activity, Pending, Progress, References, StreamChange, StreamId, Threshold, Trim};

use super::*;

const GROUP: u64 = 1;
const CONSUMER: u64 = 1;

fn id(number: u64) -> StreamId {
    StreamId { ms: 1_700_000_000_000 + number / 10, sequence: number % 10 }
}

/// Makes a stream of this many entries, of which the first `pending` have been delivered.
fn fill<S: ChangeSink>(mut shard: Shard<S>, len: u64, pending: u64) -> Shard<S> {
    let mut editor = shard.create_stream(key("stream")).unwrap();
    editor.apply(StreamChange::PutGroup { group: GROUP, name: b"group", progress: Progress::default() });
    let activity = Activity::default();
    editor.apply(StreamChange::PutConsumer { group: GROUP, consumer: CONSUMER, name: b"consumer", activity });
    for number in 0..len {
        editor.add(id(number), &[[b"temperature", b"21.5"], [b"sensor", number.to_string().as_bytes()]]);
        if number < pending {
            let pending = Pending { id: id(number), consumer: CONSUMER, stamp: number, deliveries: 1 };
            editor.apply(StreamChange::PutPending { group: GROUP, pending });
        }
    }
    drop(editor);
    shard
}

fn export(shard: &Shard<impl ChangeSink>, name: &str) -> Vec<u8> {
    shard.export(&key(name), |_| true).unwrap().into_bytes()
}

#[test]
fn an_entry_costs_little_more_than_its_values() {
    let bytes_each = |pending| fill(primary("lru", Discard), 100_000, pending).entry_bytes() / 100_000;
    assert!(bytes_each(0) <= 14, "{}", bytes_each(0));
    assert!(bytes_each(100_000) <= 14 + 84, "{}", bytes_each(100_000));
}

#[test]
fn a_large_stream_is_freed_in_steps() {
    let mut shard = fill(primary("lru", Discard), 500_000, 200_000);
    let bytes = shard.entry_bytes();
    shard.remove(&key("stream"), 0);
    assert!(shard.entry_bytes() > bytes * 9 / 10);
    shard.validate(0);
    assert!(settle(&mut shard, 0) > 10);
    assert_eq!(shard.entry_bytes(), 0);
}

#[test]
fn a_large_trim_takes_few_changes_and_gives_its_memory_back() {
    let mut shard = fill(primary("lru", Mirror::new()), 200_000, 100_000);
    let (changes, bytes) = (shard.sink.changes, shard.entry_bytes());
    let (threshold, references) = (Threshold::MaxLen(20_050), References::Delete);
    let trim = Trim { threshold, is_approximate: false, limit: usize::MAX, references };
    assert_eq!(shard.edit_stream(key("stream"), 0).unwrap().trim(trim), 179_950);
    assert!(shard.sink.changes - changes < 200, "{}", shard.sink.changes - changes);
    assert!(shard.entry_bytes() < bytes / 20);
    // The blocks that are left are moved together in the background.
    assert!(settle(&mut shard, 0) > 0);
    shard.validate(0);
    assert!(export(&shard, "stream") == export(&shard.sink.follower, "stream"));
}

#[test]
fn a_stream_is_renamed_and_copied_with_its_groups() {
    let mut shard = fill(primary("lru", Mirror::new()), 1000, 300);
    let before = export(&shard, "stream");
    shard.rename(&key("stream"), &key("renamed")).unwrap();
    let copy = shard.duplicate(&key("renamed")).unwrap();
    shard.attach(&key("copied"), copy).unwrap();
    shard.validate(0);
    for name in ["renamed", "copied"] {
        assert!(export(&shard, name) == before && export(&shard.sink.follower, name) == before);
    }
    assert!(shard.sink.follower.peek(&key("stream")).is_none());
}

#[test]
fn damaged_changes_are_refused_or_leave_a_consistent_stream() {
    let sound = export(&fill(primary("lru", Discard), 150, 20), "stream");
    let records: Vec<Change<'_>> = Export::changes(&sound).unwrap().map(Result::unwrap).collect();
    let (mut rng, mut refused) = (StdRng::seed_from_u64(0), 0);
    for _ in 0..200 {
        let mut shard = follower(Discard);
        shard.create_stream(key("")).unwrap();
        for record in (0..400).map(|_| records.choose(&mut rng).unwrap()).collect::<Vec<_>>() {
            let mut bytes = Vec::new();
            record.encode(&mut bytes, &mut None);
            bytes.extend([0; 40].iter().take(if rng.random_ratio(1, 8) { 40 } else { 0 }));
            // The first six bytes are the record's type, its database and its empty key.
            for _ in 0..rng.random_range(0..3) {
                let at = if rng.random() { 6 } else { rng.random_range(6..bytes.len()) };
                let len = if rng.random_ratio(1, 4) { 16 } else { 1 };
                let byte = *[0xFF, rng.random(), rng.random_range(0..13)].choose(&mut rng).unwrap();
                bytes[at..].iter_mut().take(len).for_each(|old| *old = byte);
            }
            match Change::decode(bytes[0], &bytes[1..], &mut &[][..]) {
                Ok(change) => shard.apply(0, change).unwrap(),
                Err(_) => refused += 1,
            }
        }
        shard.validate(0);
        assert!(Export::changes(&export(&shard, "")).unwrap().all(|change| change.is_ok()));
    }
    assert!((1000..70_000).contains(&refused), "{refused}");
}
