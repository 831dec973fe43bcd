//! Publish and subscribe.

mod bounds;
mod cluster;
mod protocol;
mod sdk;

use ringcache_client::{Missed, Subscription};

use crate::support::{Cluster, Node, PATIENCE, Redis, Resp, eventually};

/// No node is declared down merely because the machine is busy.
const STEADY: &[&str] = &["--failure-timeout", "4s"];

/// A reply, with its items separated by spaces.
fn words(reply: &Resp) -> String {
    match reply {
        Resp::Text(text) | Resp::Error(text) => text.clone(),
        Resp::Integer(integer) => integer.to_string(),
        Resp::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(" "),
        other => format!("{other:?}"),
    }
}

async fn next(redis: &mut Redis) -> String {
    words(&redis.read().await)
}

async fn ask(redis: &mut Redis, command: &str) -> String {
    words(&redis.run(command).await)
}

/// Runs a command that subscribes to one name.
async fn subscribed(mut redis: Redis, command: &str) -> Redis {
    assert_eq!(ask(&mut redis, command).await, format!("{command} 1"));
    redis
}

async fn await_answer(node: &Node, command: &str, answer: &str) {
    let mut redis = node.plain().await;
    eventually(&format!("{command} is {answer:?}"), async || ask(&mut redis, command).await == answer).await;
}

async fn receive(subscription: &mut Subscription) -> Result<String, Missed> {
    let message = tokio::time::timeout(PATIENCE, subscription.recv()).await.expect("no message")?;
    Ok(format!("{} {}", message.channel.escape_ascii(), message.payload.escape_ascii()))
}

/// Moves every slot that the node leads to a follower.
async fn hand_over(cluster: &Cluster, node: usize) {
    let output = tokio::task::block_in_place(|| cluster[node].cachectl(&["failover", &cluster[node].name]));
    assert!(output.status.success(), "{output:?}");
}
