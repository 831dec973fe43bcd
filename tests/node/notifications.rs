//! Keyspace notifications across nodes. Which command sends which is compared with Redis in `tests/interop`.

use crate::support::{Cluster, Redis, eventually};

async fn next_event(listener: &mut Redis) -> String {
    let message = listener.read().await;
    format!("{} {}", message.items()[2].text(), message.items()[3].text())
}

#[tokio::test]
async fn one_subscriber_hears_of_each_change_on_any_node_once_expiry_included() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (mut writer, mut listener) = (cluster[0].plain().await, cluster[0].plain().await);
    assert!(writer.run("CONFIG SET notify-keyspace-events Q").await.is_error("ERR CONFIG SET failed"));
    assert_eq!(writer.run("CONFIG SET notify-keyspace-events KA").await, "OK");
    for node in cluster.iter() {
        let mut redis = node.plain().await;
        let is_on = async || redis.run("CONFIG GET notify-keyspace-events").await.items()[1] == "AK";
        eventually("the node has the setting", is_on).await;
    }
    listener.run("PSUBSCRIBE __keyspace@0__:*").await;

    let keys = [cluster.key_on(&[0]).await, cluster.key_on(&[1]).await, cluster.key_on(&[2]).await];
    for round in 0..2 {
        for key in &keys {
            let commands = [format!("SADDEX {key} PX 50 MEMBERS 2 a b"), format!("SET {key} value PX 50")];
            for (command, events) in commands.iter().zip([["sadd", "sexpired", "del"], ["set", "expire", "expired"]]) {
                writer.run(command).await;
                for event in events {
                    assert_eq!(next_event(&mut listener).await, format!("__keyspace@0__:{key} {event}"));
                }
            }
        }
        if round == 0 {
            // A successor that had not heard of the last expiry would announce it again.
            cluster.await_replication(1).await;
            cluster[2].kill();
            cluster.settle().await;
        }
    }
}
