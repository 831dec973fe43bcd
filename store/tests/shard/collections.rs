//! Tests random edits of collections against plain vectors, with a follower that is copied to while they go on.

use std::ops::ControlFlow;

use rand::prelude::*;
use ringcache_store::{Collection, Element, ElementId, Kind, ReplayCursor};

use super::*;

/// An element's name, value, order and deadline.
type Owned = (Vec<u8>, Vec<u8>, u64, Option<u64>);

const KINDS: [Kind; 4] = [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet];

/// A sink that passes changes on once it has a follower.
#[derive(Default)]
struct Feed(Option<Shard<Discard>>);

impl ChangeSink for Feed {
    fn emit(&mut self, slot: u16, change: Change<'_>) {
        if let Some(follower) = &mut self.0 {
            follower.apply(slot, change).unwrap();
        }
    }
}

fn view<'a>(shard: &'a Shard<impl ChangeSink>, key: &Key<'_>) -> Collection<'a> {
    shard.peek(key).map_or(Collection::empty(Kind::List), |entry| entry.collection())
}

fn owned(element: Element<'_>) -> Owned {
    (element.name.into(), element.value.into(), element.order, element.deadline_ms)
}

/// Returns the elements in an order that does not depend on the encoding, and without a list's labels.
fn canonical(kind: Kind, elements: impl Iterator<Item = Owned>) -> Vec<Owned> {
    let mut all: Vec<Owned> = elements.collect();
    match kind {
        Kind::List => all.iter_mut().for_each(|item| item.2 = 0),
        _ => all.sort_by(|a, b| (a.2, &a.0).cmp(&(b.2, &b.0))),
    }
    all
}

fn check(collection: Collection<'_>, kind: Kind, model: &[Owned], rng: &mut StdRng) {
    let all: Vec<Owned> = collection.iter().map(owned).collect();
    assert_eq!(canonical(kind, all.iter().cloned()), canonical(kind, model.iter().cloned()));
    assert_eq!(collection.len(), model.len());
    let (start, len) = (rng.random_range(0..=all.len()), rng.random_range(0..300));
    let part = &all[start..all.len().min(start + len)];
    assert!(collection.range(start..start + len, false).map(owned).eq(part.iter().cloned()));
    assert!(collection.range(start..start + len, true).map(owned).eq(part.iter().rev().cloned()));
    for (rank, element) in (start..).zip(part) {
        assert_eq!(collection.get(ElementId { name: &element.0, order: element.2 }).map(owned).as_ref(), Some(element));
        assert!(matches!(kind, Kind::Hash | Kind::Set) || collection.rank(element.2, &element.0) == rank);
    }
}

fn random_element(kind: Kind, rng: &mut StdRng, names: usize, now: u64) -> Owned {
    let id: usize = rng.random_range(0..names);
    let name = format!("{id:0width$}", width = [0, 0, 0, 30, 0, 700][id % 97 % 6] * (names % 2));
    let value = vec![rng.random(); [0, 3, 20, 64, 2000][rng.random_range(0..4 + names % 2)]];
    let deadline = rng.random_bool(0.2).then(|| now + rng.random_range(1..4000));
    match kind {
        Kind::Hash => (name.into(), value, 0, deadline),
        Kind::List => (Vec::new(), value, 0, deadline),
        Kind::Set => (name.into(), Vec::new(), 0, deadline),
        _ => (name.into(), Vec::new(), Element::order_of(rng.random_range(-3..4).into()), deadline),
    }
}

fn run(kind: Kind, seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let key = key("collection");
    let mut shard = primary("lru", Feed::default());
    let mut model = Vec::<Owned>::new();
    let names = [10, 101, 4000, 4001][seed as usize % 4];
    let mut copy_cursor = None;
    for now in 1..8000 {
        if now % 16 == 0 {
            settle(&mut shard, now);
        } else {
            shard.get(&key, now, Access::Edit);
        }
        model.retain(|element| element.3.is_none_or(|deadline| deadline > now));
        let removes = rng.random_bool(if now > 5500 || model.len() > names { 0.9 } else { 0.15 });
        let rank = [0, 1, model.len(), rng.random_range(0..=model.len())][rng.random_range(0..4)].min(model.len());
        if matches!(kind, Kind::List | Kind::SortedSet) && now % 250 == 10 {
            let ranks = rank..model.len().min(rank + rng.random_range(0..200));
            shard.edit(key, kind, now).unwrap().remove_ranks(ranks.clone());
            if kind == Kind::SortedSet {
                model = canonical(kind, model.into_iter());
            }
            model.drain(ranks);
        } else if removes && rank < model.len() {
            let (name, ..) = model.remove(rank);
            let order = view(&shard, &key).at(rank).unwrap().order;
            assert!(shard.edit(key, kind, now).unwrap().remove(ElementId { name: &name, order }));
        } else if let new = random_element(kind, &mut rng, names, now)
            && !removes
        {
            if kind == Kind::List {
                assert_eq!(shard.edit(key, kind, now).unwrap().insert_item(rank, &new.1, new.3), Ok(model.len() + 1));
                model.insert(rank, new);
            } else {
                let old = model.extract_if(.., |old| old.0 == new.0).count();
                let element = Element { name: &new.0, value: &new.1, order: new.2, deadline_ms: new.3 };
                assert_eq!(shard.edit(key, kind, now).unwrap().put(&element), Ok(old == 0));
                model.push(new);
            }
        }

        if now == 3000 {
            shard.sink.0 = Some(follower(Discard));
            copy_cursor = Some(ReplayCursor::default());
        }
        if let Some(cursor) = copy_cursor {
            let mut follower = shard.sink.0.take().unwrap();
            let mut budget = 0..5;
            let send = |change: Change<'_>| {
                follower.apply(0, change).unwrap();
                budget.next().map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()))
            };
            copy_cursor = shard.peek(&key).and_then(|entry| shard.replay((key.slot, 0), entry, cursor, send));
            shard.sink.0 = Some(follower);
        }
        if now % 100 == 0 {
            shard.validate(now);
            check(view(&shard, &key), kind, &model, &mut rng);
            if let (None, Some(follower)) = (copy_cursor, &shard.sink.0) {
                check(view(follower, &key), kind, &model, &mut rng);
            }
        }
    }
    assert!(copy_cursor.is_none() && shard.sink.0.is_some());
    shard.remove(&key, 0);
    settle(&mut shard, 0);
    assert_eq!(shard.entry_bytes(), 0);
}

#[test]
fn collections_and_their_copies_match_a_model() {
    KINDS.into_iter().for_each(|kind| (0..4).for_each(|seed| run(kind, seed)));
}

fn filled(kind: Kind, len: u64, deadline_ms: impl Fn(u64) -> Option<u64>) -> Shard<Discard> {
    fill(primary("lru", Discard), kind, len, deadline_ms)
}

fn fill<S: ChangeSink>(
    mut shard: Shard<S>,
    kind: Kind,
    len: u64,
    deadline_ms: impl Fn(u64) -> Option<u64>,
) -> Shard<S> {
    for number in 0..len {
        let name = if kind == Kind::List { String::new() } else { format!("member:{number}") };
        let element = Element { name: name.as_bytes(), value: b"", order: number, deadline_ms: deadline_ms(number) };
        shard.edit(key("large"), kind, 0).unwrap().put(&element).unwrap();
    }
    shard
}

#[test]
fn a_deep_tree_stays_in_order_as_it_shrinks_to_nothing() {
    let (mut shard, mut rng) = (filled(Kind::SortedSet, 30_000, |_| None), StdRng::seed_from_u64(1));
    let mut model: Vec<u64> = (0..30_000).collect();
    while !model.is_empty() {
        let start = rng.random_range(0..model.len());
        let ranks = start..model.len().min(start + [1, 40, 3000][rng.random_range(0..3)]);
        shard.edit(key("large"), Kind::SortedSet, 0).unwrap().remove_ranks(ranks.clone());
        model.drain(ranks);
        assert!(view(&shard, &key("large")).iter().map(|member| member.order).eq(model.iter().copied()));
    }
    settle(&mut shard, 0);
    assert_eq!(shard.entry_bytes(), 0);
}

/// A sink that counts the changes and passes them to a follower.
struct Counted {
    follower: Shard<Discard>,
    changes: usize,
    accepts_ranges: bool,
}

impl ChangeSink for Counted {
    fn emit(&mut self, slot: u16, change: Change<'_>) {
        self.changes += 1;
        self.follower.apply(slot, change).unwrap();
    }

    fn accepts_ranges(&self) -> bool {
        self.accepts_ranges
    }
}

#[test]
fn a_range_is_a_few_changes_where_those_are_understood_and_frees_exactly_its_elements() {
    let mut rng = StdRng::seed_from_u64(1);
    for (kind, accepts_ranges, has_deadlines) in
        [Kind::List, Kind::SortedSet].into_iter().flat_map(|kind| (0..4).map(move |n| (kind, n < 2, n % 2 == 0)))
    {
        let sink = Counted { follower: follower(Discard), changes: 0, accepts_ranges };
        let mut shard =
            fill(primary("lru", sink), kind, 20_000, |number| (has_deadlines && number % 3 == 0).then_some(9));
        let mut model: Vec<Owned> = view(&shard, &key("large")).iter().map(owned).collect();
        while model.len() > 2000 {
            let len = [5, 300, model.len() / 3][rng.random_range(0..3)];
            let start = [0, model.len() - len, rng.random_range(0..model.len() - len)][rng.random_range(0..3)];
            shard.sink.changes = 0;
            shard.edit(key("large"), kind, 0).unwrap().remove_ranks(start..start + len);
            model.drain(start..start + len);
            assert_eq!(shard.sink.changes, if accepts_ranges { len.div_ceil(1024) } else { len });
            check(view(&shard, &key("large")), kind, &model, &mut rng);
            check(view(&shard.sink.follower, &key("large")), kind, &model, &mut rng);
        }
        // What is left still expires, and the rest goes with the last range.
        model.retain(|element| element.3.is_none());
        shard.get(&key("large"), 9, Access::Read);
        check(view(&shard, &key("large")), kind, &model, &mut rng);
        check(view(&shard.sink.follower, &key("large")), kind, &model, &mut rng);
        shard.validate(9);
        shard.edit(key("large"), kind, 9).unwrap().remove_ranks(0..model.len());
        settle(&mut shard, 9);
        settle(&mut shard.sink.follower, 9);
        assert_eq!([shard.entry_bytes(), shard.sink.follower.entry_bytes()], [0, 0]);
    }
}

#[test]
fn reading_named_elements_hides_those_that_have_expired_and_leaves_most_others_to_upkeep() {
    let mut shard = filled(Kind::Hash, 10_000, |number| (number > 0).then_some(10));
    let names: [&[u8]; 3] = [b"member:0", b"member:9000", b"none"];
    let hash = shard.get_elements(&key("large"), 10, &names).unwrap().collection();
    assert_eq!(names.map(|name| hash.find(name).is_some()), [true, false, false]);
    assert!(hash.len() > 9900);
    assert_eq!(shard.get(&key("large"), 10, Access::Read).unwrap().collection().len(), 1);
    assert_eq!(shard.stats().expired_elements, 9999);
    shard.validate(10);
}

#[test]
fn a_large_collection_is_freed_in_many_steps_and_all_of_it() {
    for kind in KINDS {
        let mut shard = filled(kind, 100_000, |_| None);
        let bytes = shard.entry_bytes();
        assert!(shard.remove(&key("large"), 0));
        assert!(shard.entry_bytes() > bytes * 9 / 10);
        assert!(settle(&mut shard, 0) > 10);
        assert_eq!(shard.entry_bytes(), 0);
    }
}

#[test]
fn a_collection_is_repacked_once_in_many_steps_after_its_neighbours_go() {
    for kind in KINDS {
        let mut shard = filled(kind, 100_000, |number| (number % 2 == 0).then_some(10));
        let elements = |shard: &Shard<Discard>| view(shard, &key("large")).iter().map(owned).collect::<Vec<_>>();
        let (before, bytes) = (elements(&shard), shard.entry_bytes());
        for number in 0..bytes / 1000 {
            shard.edit(key("neighbour"), Kind::List, 0).unwrap().insert_item(number, &[0; 1000], None).unwrap();
        }
        assert!(shard.remove(&key("neighbour"), 0));
        assert!(settle(&mut shard, 0) > 2);
        assert_eq!(settle(&mut shard, 0), 0);
        assert!(elements(&shard) == before && shard.entry_bytes() == bytes);
        shard.validate(0);
    }
}

#[test]
fn expired_elements_give_their_memory_back_unread() {
    for kind in KINDS {
        let mut shard = filled(kind, 20_000, |number| (number % 100 != 0).then_some(10));
        let bytes = shard.entry_bytes();
        settle(&mut shard, 10);
        assert_eq!(view(&shard, &key("large")).len(), 200);
        assert!(shard.entry_bytes() < bytes / 20, "{} of {bytes} bytes are left", shard.entry_bytes());
    }
}

#[test]
fn inserting_at_one_place_again_and_again_relabels_few_items() {
    struct Count(usize);
    impl ChangeSink for Count {
        fn emit(&mut self, _: u16, _: Change<'_>) {
            self.0 += 1;
        }
    }
    let (mut shard, key) = (primary("lru", Count(0)), key("list"));
    (0..5000).for_each(|_| _ = shard.edit(key, Kind::List, 0).unwrap().insert_item(usize::MAX, b"old", None));
    (0..5000_u32)
        .for_each(|number| _ = shard.edit(key, Kind::List, 0).unwrap().insert_item(2500, &number.to_be_bytes(), None));
    let inserted = view(&shard, &key).range(2500..7500, true).map(|item| item.value.to_vec());
    assert!(inserted.eq((0..5000_u32).map(|number| number.to_be_bytes().to_vec())));
    assert!(shard.sink.0 < 5000 * 40, "{} changes", shard.sink.0);
}
