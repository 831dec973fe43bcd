//! Whole databases, which behave as one Redis through any node, and their settings.

use std::process::Stdio;

use ringcache_client::{Script, Value};

use crate::support::{Cluster, Node, Redis, Resp, eventually, keys, until};

/// Runs `cachectl` with words that are separated by spaces. Returns what it printed, as an error if it failed.
fn cachectl(node: &Node, line: &str) -> Result<String, String> {
    let output = node.cachectl(&line.split(' ').collect::<Vec<_>>());
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

async fn use_keys_together(redis: &mut Redis) {
    assert_eq!(redis.last_of("FLUSHDB; MSETNX a 1 b 2; RENAME b c; RPUSH l x; LMOVE l m LEFT LEFT; DBSIZE").await, 3);
    let script = "redis.call('set','undeclared',1)return{#redis.call('keys','*'),#redis.call('scan',0)[2],redis.call('scan',0)[1]}";
    let counts = redis.run(&format!("EVAL {script} 0")).await;
    assert_eq!(counts.items(), [Resp::Integer(4), Resp::Integer(4), Resp::Text("0".into())]);

    let results =
        redis.last_of("WATCH a c; MULTI; INCR a; INFO server; DBSIZE; FLUSHDB; SET z 1; RANDOMKEY; EXEC").await;
    assert_eq!([&results.items()[0], &results.items()[2]], [&Resp::Integer(2), &Resp::Integer(4)]);
    assert_eq!(results.items()[5], "z");
    assert_eq!(redis.last_of("WATCH a z; INCR z; MULTI; SET a 1; EXEC").await, Resp::Null);
}

#[tokio::test]
async fn a_whole_database_is_one_redis_through_every_port_of_every_node() {
    let cluster = Cluster::start(3, &[]).await;
    cluster[0].plain().await.last_of("SET a other; SELECT 21; SET a other").await;
    for node in cluster.iter() {
        use_keys_together(&mut node.database(20).await).await;
        // A cluster client chooses its node by a key's hash, so it must not be redirected.
        let mut direct = node.cluster_port().await;
        assert_eq!(
            direct.last_of("SELECT 20; MSET a 1 b 2; MULTI; INCR a; INCR b; EXEC; MGET a b").await.texts(),
            ["2", "3"]
        );
        assert_eq!(node.plain().await.last_of("SELECT 21; GET a").await, "other");
    }
    let cache = cluster.client().await.with_database(255);
    cache.mset(keys(100).iter().map(|key| (key, "value"))).await.unwrap();
    cache.rename("key:1", "far").await.unwrap();
    assert_eq!(cache.script(&Script::new("return #redis.call('keys', 'key:*')")).run().await, Ok(Value::Integer(99)));
    assert_eq!(cachectl(&cluster[1], "--db 255 get far").unwrap().trim(), "value");

    let mut redis = cluster[0].database(20).await;
    assert!(redis.run("MOVE a 0").await.is_error("CROSSSLOT"));
    assert_eq!(redis.last_of("COPY a copied DB 0; SELECT 0; GET copied").await, "2");
    assert!(redis.run("SELECT 256").await.is_error("ERR DB index is out of range"));
    assert_eq!(redis.last_of("FLUSHALL; SELECT 255; DBSIZE").await, 0);
}

#[tokio::test]
async fn whole_databases_are_not_evicted_and_may_fill_half_of_a_node() {
    let cluster = Cluster::start(3, &["--max-memory=16MiB"]).await;
    let mut queue = cluster[0].database(20).await;
    assert!(queue.run("INFO memory").await.text().contains("maxmemory_policy:noeviction"));
    assert_eq!(queue.run("CONFIG GET maxmemory-policy").await.texts(), ["maxmemory-policy", "noeviction"]);
    assert_eq!(cluster[0].plain().await.run("CONFIG GET maxmemory-policy").await.texts()[1], "auto");

    // Every node holds copies of several of these databases, and all count against one bound.
    let value = "v".repeat(10_000);
    let mut stored = 0;
    for db in 20..28 {
        queue.run(&format!("SELECT {db}")).await;
        for key in keys(1000) {
            match queue.run(&format!("SET {key} {value}")).await {
                Resp::Error(why) => assert!(why.starts_with("OOM") && why.contains("no-evict-quota"), "{why}"),
                _ => stored += 1,
            }
        }
    }
    assert!((700..1400).contains(&stored), "{stored} values of 10 kB were stored twice in 48 MiB");
    assert!(cachectl(&cluster[0], "check --quick").unwrap_err().contains("cannot be evicted"));

    let mut cache = cluster[1].plain().await;
    for key in keys(6000) {
        assert_eq!(cache.run(&format!("SET {key} {value}")).await, "OK");
    }
    let mut left = 0;
    for db in 20..28 {
        let Resp::Integer(count) = queue.last_of(&format!("SELECT {db}; DBSIZE")).await else { panic!() };
        left += count;
    }
    assert_eq!(left, stored);

    let refused = queue.last_of(&format!("SELECT 20; MULTI; DEL key:1; SET new {value}{value}; EXEC")).await;
    assert!(refused.is_error("OOM"), "{refused:?}");
    assert_eq!(queue.run("EXISTS key:1").await, 1);
    cachectl(&cluster[0], "db set 20 --evict yes").unwrap();
    eventually("the database takes writes", async || queue.run(&format!("SET new {value}")).await == "OK").await;
}

#[tokio::test]
async fn an_empty_database_can_be_made_whole_and_its_lock_tokens_go_on_rising() {
    let cluster = Cluster::start(3, &[]).await;
    let mut redis = cluster[0].database(3).await;
    let mut tokens = Vec::new();
    for placement in ["whole", "spread", "whole"] {
        for key in keys(20) {
            tokens.push((key.clone(), redis.run(&format!("LOCK.ACQUIRE {key} me 60000")).await.text().to_owned()));
        }
        let order = format!("db set 3 --placement {placement}");
        assert!(cachectl(&cluster[1], &order).unwrap_err().contains("only while it is empty"));
        redis.run("FLUSHDB").await;
        cachectl(&cluster[1], &order).unwrap();
    }
    tokens.sort_by(|a, b| a.0.cmp(&b.0));
    assert!(tokens.is_sorted(), "{tokens:?}");
    eventually("every node has the new placement", async || cluster[0].slot_map().await.home_of(3).is_some()).await;
    use_keys_together(&mut redis).await;
    assert!(cachectl(&cluster[0], "db set 20 --placement spread").unwrap_err().contains("always whole"));
}

#[tokio::test]
async fn a_write_that_races_a_change_of_placement_is_never_lost() {
    let cluster = Cluster::start(3, &[]).await;
    for db in 1..8 {
        let mut redis = cluster[0].database(db).await;
        let mut order = cluster[1]
            .cachectl_command(&["db", "set", &db.to_string(), "--placement", "whole"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        until("the change has begun", async || {
            let status = cluster[0].status().await?;
            status.databases.iter().any(|database| database.index == u32::from(db)).then_some(())
        })
        .await;
        for key in keys(20) {
            assert_eq!(redis.run(&format!("SET {key} 1")).await, "OK");
        }
        order.wait().unwrap();
        assert_eq!(redis.run(&format!("EXISTS {}", keys(20).join(" "))).await, 20);
    }
}

#[tokio::test]
async fn sentinel_names_the_node_that_leads_a_database() {
    let cluster = Cluster::start(3, &[]).await;
    cachectl(&cluster[0], "db set 20 --name jobs --ack sync").unwrap();
    assert!(cachectl(&cluster[0], "db set 21 --name jobs").unwrap_err().contains("stands for database 20"));
    let primary = &cluster[cluster.nodes_by_role(20).await[0]];
    let listing: serde_json::Value = serde_json::from_str(&cachectl(&cluster[0], "db list --json").unwrap()).unwrap();
    let row = &listing["databases"][0];
    assert_eq!(
        [&row["name"], &row["placement"], &row["ack"], &row["primary"]],
        ["jobs", "whole", "sync", &primary.name]
    );

    let port_of = async |node: &Node, name: &str| {
        node.plain().await.run(&format!("SENTINEL get-master-addr-by-name {name}")).await.texts()[1].to_owned()
    };
    for node in cluster.iter() {
        for name in ["jobs", "db20"] {
            eventually("the name is known", async || port_of(node, name).await == port_of(primary, "mymaster").await)
                .await;
        }
        assert_eq!(node.plain().await.run("SENTINEL sentinels jobs").await.items().len(), 2);
    }
}

#[tokio::test]
async fn the_plain_port_lists_and_kills_the_connections_of_every_node() {
    let cluster = Cluster::start(3, &[]).await;
    let (mut worker, mut admin) = (cluster[0].plain().await, cluster[1].plain().await);
    let Resp::Integer(id) = worker.last_of("CLIENT SETNAME worker; CLIENT ID").await else { panic!() };
    assert!(admin.run("CLIENT LIST").await.text().contains("name=worker"));
    assert!(!cluster[1].cluster_port().await.run("CLIENT LIST").await.text().contains("name=worker"));
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")).await, 1);
    worker.await_close().await;
}
