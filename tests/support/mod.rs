//! Real node processes, and ways to talk to them. Shared by the test programs.

#![allow(dead_code, unreachable_pub, unused_imports, reason = "each test program uses a part")]

mod cluster;
mod node;
mod redis;

use std::sync::Arc;
use std::time::{Duration, Instant};

use ringcache_client::internal::{Dialer, Link, Listener};
use ringcache_client::{Bytes, Client, ConnectOptions};
use ringcache_proto::v1::Invalidation;

pub use cluster::Cluster;
pub use node::{Node, Ports, RINGCACHE};
pub use redis::{Redis, Resp};

/// Far longer than anything should take. It turns a hang into a failure, and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const HOUR: Duration = Duration::from_secs(3600);

/// Polls until the check gives something.
pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    until(what, async || check().await.then_some(())).await;
}

/// Reads the key until a read is served from the client's local cache, and returns what that gave.
pub async fn read_locally(cache: &Client, key: &str) -> Option<Bytes> {
    until("the key has a local copy", async || {
        let (hits, value) = (cache.stats().local.hits, cache.get(key).await.unwrap());
        (cache.stats().local.hits > hits).then_some(value)
    })
    .await
}

/// A client whose local copies go only when something invalidates them.
pub async fn trusting_client(address: &str) -> Client {
    ConnectOptions::new().local_max_age(HOUR).connect([address]).await.unwrap()
}

/// A stream to one node, on which nothing is redirected or tried again.
pub fn link_to(address: &str) -> Link {
    #[derive(Debug)]
    struct Deaf;

    impl Listener for Deaf {
        fn invalidate(&self, _: &Invalidation) {}
        fn invalidate_all(&self) {}
    }

    Link::new(address, Dialer::default(), Arc::new(Deaf))
}

pub fn keys(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("key:{index}")).collect()
}
