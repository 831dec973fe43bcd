use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringcache_client::{Client, Error};
use tokio::task::JoinSet;

use crate::support::{PATIENCE, eventually};

const CALLERS: usize = 16;
const COUNTERS_PER_CALLER: usize = 16;
/// Leaves the processors to the nodes.
const PAUSE: Duration = Duration::from_millis(5);

/// SDK callers that increment counters and write new keys all over the ring, and keep account of what was acknowledged.
pub(crate) struct Load {
    cache: Client,
    ledger: Arc<Mutex<Ledger>>,
    callers: JoinSet<()>,
}

#[derive(Default)]
struct Ledger {
    counters: [[Counter; COUNTERS_PER_CALLER]; CALLERS],
    /// How often each caller has been through its counters.
    rounds: [u64; CALLERS],
    written: Vec<String>,
    errors: Vec<Error>,
    is_closed: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counter {
    acknowledged: i64,
    /// Increments that failed in a way that leaves their outcome open.
    unknown: i64,
}

impl Load {
    /// Returns once every counter has been incremented.
    pub(crate) async fn start(cache: &Client) -> Self {
        let ledger: Arc<Mutex<Ledger>> = Arc::default();
        let callers = (0..CALLERS).map(|caller| call(cache.clone(), caller, ledger.clone())).collect();
        let load = Self { cache: cache.with_timeout(PATIENCE), ledger, callers };
        load.await_round().await;
        load
    }

    /// Waits until each counter has had an increment that began after this call.
    pub(crate) async fn await_round(&self) {
        let rounds = || self.ledger.lock().unwrap().rounds;
        let before = rounds();
        let has_gone_round = async || rounds().iter().zip(before).all(|(&now, before)| now >= before + 2);
        eventually("the load has gone round", has_gone_round).await;
    }

    /// Stops, and checks that every acknowledged call took effect exactly once. Returns the calls' errors.
    pub(crate) async fn assert_nothing_lost(self) -> Vec<Error> {
        self.await_round().await;
        self.ledger.lock().unwrap().is_closed = true;
        self.callers.join_all().await;
        let ledger = std::mem::take(&mut *self.ledger.lock().unwrap());
        for (caller, counters) in ledger.counters.iter().enumerate() {
            for (index, counter) in counters.iter().enumerate() {
                let key = counter_key(caller, index);
                let value = self.cache.incr_by(&key, 0).await.unwrap();
                let possible = counter.acknowledged..=counter.acknowledged + counter.unknown;
                assert!(counter.acknowledged > 0 && possible.contains(&value), "{key} is {value} after {counter:?}");
            }
        }
        for keys in ledger.written.chunks(1000) {
            for (key, value) in keys.iter().zip(self.cache.mget(keys).await.unwrap()) {
                assert_eq!(value.as_deref(), Some(key.as_bytes()), "the write of {key} is lost");
            }
        }
        ledger.errors
    }

    pub(crate) async fn assert_undisturbed(self) {
        let errors = self.assert_nothing_lost().await;
        assert!(errors.is_empty(), "{} calls failed, the first with: {}", errors.len(), errors[0]);
    }
}

fn counter_key(caller: usize, index: usize) -> String {
    format!("counter:{caller}:{index}")
}

async fn call(cache: Client, caller: usize, ledger: Arc<Mutex<Ledger>>) {
    for step in 0.. {
        let (index, new_key) = (step % COUNTERS_PER_CALLER, format!("written:{caller}:{step}"));
        let (incremented, written) =
            tokio::join!(cache.incr(counter_key(caller, index)), cache.set(&new_key, &new_key));
        tokio::time::sleep(PAUSE).await;
        let mut ledger = ledger.lock().unwrap();
        let counter = &mut ledger.counters[caller][index];
        counter.acknowledged += i64::from(incremented.is_ok());
        counter.unknown += i64::from(incremented.as_ref().is_err_and(Error::may_have_run));
        ledger.written.extend(written.is_ok().then_some(new_key));
        ledger.errors.extend(incremented.err().into_iter().chain(written.err()));
        ledger.rounds[caller] += u64::from(index == COUNTERS_PER_CALLER - 1);
        if ledger.is_closed {
            return;
        }
    }
}
