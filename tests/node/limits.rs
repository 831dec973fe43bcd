//! Each limit is kept, named, and can be changed. Clients that hold too much do not take the node with them.

use std::time::Duration;

use ringcache_client::Error;
use ringcache_proto::v1::cache_client::CacheClient;
use ringcache_proto::v1::{Command, GetRequest, PipelineRequest, SetRequest};
use tokio::task::JoinSet;

use crate::support::{Cluster, Node, PATIENCE, Redis, Resp, eventually};

fn names(reply: &Resp, setting: &str) -> bool {
    matches!(reply, Resp::Error(message) if message.contains(setting))
}

#[tokio::test]
async fn a_refusal_names_its_limit() {
    let flags = [
        "--max-key-size=100",
        "--max-value-size=1 KiB",
        "--max-request-size=64KB",
        "--max-nesting=2",
        "--max-pattern-cost=1",
    ];
    let cluster = Cluster::start(2, &flags).await;
    let (cache, long) = (cluster.client().await, "a".repeat(1000));
    cache.hash("hash").set(&long, "value").await.unwrap();
    for (command, setting) in [
        (format!("SET {} value", &long[..101]), "max-key-size"),
        (format!("MSET short value {} value", &long[..101]), "max-key-size"),
        (format!("SET key {long}{long}"), "max-value-size"),
        ("EVAL return(redis.call('SET','',string.rep('a',2000))) 0".into(), "max-value-size"),
        (format!("RPUSH list{}", format!(" {long}").repeat(70)), "max-request-size"),
        ("EVAL return{{{{1}}}} 0".into(), "max-nesting"),
        (format!("HSCAN hash 0 MATCH *{}b", &long[..100]), "max-pattern-cost"),
    ] {
        assert!(names(&cluster[0].plain().await.run(&command).await, setting), "{setting}");
        let refusal = cache.execute(command.split(' ')).await.unwrap_err();
        assert!(refusal.to_string().contains(setting) && !matches!(refusal, Error::OutcomeUnknown(_)), "{refusal}");
    }
    assert!(cache.set_range("key", 2000, "a").await.is_err());
}

#[tokio::test]
async fn raised_limits_let_a_larger_value_through_every_front() {
    let cluster = Cluster::start(2, &["--max-memory=1gb"]).await;
    let (key, value) = (cluster.key_on(&[1]).await, "v".repeat(150 << 20));
    assert!(cluster.client().await.set(&key, &value).await.unwrap_err().to_string().contains("max-request-size"));
    for (name, size) in [("max-value-size", "150MB"), ("max-request-size", "151MB")] {
        assert!(cluster[0].cachectl(&["config", "set", name, size]).status.success());
    }
    eventually("both nodes know", async || cluster[1].status().await.unwrap().settings["max-request-size"] == "151MiB")
        .await;
    let (cache, mut redis) = (cluster.client().await.with_timeout(PATIENCE), cluster[0].plain().await);
    cache.set(&key, &value).await.unwrap();
    assert!(redis.run(&format!("GET {key}")).await == &*value);
}

#[tokio::test]
async fn grpc_takes_a_value_of_64_mib_and_refuses_what_would_swell_when_decoded() {
    let node = Node::alone(&["--max-memory=512mb"]).await;
    let mut cache = CacheClient::new(node.dial().await.unwrap()).max_decoding_message_size(usize::MAX);
    let set = |len: usize| SetRequest { key: "key".into(), value: vec![7; len].into(), ..Default::default() };
    cache.set(set(64 << 20)).await.unwrap();
    assert!(cache.set(set((64 << 20) + 1)).await.unwrap_err().message().contains("max-value-size"));
    assert!(cache.set(set(200 << 20)).await.unwrap_err().message().contains("max-request-size"));

    let swarm = PipelineRequest { commands: vec![Command::default(); 1_500_000] };
    let mut responses = cache.pipeline(tokio_stream::once(swarm)).await.unwrap().into_inner();
    assert!(responses.message().await.unwrap_err().message().contains("fields"));
    let stored = cache.get(GetRequest { key: "key".into(), ..Default::default() }).await.unwrap();
    assert_eq!(stored.into_inner().value.unwrap().len(), 64 << 20);
}

#[tokio::test]
async fn a_connection_too_many_is_told_so_and_a_place_that_is_freed_is_taken() {
    let node = Node::alone(&["--max-connections=4"]).await;
    let mut held = Vec::new();
    for _ in 0..4 {
        let mut redis = node.plain().await;
        assert_eq!(redis.run("PING").await, "PONG");
        held.push((redis, node.dial().await.unwrap()));
    }
    assert!(names(&node.plain().await.read().await, "--max-connections is 4"));
    let refusal = node.options.clone().connect([node.address()]).await.unwrap_err();
    assert!(refusal.to_string().contains("--max-connections is 4"), "{refusal}");
    held.pop();
    eventually("another is let in", async || {
        node.plain().await.try_exchange("PING\r\n").await.is_some_and(|it| it == "PONG")
    })
    .await;
}

#[tokio::test]
async fn large_requests_take_turns_and_a_stalled_one_makes_way() {
    let node = Node::alone(&["--max-memory=256mb", "--max-client-memory=24mb"]).await;
    let request = Redis::encode(&["SET", "key", &"v".repeat(8 << 20)]);
    let mut stalled = node.plain().await;
    stalled.write(&request[..request.len() - 1]).await;
    let mut writers = JoinSet::new();
    for _ in 0..12 {
        let (mut redis, request) = (node.plain().await, request.clone());
        writers.spawn(async move { redis.try_exchange(&request).await });
    }
    assert!(writers.join_all().await.into_iter().all(|reply| reply.is_some_and(|reply| reply == "OK")));
    drop(stalled);
    eventually("nothing is held", async || node.plain().await.info("mem_clients_normal").await == 0).await;
}

#[tokio::test]
async fn clients_that_do_not_read_are_closed_and_the_rest_are_served() {
    let node = Node::alone(&["--max-memory=256mb", "--max-client-memory=64mb"]).await;
    let cache = node.client().await;
    cache.set("key", vec![7; 20 << 20]).await.unwrap();
    let mut hoarders = Vec::new();
    for _ in 0..20 {
        let mut redis = node.plain().await;
        redis.write("GET key\r\n".repeat(10)).await;
        hoarders.push(redis);
    }
    let mut redis = node.plain().await;
    // Three replies fit within the limit.
    eventually("the others are told to close", async || node.log().matches("--max-client-memory").count() >= 17).await;
    eventually("they have closed", async || {
        redis.info("connected_clients").await <= 5 && redis.info("mem_clients_normal").await <= 64 << 20
    })
    .await;
    assert_eq!(cache.with_timeout(Duration::from_secs(30)).strlen("key").await, Ok(20 << 20));
}
