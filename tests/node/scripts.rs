use crate::support::{Cluster, Redis, Resp, eventually, keys};

const COUNT: &str = "return redis.call('INCRBY', KEYS[1], ARGV[1])";

async fn call(redis: &mut Redis, words: &[&str]) -> Resp {
    redis.write(Redis::encode(words)).await;
    redis.read().await
}

async fn load(redis: &mut Redis, script: &str) -> String {
    call(redis, &["SCRIPT", "LOAD", script]).await.text().to_owned()
}

#[tokio::test]
async fn a_loaded_script_outlives_its_node_and_reaches_a_new_one() {
    let mut cluster = Cluster::start(3, &["--ack", "sync"]).await;
    let (key, mut redis) = (cluster.key_on(&[0]).await, cluster[0].plain().await);
    let sha = load(&mut redis, COUNT).await;
    assert_eq!(redis.run(&format!("EVALSHA {sha} 1 {key} 5")).await, 5);

    cluster[0].kill();
    cluster.settle().await;
    let newcomer = cluster.add();
    cluster.start_node(newcomer);
    cluster.settle().await;
    let (new_key, mut redis) = (cluster.key_on(&[newcomer]).await, cluster[1].plain().await);
    let known = cluster[newcomer].plain().await.run(&format!("SCRIPT EXISTS {sha} nonsense")).await;
    assert_eq!(known.items(), [1, 0]);
    assert_eq!(redis.run(&format!("EVALSHA {} 1 {key} 1", sha.to_uppercase())).await, 6);
    assert_eq!(redis.run(&format!("DEL {new_key}")).await, i64::from(new_key == key));
    assert_eq!(redis.run(&format!("EVALSHA {sha} 1 {new_key} 2")).await, 2);

    assert_eq!(redis.run("SCRIPT FLUSH").await, "OK");
    for node in cluster.running() {
        assert!(node.plain().await.run(&format!("EVALSHA {sha} 1 {new_key} 1")).await.is_error("NOSCRIPT"));
    }
}

/// ioredis sends a script once on each connection, and its SHA-1 from then on, without waiting.
#[tokio::test]
async fn a_script_sent_once_is_known_at_once_on_every_node() {
    let cluster = Cluster::start(3, &[]).await;
    let (mut redis, keys) = (cluster[0].plain().await, keys(30));
    let sha = load(&mut redis, COUNT).await;
    assert_eq!(redis.run("SCRIPT FLUSH").await, "OK");
    let mut pipeline = Redis::encode(&["EVAL", COUNT, "1", &cluster.key_on(&[1]).await, "0"]);
    pipeline.extend(keys.iter().map(|key| Redis::encode(&["EVALSHA", &sha, "1", key, "7"])));
    redis.write(pipeline).await;
    assert_eq!(redis.read().await, 0);
    for _ in &keys {
        assert_eq!(redis.read().await, 7);
    }
    assert_eq!(cluster.await_replication(1).await, 30);
}

#[tokio::test]
async fn a_script_keeps_to_its_slot_and_its_flags() {
    let cluster = Cluster::start(3, &[]).await;
    let (key, mut redis) = (cluster.key_on(&[1]).await, cluster[0].plain().await);
    let set = |name: &str| format!("return redis.call('SET', {name}, 1)");
    assert_eq!(call(&mut redis, &["EVAL", &set("'{' .. KEYS[1] .. '}:more'"), "1", &key]).await, "OK");
    assert!(call(&mut redis, &["EVAL", &set("'other'"), "1", &key]).await.is_error("ERR Script attempted to access"));
    assert!(call(&mut redis, &["EVAL", "return 1", "2", "a", "b"]).await.is_error("CROSSSLOT"));
    assert!(call(&mut redis, &["EVAL_RO", &set("KEYS[1]"), "1", &key]).await.is_error("ERR Write commands"));
    let flagged = format!("#!lua flags=no-writes\n{}", set("KEYS[1]"));
    assert!(call(&mut redis, &["EVAL", &flagged, "1", &key]).await.is_error("ERR Write commands"));
    assert!(call(&mut redis, &["EVAL_RO", "#!lua\nreturn 1", "1", &key]).await.is_error("ERR Can not execute"));
    assert!(call(&mut redis, &["EVAL", "redis.call('EVAL', '', 0)", "0"]).await.is_error("ERR This Redis command"));

    let nest = "local t = 7 for _ = 1, ARGV[1] do t = {t} end return t";
    let deepest = call(&mut redis, &["EVAL", nest, "1", &key, "32"]).await;
    assert_eq!(*(0..32).fold(&deepest, |reply, _| &reply.items()[0]), 7);
    assert!(call(&mut redis, &["EVAL", nest, "1", &key, "33"]).await.is_error("ERR Script returned tables nested"));
}

#[tokio::test]
async fn a_script_that_runs_out_of_time_leaves_its_writes_on_every_copy() {
    let cluster = Cluster::start(3, &["--script-timeout", "300ms"]).await;
    let (key, mut redis) = (cluster.key_on(&[1]).await, cluster[0].plain().await);
    let reply = call(&mut redis, &["EVAL", "redis.call('SET', KEYS[1], 'x') while true do end", "1", &key]).await;
    assert!(reply.is_error("ERR Script ran for longer than the script-timeout of 300ms"), "{reply:?}");
    assert_eq!(redis.run(&format!("GET {key}")).await, "x");
    eventually("the write is on both copies", async || cluster.await_replication(1).await == 1).await;
}
