//! The fault run's model, against the plain encoding of unknown outcomes that it replaces.

mod model;

use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use model::{ABSENT, Outcome, Request, STRIDE, operation};

/// A request, its outcome, and the times of its call and reply.
type Entry = (Request, Outcome, i64, i64);

#[derive(Clone)]
struct PlainRegister;

impl Model for PlainRegister {
    type State = i64;
    type Op = (Request, Outcome);
    type Metadata = ();

    fn init() -> i64 {
        ABSENT
    }

    fn step(&value: &i64, &(request, outcome): &Self::Op) -> (bool, i64) {
        (!matches!(outcome, Outcome::Found(found) if found != value), request.apply(value))
    }
}

fn accepts(history: &[Entry]) -> bool {
    let operations = history.iter().map(|&(request, outcome, call, reply)| operation(request, outcome, call, reply));
    check_operations(&operations.collect::<Vec<_>>())
}

fn plain_accepts(history: &[Entry]) -> bool {
    let operations = history.iter().map(|&(request, outcome, call_time, reply)| {
        let return_time = if outcome == Outcome::Unknown { i64::MAX } else { reply };
        Operation::<PlainRegister> { client_id: None, call_time, return_time, op: (request, outcome), metadata: None }
    });
    check_operations(&operations.collect::<Vec<_>>())
}

/// From a register that sometimes goes back to an old value, and may run an unanswered request late or never.
fn random_history(rng: &mut StdRng) -> Vec<Entry> {
    let mut values = vec![ABSENT];
    let entries = (1..=10).map(|step| {
        let (old, new) = (*values.choose(rng).unwrap(), step * STRIDE);
        let value = if rng.random_bool(0.15) { old } else { values[values.len() - 1] };
        let swap = Request::Swap { expected: if rng.random() { old } else { value }, new };
        let request = *[Request::Read, Request::Write(new), swap, Request::Increment].choose(rng).unwrap();
        let (outcome, earliness) = match request {
            _ if rng.random_bool(0.4) => (Outcome::Unknown, 400),
            Request::Write(_) => (Outcome::Written, 150),
            _ => (Outcome::Found(value), 150),
        };
        if outcome != Outcome::Unknown || rng.random_bool(0.7) {
            values.push(request.apply(value));
        }
        // The last digits keep all times apart.
        let [call, reply] = [-rng.random_range(1..earliness), rng.random_range(1..150)].map(|by| step * 100 + by);
        (request, outcome, call * 100 + step * 4, reply * 100 + step * 4 + 2)
    });
    entries.collect()
}

#[test]
fn the_pool_admits_the_same_histories_as_operations_that_never_return() {
    let mut verdicts = [0; 2];
    for seed in 0..10_000 {
        let history = random_history(&mut StdRng::seed_from_u64(seed));
        let expected = plain_accepts(&history);
        assert_eq!(accepts(&history), expected, "{history:#?}");
        verdicts[usize::from(expected)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 1000), "too one-sided to show anything: {verdicts:?}");
}

#[test]
fn a_read_may_miss_a_write_only_until_that_is_acknowledged() {
    let write = (Request::Write(STRIDE), Outcome::Written, 10, 20);
    assert!(accepts(&[write, (Request::Read, Outcome::Found(ABSENT), 15, 40)]));
    assert!(!accepts(&[write, (Request::Read, Outcome::Found(ABSENT), 25, 40)]));
}

#[test]
fn an_unanswered_increment_counts_at_most_once() {
    let increment = (Request::Increment, Outcome::Unknown, 10, 20);
    assert_eq!(
        [0, 1, 2].map(|n| accepts(&[increment, (Request::Read, Outcome::Found(n), 30, 40)])),
        [true, true, false]
    );
}
