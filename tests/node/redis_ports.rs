use std::collections::BTreeSet;

use ringcache_proto::slot_of;

use crate::support::{Cluster, Node, Redis, Resp, keys};

async fn scan_all(redis: &mut Redis, options: &str) -> (Vec<String>, usize) {
    let (mut cursor, mut found, mut calls) = ("0".to_owned(), Vec::new(), 0);
    loop {
        let reply = redis.run(&format!("SCAN {cursor} {options}")).await;
        found.extend(reply.items()[1].items().iter().map(|key| key.text().to_owned()));
        (cursor, calls) = (reply.items()[0].text().into(), calls + 1);
        if cursor == "0" {
            found.sort();
            return (found, calls);
        }
    }
}

#[tokio::test]
async fn the_plain_port_looks_like_one_redis() {
    let cluster = Cluster::start(3, &[]).await;
    let (mut redis, mut other, mut keys) = (cluster[0].plain().await, cluster[1].plain().await, keys(500));
    assert_eq!(scan_all(&mut redis, "COUNT 10").await, (vec![], 1));
    let pairs: Vec<String> = keys.iter().map(|key| format!("{key} value-of-{key}")).collect();
    assert_eq!(redis.run(&format!("MSET {}", pairs.join(" "))).await, "OK");
    let values = other.run("MGET key:7 missing key:300 key:7").await;
    assert_eq!(values.items()[1], Resp::Null);
    assert_eq!(
        [0, 2, 3].map(|index| values.items()[index].text()),
        ["value-of-key:7", "value-of-key:300", "value-of-key:7"]
    );
    assert_eq!(other.run("EXISTS key:1 key:2 key:1 missing").await, 3);
    assert_eq!(other.run("DBSIZE").await, 500);
    assert!(other.run("INFO keyspace").await.text().contains("db0:keys=500,"));
    assert_eq!(other.run("KEYS key:4?").await.items().len(), 10);
    keys.sort();
    assert_eq!(scan_all(&mut other, "COUNT 7").await.0, keys);
    assert_eq!(scan_all(&mut other, "MATCH key:49*").await.0.len(), 11);

    assert_eq!(other.pipeline(["SELECT 1", "SET key:1 other", "FLUSHDB", "DBSIZE"].map(String::from)).await[3], 0);
    assert_eq!(redis.run("DEL key:1 key:2 key:3 missing").await, 3);
    assert_eq!(
        redis.pipeline(["DBSIZE", "FLUSHALL", "DBSIZE"].map(String::from)).await,
        [Resp::Integer(497), Resp::Text("OK".into()), Resp::Integer(0)]
    );
    assert_eq!(cluster.await_replication(1).await, 0);
}

#[tokio::test]
async fn a_pipeline_is_answered_in_order_whichever_nodes_run_it() {
    let cluster = Cluster::start(3, &[]).await;
    let commands =
        (0..3000).map(|index| if index % 100 == 99 { "PING".into() } else { format!("INCR key:{}", index % 100) });
    for (index, reply) in (0..).zip(cluster[0].plain().await.pipeline(commands).await) {
        assert!(if index % 100 == 99 { reply == "PONG" } else { reply == index / 100 + 1 }, "{index}: {reply:?}");
    }
}

#[tokio::test]
async fn the_cluster_port_redirects_as_its_map_says_and_counts_only_its_own_slots() {
    let cluster = Cluster::start(3, &[]).await;
    let mut redis = cluster[0].cluster_port().await;
    let slots = redis.run("CLUSTER SLOTS").await;
    let port_of = |slot: i64| {
        let holds = |range: &&Resp| matches!(range.items(), [Resp::Integer(a), Resp::Integer(b), _] if (*a..=*b).contains(&slot));
        let Resp::Integer(port) = slots.items().iter().find(holds).unwrap().items()[2].items()[1] else { panic!() };
        port as u16
    };
    assert_eq!((0..16384).map(port_of).collect::<BTreeSet<u16>>().len(), 3);
    let mut own = 0;
    for key in keys(300) {
        let (slot, reply) = (slot_of(key.as_bytes()), redis.run(&format!("SET {key} 1")).await);
        match port_of(slot.into()) {
            port if port == cluster[0].ports.cluster => own += i64::from(reply == "OK"),
            port => assert_eq!(reply, Resp::Error(format!("MOVED {slot} 127.0.0.1:{port}"))),
        }
    }
    cluster.client().await.mset(keys(300).iter().map(|key| (key, "1"))).await.unwrap();
    assert!(
        own > 50 && redis.run("DBSIZE").await == own && scan_all(&mut redis, "COUNT 5").await.0.len() as i64 == own
    );
    assert!(redis.run("MGET a b").await.is_error("CROSSSLOT"));
    let nodes = redis.run("CLUSTER NODES").await;
    let myself = nodes.text().lines().find(|line| line.contains("myself,master")).unwrap();
    assert_eq!(redis.run("CLUSTER MYID").await, &myself[..40]);
}

#[tokio::test]
async fn malformed_input_gets_an_error_and_harms_no_other_connection() {
    let node = Node::alone(&[]).await;
    let mut bystander = node.plain().await;
    let cases: [&[u8]; 6] = [
        b"*1\r\n$-5\r\n",
        b"*2147483648\r\n",
        b"*1\r\n$999999999999\r\n",
        b"*1\r\n*1\r\n",
        b"SET \"a\r\n",
        b"POST / HTTP/1.1\r\nFLUSHALL\r\n",
    ];
    for (count, bytes) in (1..).zip(cases) {
        let mut redis = node.plain().await;
        redis.write([b"PING\r\n", bytes].concat()).await;
        assert_eq!(redis.read().await, "PONG");
        assert!(redis.read().await.is_error("ERR Protocol error"));
        assert_eq!(redis.read().await, Resp::Closed);
        for port in [node.ports.grpc, node.ports.peer, node.ports.http] {
            Redis::connect(&node.host, port).await.write(bytes).await;
        }
        assert_eq!(bystander.run("INCR count").await, count);
    }
    assert_eq!(
        bystander.run("NO\r\n+OK").await,
        Resp::Error("ERR unknown command 'NO  +OK', with args beginning with: ".into())
    );
    assert_eq!(node.client().await.incr("count").await, Ok(7));
}

#[tokio::test]
async fn a_sweep_that_would_be_ruinous_is_refused() {
    let node = Node::alone(&[]).await;
    let mut redis = node.plain().await;
    assert_eq!(redis.run(&format!("SET {} 1", "a".repeat(1 << 20))).await, "OK");
    assert!(redis.run(&format!("KEYS *{}b", "a".repeat(4000))).await.is_error("ERR the pattern is too costly"));
    assert!(redis.run(&format!("FLUSHDB{}", " ".repeat(1_000_000))).await.is_error("ERR the arguments"));
    assert_eq!(redis.run("KEYS *a").await.items().len(), 1);
}

#[tokio::test]
async fn a_client_that_sends_a_long_pipeline_before_reading_is_not_deadlocked() {
    let node = Node::alone(&[]).await;
    let (mut redis, value) = (node.plain().await, "v".repeat(1000));
    let replies = redis.pipeline((0..40_000).map(|_| format!("SET key {value} GET"))).await;
    assert_eq!(replies[39_999], &*value);
}
