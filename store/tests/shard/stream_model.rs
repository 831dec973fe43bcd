//! Tests random changes of a stream against plain maps, with a follower, and with copies that are made a piece at a time
//! while the changes go on.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};

use rand::prelude::*;
use ringcache_store::stream::{
    Activity, Counters, NO_CONSUMER, Pending, Progress, References, Stream, StreamChange, StreamEntry, StreamId,
    Threshold, Trim, Word,
};
use ringcache_store::{ReplayCursor, StreamEditor};

use super::*;

type Pairs = Vec<[Vec<u8>; 2]>;

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    entries: BTreeMap<StreamId, Pairs>,
    counters: Counters,
    groups: BTreeMap<u64, GroupModel>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct GroupModel {
    progress: Progress,
    consumers: BTreeMap<u64, Activity>,
    pending: BTreeMap<StreamId, Pending>,
}

/// A sink that passes each change, by way of its encoding, to a follower and to a copy that may still be being built.
struct Followers {
    whole: Shard<Discard>,
    copy: Shard<Discard>,
}

impl ChangeSink for Followers {
    fn emit(&mut self, _: u16, change: Change<'_>) {
        send(&mut self.whole, change);
        send(&mut self.copy, change);
    }
}

fn send(shard: &mut Shard<Discard>, change: Change<'_>) {
    let mut bytes = Vec::new();
    change.encode(&mut bytes, &mut None);
    let decoded = Change::decode(bytes[0], &bytes[1..], &mut &[][..]).unwrap();
    assert_eq!(decoded, change);
    shard.apply(0, decoded).unwrap();
}

fn owned(entry: StreamEntry<'_>) -> (StreamId, Pairs) {
    let bytes = |word: Word<'_>| match word {
        Word::Bytes(bytes) => bytes.to_vec(),
        Word::Integer(number) => number.to_string().into(),
    };
    (entry.id, entry.fields.iter().map(|pair| pair.map(bytes)).collect())
}

fn stream_of(shard: &Shard<impl ChangeSink>) -> &Stream {
    shard.peek(&key("stream")).unwrap().stream().unwrap()
}

fn read(stream: &Stream) -> Model {
    let groups = stream.groups().iter().map(|group| {
        let consumers = group.consumers().iter().map(|consumer| (consumer.number, consumer.activity)).collect();
        let pending = group.pending_in(None, StreamId::ALL).map(|pending| (pending.id, pending)).collect();
        (group.number, GroupModel { progress: group.progress, consumers, pending })
    });
    let entries = stream.range(StreamId::ALL).map(owned).collect();
    Model { entries, counters: stream.counters(), groups: groups.collect() }
}

impl Model {
    /// Returns an id that an entry has or nearly has.
    fn some_id(&self, rng: &mut StdRng) -> StreamId {
        let [low, high] = [self.entries.keys().next().copied().unwrap_or_default(), self.counters.last_id];
        let near = StreamId { ms: rng.random_range(low.ms..=high.ms), sequence: rng.random_range(0..3) };
        self.entries.range(near..).next().filter(|_| rng.random_bool(0.8)).map_or(near, |(&id, _)| id)
    }

    fn add(&mut self, editor: &mut StreamEditor<'_, Followers>, rng: &mut StdRng) {
        let last = self.counters.last_id;
        let id = last.next_at(last.ms + [0, 0, 1, 300].choose(rng).unwrap()).unwrap();
        let pair = |_| {
            let name = if rng.random_bool(0.9) { "name" } else { "other" };
            let value = match rng.random_range(0..200) {
                0 => "v".repeat(5000),
                1..100 => (rng.random::<i64>() >> rng.random_range(0..64)).to_string(),
                len => "v".repeat(len % 20),
            };
            [name.into(), value.into()]
        };
        let pairs: Pairs = (0..1 + id.sequence / 3).map(pair).collect();
        editor.add(id, &pairs.iter().map(|[name, value]| [&name[..], &value[..]]).collect::<Vec<_>>());
        self.entries.insert(id, pairs);
        self.counters = Counters { last_id: id, entries_added: self.counters.entries_added + 1, ..self.counters };
    }

    fn trim(&mut self, editor: &mut StreamEditor<'_, Followers>, rng: &mut StdRng) {
        let count = rng.random_range(0..=self.entries.len().min(300));
        let oldest: Vec<StreamId> = self.entries.keys().copied().take(count).collect();
        let references = *[References::Keep, References::Delete, References::AwaitAcknowledgement].choose(rng).unwrap();
        let threshold = match oldest.last() {
            Some(last) if references == References::AwaitAcknowledgement || rng.random() => {
                Threshold::MinId(last.next().unwrap())
            }
            _ => Threshold::MaxLen(self.entries.len() - count),
        };
        let len = self.entries.len();
        for id in oldest {
            let is_needed = self.groups.values().any(|it| it.progress.last_id < id || it.pending.contains_key(&id));
            match references {
                References::AwaitAcknowledgement if is_needed => continue,
                References::Delete => self.groups.values_mut().for_each(|group| _ = group.pending.remove(&id)),
                _ => {}
            }
            self.entries.remove(&id);
        }
        let removed = editor.trim(Trim { threshold, is_approximate: false, limit: usize::MAX, references });
        assert_eq!(removed, len - self.entries.len());
    }

    fn change_group(&mut self, editor: &mut StreamEditor<'_, Followers>, rng: &mut StdRng) {
        let (group, consumer, id) = (rng.random_range(1..=3), rng.random_range(1..=6), self.some_id(rng));
        let choice = rng.random_range(0..1000);
        if choice < 30 || !self.groups.contains_key(&group) {
            let progress = Progress { last_id: id, entries_read: rng.random_bool(0.5).then_some(id.ms) };
            editor.apply(StreamChange::PutGroup { group, name: &[group as u8], progress });
            self.groups.entry(group).or_default().progress = progress;
            return;
        }
        let model = self.groups.get_mut(&group).unwrap();
        match choice {
            30 => {
                editor.apply(StreamChange::RemoveGroup { group });
                self.groups.remove(&group);
            }
            31..40 => {
                editor.remove_consumer(group, consumer);
                model.consumers.remove(&consumer);
                model.pending.retain(|_, pending| pending.consumer != consumer);
            }
            40..100 => {
                let activity = Activity { seen_ms: id.ms, active_ms: rng.random_bool(0.5).then_some(id.ms) };
                editor.apply(StreamChange::PutConsumer { group, consumer, name: &[consumer as u8], activity });
                model.consumers.insert(consumer, activity);
            }
            100..400 => {
                editor.apply(StreamChange::Acknowledge { group, id });
                model.pending.remove(&id);
            }
            _ => {
                let consumer = if model.consumers.contains_key(&consumer) { consumer } else { NO_CONSUMER };
                for &id in self.entries.range(id..).take(rng.random_range(1..10)).map(|(id, _)| id) {
                    let pending = Pending { id, consumer, stamp: rng.random_range(0..50), deliveries: choice };
                    editor.apply(StreamChange::PutPending { group, pending });
                    model.pending.insert(id, pending);
                }
            }
        }
    }

    fn check_ranges(&self, stream: &Stream, ids: RangeInclusive<StreamId>) {
        let expected = self.entries.keys().copied().filter(|id| ids.contains(id));
        assert!(stream.range(ids.clone()).map(|entry| entry.id).eq(expected.clone()));
        assert!(stream.reverse_range(ids.clone()).map(|entry| entry.id).eq(expected.rev()));
        assert_eq!(stream.last().map(|entry| entry.id).as_ref(), self.entries.keys().next_back());
        for (group, model) in stream.groups().iter().zip(self.groups.values()) {
            let own = model.pending.values().copied().filter(|it| it.consumer == 1 && ids.contains(&it.id));
            assert!(group.pending_in(Some(1), ids.clone()).eq(own));
            let mut by_age: Vec<Pending> = model.pending.values().copied().collect();
            by_age.sort_by_key(|pending| (pending.consumer != NO_CONSUMER, pending.stamp));
            assert!(group.pending_by_age().eq(by_age));
        }
    }
}

fn run(seed: u64) {
    let (mut rng, mut model, key) = (StdRng::seed_from_u64(seed), Model::default(), key("stream"));
    let mut shard = primary("lru", Followers { whole: follower(Discard), copy: follower(Discard) });
    shard.create_stream(key).unwrap();
    let (mut cursor, mut copies) = (None, 0);
    for step in 0..20_000 {
        let mut editor = shard.edit_stream(key, 0).unwrap();
        match rng.random_range(0..1000) {
            0..3 => model.trim(&mut editor, &mut rng),
            3..450 => model.add(&mut editor, &mut rng),
            450..500 => {
                let id = model.some_id(&mut rng);
                editor.apply(StreamChange::DeleteEntry(id));
                model.entries.remove(&id);
                model.counters.max_deleted_id = model.counters.max_deleted_id.max(id);
            }
            _ => model.change_group(&mut editor, &mut rng),
        }
        drop(editor);
        if rng.random_ratio(1, 8000) {
            shard.remove(&key, 0);
            shard.create_stream(key).unwrap();
            model = Model::default();
        }

        let mut copy = std::mem::replace(&mut shard.sink.copy, follower(Discard));
        if let Some(from) = cursor {
            let mut budget = 0..rng.random_range(0..20);
            cursor = shard.replay((0, 0), shard.peek(&key).unwrap(), from, |change| {
                send(&mut copy, change);
                // The consumers are few, so a piece ends at each, for changes to come between them too.
                let is_consumer = matches!(change, Change::Stream { change: StreamChange::PutConsumer { .. }, .. });
                budget.next().filter(|_| !is_consumer).map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()))
            });
        } else {
            copy.validate(0);
            assert!(read(stream_of(&copy)) == model, "seed {seed}: the copy differs at step {step}");
            (copy, cursor, copies) = (follower(Discard), Some(ReplayCursor::default()), copies + 1);
        }
        shard.sink.copy = copy;

        if step % 500 == 0 {
            shard.validate(0);
            assert!(read(stream_of(&shard)) == model, "seed {seed}: the primary differs at step {step}");
            assert!(read(stream_of(&shard.sink.whole)) == model, "seed {seed}: the follower differs at step {step}");
            model.check_ranges(stream_of(&shard), model.some_id(&mut rng)..=model.some_id(&mut rng));
        }
    }
    assert!(copies > 10, "only {copies} copies were finished");
    shard.remove(&key, 0);
    settle(&mut shard, 0);
    assert_eq!(shard.entry_bytes(), 0);
}

#[test]
fn a_stream_its_follower_and_its_copies_match_a_model() {
    (0..4).for_each(run);
}
