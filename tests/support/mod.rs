//! Real node processes, and ways to talk to them. Shared by the test programs.

#![allow(dead_code, unreachable_pub, unused_imports, reason = "each test program uses a part")]

mod cluster;
mod node;
mod redis;

use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use node::{Node, Ports, RINGCACHE};
pub use redis::{Redis, Resp};

/// Far longer than anything should take. It turns a hang into a failure, and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(60);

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

pub fn keys(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("key:{index}")).collect()
}
