//! Fencing tokens rise through every fault.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringcache_client::Client;
use tokio::task::JoinSet;

use crate::harness::Network;
use crate::support::{Cluster, HOUR, eventually, until};

/// One holder's turn.
struct Turn {
    token: u128,
    asked_at: Instant,
    granted_at: Instant,
}

/// What a lock protects. It knows nothing of time, and refuses a token below the highest that it has seen.
#[derive(Default)]
struct Resource {
    highest: u128,
    turns: Vec<Turn>,
    /// Indexes into `turns`.
    accepted: Vec<usize>,
    refused: usize,
}

impl Resource {
    fn write(&mut self, turn: usize) {
        self.highest = self.highest.max(self.turns[turn].token);
        if self.turns[turn].token == self.highest { self.accepted.push(turn) } else { self.refused += 1 }
    }
}

/// Each holder writes at once, and again when it next has the lock, as one that had been paused would.
async fn contend(cache: Client, key: String, resource: Arc<Mutex<Resource>>) {
    let (lock, mut last) = (cache.lock(key).lease(Duration::from_millis(500)), None);
    loop {
        let asked_at = Instant::now();
        if let Ok(Some(guard)) = lock.try_acquire().await {
            let mut resource = resource.lock().unwrap();
            let turn = resource.turns.len();
            resource.turns.push(Turn { token: guard.token(), asked_at, granted_at: Instant::now() });
            last.replace(turn).into_iter().chain([turn]).for_each(|turn| resource.write(turn));
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(1..10))).await;
    }
}

#[tokio::test]
async fn a_resource_never_accepts_an_older_holder_after_a_newer_one() {
    let (mut cluster, network) = Network::start(3, &["--heal-delay=0s"]).await;
    let (key, resource, mut holders) = (cluster.key_on(&[0]).await, Arc::<Mutex<Resource>>::default(), JoinSet::new());
    for node in cluster.running() {
        holders.spawn(contend(node.client().await.with_timeout(Duration::from_secs(1)), key.clone(), resource.clone()));
    }
    let epoch = || resource.lock().unwrap().highest >> 64;
    for fault in ["cut off", "paused", "killed"] {
        let turns = resource.lock().unwrap().turns.len();
        eventually("they take turns", async || resource.lock().unwrap().turns.len() > turns + 20).await;
        let before = epoch();
        match fault {
            "cut off" => network.isolate(&[0]),
            "paused" => cluster[0].pause(),
            _ => cluster[0].kill(),
        }
        eventually("its successor grants the lock", async || epoch() > before).await;
        match fault {
            "cut off" => network.heal(),
            "paused" => cluster[0].resume(),
            _ => cluster.start_node(0),
        }
        cluster.settle().await;
    }
    holders.shutdown().await;

    let Resource { turns, accepted, refused, .. } = &*resource.lock().unwrap();
    assert!(*refused > 0);
    assert_eq!(turns.iter().map(|turn| turn.token).collect::<BTreeSet<_>>().len(), turns.len());
    let mut by_token: Vec<usize> = (0..turns.len()).collect();
    by_token.sort_by_key(|&index| turns[index].token);
    for order in [accepted, &by_token] {
        let mut newest = turns[0].asked_at;
        for turn in order.iter().map(|&index| &turns[index]) {
            assert!(turn.granted_at >= newest, "{:x} follows the token of a holder that came later", turn.token);
            newest = newest.max(turn.asked_at);
        }
    }
}

#[tokio::test]
async fn a_lock_outlasts_its_primary_even_with_async_replication() {
    let mut cluster = Cluster::start(3, &["--ack=async"]).await;
    let lock = cluster.client().await.lock(cluster.key_on(&[0]).await).lease(HOUR);
    let guard = lock.acquire().await.unwrap();
    cluster[0].kill();
    assert!(until("its successor answers", async || lock.try_acquire().await.ok()).await.is_none());
    let token = guard.token();
    guard.release().await.unwrap();
    assert!(lock.acquire().await.unwrap().token() > token);
}

#[tokio::test]
async fn the_token_rises_after_its_slot_is_lost_and_after_the_whole_cluster_restarts() {
    let mut cluster = Cluster::start(3, &["--replicas=0"]).await;
    let lock = cluster.client().await.lock(cluster.key_on(&[0]).await).lease(HOUR);
    let mut guards = vec![lock.acquire().await.unwrap()];
    for victims in [0..1, 0..3] {
        victims.clone().for_each(|victim| cluster[victim].kill());
        victims.for_each(|victim| cluster.start_node(victim));
        guards.push(until("it is granted again", async || lock.try_acquire().await.ok().flatten()).await);
    }
    assert!(guards.is_sorted_by(|earlier, later| earlier.token() < later.token()), "{guards:?}");
}
