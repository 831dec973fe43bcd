use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use ringcache_client::{Bytes, Client, Error, ExpireIf, Expiry, KeyType, SetOptions, Ttl, Value};
use tokio::task::JoinSet;
use tokio_stream::StreamExt;

use crate::support::{Cluster, HOUR, Node, Ports, keys};

fn some(text: &'static str) -> Option<Bytes> {
    Some(text.into())
}

#[tokio::test]
async fn strings_conditions_and_counters() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    assert_eq!(cache.get("a").await?, None);
    assert!(!cache.set_with("a", "0", SetOptions::new().if_present()).await?);
    assert!(cache.set_nx("a", "1").await? && !cache.set_nx("a", "2").await?);
    assert_eq!(cache.get_set("a", "2", SetOptions::new().expiry(HOUR)).await?, some("1"));
    assert!(!cache.compare_and_swap("a", "1", "3").await? && cache.compare_and_swap("a", "2", "3").await?);
    assert!(
        matches!(cache.get_with_ttl("a").await?, Some((value, Ttl::Expires(ttl))) if value == "3" && ttl > HOUR / 2)
    );
    assert_eq!(
        [cache.incr("a").await?, cache.incr_by("a", 10).await?, cache.decr("a").await?, cache.decr_by("a", 3).await?],
        [4, 14, 13, 10]
    );
    assert_eq!(cache.incr_by_float("a", 0.5).await?, 10.5);
    assert!(matches!(cache.incr("a").await, Err(error @ Error::Rejected(_)) if !error.may_have_run()));
    assert_eq!(cache.get_ex("a", Expiry::Never).await?, some("10.5"));
    assert_eq!(cache.ttl("a").await?, Some(Ttl::Persistent));
    assert!(!cache.compare_and_delete("a", "10").await? && cache.compare_and_delete("a", "10.5").await?);
    assert!(!cache.compare_and_swap("a", "", "1").await?);

    let binary = [0, 255, b'\r', b'\n'];
    cache.set(binary, "").await?;
    assert_eq!((cache.get_del(binary).await?, cache.exists(binary).await?), (some(""), false));
    Ok(())
}

#[tokio::test]
async fn expiry_keys_and_databases() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let (cache, keys) = (cluster.client().await, keys(2500));
    cache.mset(keys.iter().map(|key| (key, key))).await?;
    let when = SystemTime::UNIX_EPOCH + Duration::from_millis(4_000_000_000_123);
    assert!(cache.expire("key:0", when).await? && !cache.expire("missing", HOUR).await?);
    assert_eq!(cache.expire_time("key:0").await?, Some(Expiry::At(when)));
    assert!(
        !cache.expire_if("key:0", HOUR, ExpireIf::Later).await?
            && cache.expire_if("key:0", HOUR, ExpireIf::Sooner).await?
    );
    assert!(cache.persist("key:0").await? && !cache.persist("key:0").await?);
    assert_eq!((cache.key_type("key:0").await?, cache.key_type("missing").await?), (Some(KeyType::String), None));

    assert_eq!(
        cache.mget(["key:9", "missing", "key:1", "key:9"]).await?,
        [some("key:9"), None, some("key:1"), some("key:9")]
    );
    let scanned: Vec<Bytes> = cache.scan("key:*").collect::<Result<_, _>>().await?;
    assert_eq!((scanned.len(), scanned.iter().collect::<BTreeSet<_>>().len()), (2500, 2500));
    assert_eq!(cache.keys("key:1?").await?.len(), 10);
    assert_eq!((cache.del("key:0").await?, cache.del_many(&keys[..100]).await?), (true, 99));
    assert_eq!(cache.execute(["exists", "key:100", "key:101", "key:0"]).await?, Value::Integer(2));

    let other = cache.with_database(15);
    other.set_ex("key:100", "other", HOUR).await?;
    cache.flush_db().await?;
    assert_eq!((cache.db_size().await?, other.db_size().await?), (0, 1));
    cache.flush_all().await?;
    assert_eq!(other.db_size().await?, 0);
    assert_eq!(cache.with_database(16).get("a").await, Ok(None));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_callers_each_get_their_own_answer_over_one_stream() {
    let node = Node::alone(&[]).await;
    let (cache, mut callers) = (node.client().await, JoinSet::new());
    for caller in 0..500 {
        let cache = cache.clone();
        callers.spawn(async move {
            for round in 1..=40 {
                assert_eq!(cache.incr_by(format!("caller:{caller}"), caller).await, Ok(caller * round));
            }
        });
    }
    callers.join_all().await;
    assert_eq!(node.stats().await.accepted_connections, 1);
}

#[tokio::test]
async fn the_largest_value_is_stored_and_replicated_and_a_larger_one_is_refused() {
    let mut cluster = Cluster::start(3, &["--max-memory", "1gb"]).await;
    let cache = cluster.client().await.with_timeout(Duration::from_secs(60));
    let value: Vec<u8> = (0..64 << 20).map(|index: u32| (index % 251) as u8).collect();
    cache.set("large", &value).await.unwrap();
    let refusal = cache.set("large", [&value[..], b"!"].concat()).await;
    assert!(matches!(refusal, Err(Error::Rejected(message)) if message.contains("64 MiB")));
    cluster.await_replication(1).await;
    cluster.settle().await;
    let primary = cluster.copies_of("large").await[0];
    cluster[primary].kill();
    assert!(cache.get("large").await.unwrap().unwrap() == value);
}

#[tokio::test]
async fn any_one_live_seed_is_enough() {
    let (node, dead) = (Node::alone(&[]).await, Ports::claim());
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (dead, silent) = (format!("127.0.0.1:{}", dead.grpc), silent.local_addr().unwrap().to_string());
    let cache = Client::connect([&dead, &silent, &node.address()]).await.unwrap();
    assert_eq!(cache.incr("a").await, Ok(1));
    assert!(matches!(Client::connect([&dead]).await, Err(Error::Unavailable(reason)) if reason.contains(&dead)));
    assert!(matches!(Client::connect(["redis://localhost"]).await, Err(Error::InvalidAddress(_))));
}
