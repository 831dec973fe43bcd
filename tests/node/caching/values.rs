use rand::prelude::*;
use ringcache_client::{Bytes, Codec, Error};

use super::{load, patient};
use crate::support::{Cluster, HOUR, Node};

const CHUNK_BYTES: usize = 16 << 10;

fn noise(seed: u64, len: usize) -> Bytes {
    StdRng::seed_from_u64(seed).random_iter().take(len).collect()
}

#[tokio::test]
async fn a_plain_value_is_readable_by_redis_clients_and_a_large_one_is_compressed() {
    let node = Node::alone(&[]).await;
    let (cache, mut redis) = (node.client().await, node.plain().await);
    cache.set_value("json", &serde_json::json!({"id": 7}), HOUR).await.unwrap();
    cache.set_value("bytes", &Bytes::from("as is"), HOUR).await.unwrap();
    assert_eq!(redis.run("GET json").await, r#"{"id":7}"#);
    assert_eq!(redis.run("GET bytes").await, "as is");

    let text = "cache ".repeat(100_000);
    cache.set_value("text", &text, HOUR).await.unwrap();
    assert!(cache.strlen("text").await.unwrap() < 10_000);
    assert_eq!(cache.get_value("text").await, Ok(Some(text)));
}

#[tokio::test]
async fn a_chunked_value_is_whole_or_missing() {
    let cluster = Cluster::start(3, &[]).await;
    let (reader, [old, new]) = (cluster.client().await, [1, 2].map(|seed| noise(seed, 20 * CHUNK_BYTES)));
    let writer = reader.with_codec(Codec::new().chunk_above(CHUNK_BYTES));
    writer.set_value("key", &old, HOUR).await.unwrap();
    assert_eq!(reader.get_value("key").await, Ok(Some(old)));
    let chunk = reader.keys("key:*").await.unwrap().remove(0);
    let old_chunk = reader.get(&chunk).await.unwrap().unwrap();

    writer.set_value("key", &new, HOUR).await.unwrap();
    assert_eq!((reader.db_size().await, reader.get_value("key").await), (Ok(21), Ok(Some(new.clone()))));
    // As when a slower writer's chunk lands last, and then as when one is evicted.
    reader.set(&chunk, old_chunk).await.unwrap();
    assert_eq!(reader.get_value::<Bytes>("key").await, Ok(None));
    reader.del(&chunk).await.unwrap();
    assert_eq!(reader.get_value::<Bytes>("key").await, Ok(None));

    assert_eq!(
        writer.get_or_load("key", patient().tag("tag"), async || Ok::<_, ()>(new.clone())).await,
        Ok(new.clone())
    );
    assert_eq!(reader.get_value("key").await, Ok(Some(new)));
    assert_eq!(reader.invalidate_tag("tag").await, Ok(21));
}

#[tokio::test]
async fn an_encrypted_value_survives_rotation_and_cannot_be_forged_or_moved() {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let before = cache.with_codec(Codec::new().encrypt_with(1, [1; 32]));
    let during = cache.with_codec(Codec::new().encrypt_with(2, [2; 32]).also_decrypt_with(1, [1; 32]));
    let after = cache.with_codec(Codec::new().encrypt_with(2, [2; 32]));
    before.set_value("key", "secret", HOUR).await.unwrap();
    assert!(!String::from_utf8_lossy(&cache.get("key").await.unwrap().unwrap()).contains("secret"));
    assert_eq!(during.get_value("key").await, Ok(Some("secret".to_owned())));
    assert!(matches!(after.get_value::<String>("key").await, Err(Error::Encoding(why)) if why.contains("key 1")));

    cache.set("moved", cache.get("key").await.unwrap().unwrap()).await.unwrap();
    cache.set("forged", "text").await.unwrap();
    for key in ["moved", "forged"] {
        assert!(matches!(during.get_value::<String>(key).await, Err(Error::Encoding(_))));
        assert_eq!(load(&during, key, HOUR, "loaded").await.unwrap(), "loaded");
        assert_eq!(after.get_value(key).await, Ok(Some("loaded".to_owned())));
    }
}
