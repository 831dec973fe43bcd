use std::time::{Duration, SystemTime};

use ringcache_client::End::{Back, Front};
use ringcache_client::{Bytes, Error, ExpireIf, Expiry, KeyType, ScoreIf, Script, Ttl, Value};
use tokio_stream::StreamExt;

use crate::support::{Cluster, HOUR, Node, eventually, keys};

const NONE: [&str; 0] = [];

fn some(text: &'static str) -> Option<Bytes> {
    Some(text.into())
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

fn names<T>(pairs: Vec<(Bytes, T)>) -> Vec<Bytes> {
    pairs.into_iter().map(|(name, _)| name).collect()
}

#[tokio::test]
async fn parts_of_strings_and_copies_of_keys() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    assert_eq!((cache.append("{k}a", "hello").await?, cache.set_range("{k}a", 4, "!!").await?), (5, 6));
    assert_eq!([cache.get_range("{k}a", 1..3).await?, cache.get_range("{k}a", ..0).await?], ["el", ""]);
    assert!(cache.copy_nx("{k}a", "{k}b").await? && !cache.copy_nx("{k}a", "{k}b").await?);
    assert!(cache.copy("{k}a", "{k}b").await? && !cache.rename_nx("{k}a", "{k}b").await?);
    cache.rename("{k}a", "{k}c").await?;
    assert_eq!((cache.strlen("{k}a").await?, cache.get_range("{k}c", ..).await?), (0, "hell!!".into()));
    assert!(matches!(cache.rename("{k}c", "far").await, Err(Error::Rejected(why)) if why.starts_with("CROSSSLOT")));
    assert!(!cache.set_bit("bits", 9, true).await? && cache.get_bit("bits", 9).await?);
    assert_eq!(cache.bit_count("bits").await?, 1);
    Ok(())
}

#[tokio::test]
async fn hashes() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let hash = cache.hash("hash");
    assert_eq!((hash.entries().await?, hash.take("a").await?, hash.get_many(NONE).await?), (vec![], None, vec![]));
    assert!(hash.set("a", "0").await? && !hash.set_nx("a", "1").await? && hash.contains("a").await?);
    assert_eq!((hash.set_many([("a", "1"), ("b", "2")]).await?, hash.len().await?), (1, 2));
    assert_eq!((hash.incr_by("a", 2).await?, hash.incr_by_float("b", 0.5).await?), (3, 2.5));
    assert_eq!(hash.get_many(["b", "x"]).await?, [some("2.5"), None]);
    assert_eq!(hash.entries().await?, [("a".into(), "3".into()), ("b".into(), "2.5".into())]);
    assert_eq!(sorted(hash.sample(u64::MAX).await?), hash.entries().await?);
    assert_eq!([hash.fields().await?, hash.values().await?], [["a", "b"], ["3", "2.5"]]);
    assert_eq!(hash.get_ex("a", HOUR).await?, some("3"));
    assert!(matches!(hash.ttl("a").await?, Some(Ttl::Expires(_))));
    hash.set_ex("a", "4", Expiry::Never).await?;
    assert_eq!(hash.ttl("a").await?, Some(Ttl::Persistent));
    assert_eq!((hash.take("a").await?, hash.get("a").await?, hash.remove("b").await?), (some("4"), None, true));

    hash.set_many(keys(2500).iter().map(|key| (key, key))).await?;
    let mut scanned = sorted(hash.scan("key:1*").collect::<Result<Vec<_>, _>>().await?);
    scanned.dedup();
    assert_eq!(scanned.iter().filter(|(field, value)| field == value).count(), 1111);
    assert_eq!(cache.key_type("hash").await?, Some(KeyType::Hash));
    assert!(matches!(cache.get("hash").await, Err(error @ Error::WrongType(_)) if !error.may_have_run()));
    Ok(())
}

#[tokio::test]
async fn lists() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let list = cache.list("{l}a");
    assert_eq!((list.pop(Front).await?, list.pop_many(Back, 2).await?), (None, vec![]));
    assert_eq!((list.push_many(Back, ["b", "c", "b"]).await?, list.push(Front, "a").await?), (3, 4));
    assert_eq!(
        (list.push_many(Back, NONE).await?, list.get(-1).await?, list.position("b").await?),
        (4, some("b"), Some(1))
    );
    assert_eq!(
        [list.range(1..3).await?, list.range(-2..).await?, list.range(..-2).await?],
        [["b", "c"], ["c", "b"], ["a", "b"]]
    );
    assert!(
        list.insert(Back, "c", "d").await? && !list.insert(Front, "x", "y").await? && list.remove(Back, "b").await?
    );
    list.set(0, "z").await?;
    assert_eq!(list.range(..).await?, ["z", "b", "c", "d"]);
    assert_eq!((list.move_to("{l}a", Front, Back).await?, list.remove_all("c").await?), (some("z"), 1));
    assert_eq!(list.pop_many(Back, 2).await?, ["z", "d"]);
    assert_eq!(cache.key_type("{l}a").await?, Some(KeyType::List));
    list.trim(..0).await?;
    assert_eq!(list.len().await?, 0);
    Ok(())
}

#[tokio::test]
async fn sets() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let [a, b, result] = ["{s}a", "{s}b", "{s}result"].map(|key| cache.set_of(key));
    assert_eq!((a.insert_many(["1", "2", "3"]).await?, a.insert("1").await?, b.insert("2").await?), (3, false, true));
    assert!(a.move_to("{s}b", "3").await? && b.contains("3").await?);
    assert_eq!(a.contains_many(["3", "1"]).await?, [false, true]);
    assert_eq!(sorted(a.union(["{s}b"]).await?), ["1", "2", "3"]);
    assert_eq!([a.intersection(["{s}b"]).await?, a.difference(["{s}b"]).await?], [["2"], ["1"]]);
    let both = ["{s}a", "{s}b"];
    assert_eq!((result.store_union(both).await?, result.store_intersection(both).await?), (3, 1));
    assert_eq!((result.store_difference(both).await?, result.pop().await?, result.pop().await?), (1, some("1"), None));
    assert_eq!(a.scan("2*").collect::<Result<Vec<_>, _>>().await?, ["2"]);
    assert_eq!([a.members().await?, a.sample(9).await?, a.pop_many(9).await?].map(sorted), [["1", "2"]; 3]);
    assert_eq!((b.remove("2").await?, b.len().await?, cache.key_type("{s}b").await?), (true, 1, Some(KeyType::Set)));
    Ok(())
}

#[tokio::test]
async fn sorted_sets() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let (board, copy) = (cache.sorted_set("{z}a"), cache.sorted_set("{z}b"));
    assert_eq!(board.insert_many([("a", f64::NEG_INFINITY), ("b", 0.1), ("c", 2.0), ("d", 1e300)]).await?, 4);
    assert!(!board.insert_if("c", 1.0, ScoreIf::Higher).await? && board.insert_if("c", 1.0, ScoreIf::Lower).await?);
    assert_eq!((board.incr_by("c", 2.0).await?, board.score("b").await?), (3.0, Some(0.1)));
    assert_eq!(board.score_many(["a", "x"]).await?, [Some(f64::NEG_INFINITY), None]);
    assert_eq!(
        [board.rank("a").await?, board.rev().rank("a").await?, board.rank("x").await?],
        [Some(0), Some(3), None]
    );
    assert_eq!(board.rev().range(..2).await?, [("d".into(), 1e300), ("c".into(), 3.0)]);
    assert_eq!(names(board.range_by_score(0.1..3.0).await?), ["b"]);
    assert_eq!(names(board.rev().page_by_score(..=3.0, 1, 5).await?), ["b", "a"]);
    assert_eq!((board.count_by_score(0.0..).await?, board.sample(9).await?.len()), (3, 4));
    assert_eq!(board.scan("a").collect::<Result<Vec<_>, _>>().await?, [("a".into(), f64::NEG_INFINITY)]);

    assert_eq!((copy.store_union(["{z}a"]).await?, copy.rev().remove_range(..1).await?), (4, 1));
    assert_eq!((copy.remove_by_score(..0.0).await?, copy.store_intersection(["{z}a", "{z}b"]).await?), (1, 2));
    assert_eq!(copy.store_difference(["{z}a", "{z}b"]).await?, 2);
    assert_eq!(copy.rev().pop(Front).await?, Some(("d".into(), 1e300)));
    assert_eq!((copy.remove("a").await?, copy.pop(Back).await?), (true, None));
    copy.insert_many(["a", "b", "c"].map(|member| (member, 0.0))).await?;
    assert_eq!(
        [copy.range_by_member("a".."c").await?, copy.rev().page_by_member("a".., 0, 2).await?],
        [["a", "b"], ["c", "b"]]
    );
    assert_eq!(cache.key_type("{z}b").await?, Some(KeyType::SortedSet));
    Ok(())
}

/// Takes a collection of two elements, both with a TTL of an hour, and an element that it does not have.
macro_rules! check_element_expiry {
    ($collection:expr, $first:expr, $second:expr, $missing:expr) => {
        let when = SystemTime::UNIX_EPOCH + Duration::from_millis(4_000_000_000_123);
        assert!(matches!($collection.ttl($first).await?, Some(Ttl::Expires(left)) if left > HOUR / 2));
        assert_eq!($collection.expire_many([$first, $second, $missing], when).await?, 2);
        assert_eq!($collection.expire_time($second).await?, Some(Expiry::At(when)));
        assert!(!$collection.expire_if($first, HOUR, ExpireIf::Later).await?);
        assert!(!$collection.expire_if($first, Expiry::Never, ExpireIf::Sooner).await?);
        assert!($collection.expire_if($first, HOUR, ExpireIf::Sooner).await?);
        assert!($collection.persist($first).await? && !$collection.persist($first).await?);
        assert_eq!(($collection.ttl($first).await?, $collection.ttl($missing).await?), (Some(Ttl::Persistent), None));
        assert!($collection.expire($second, Duration::from_millis(1)).await?);
        eventually("the element has expired", async || $collection.len().await == Ok(1)).await;
        assert!($collection.expire($first, Duration::ZERO).await? && !$collection.expire($first, HOUR).await?);
    };
}

#[tokio::test]
async fn every_collection_has_the_same_element_ttls() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let (hash, list, set, board) = (cache.hash("h"), cache.list("l"), cache.set_of("s"), cache.sorted_set("z"));
    hash.set_many_ex([("a", "1"), ("b", "2")], HOUR).await?;
    assert_eq!((list.push_ex(Back, "a", HOUR).await?, list.push_ex(Front, "b", HOUR).await?), (1, 2));
    assert_eq!(set.insert_many_ex(["a", "b"], HOUR).await?, 2);
    assert!(board.insert_ex("a", 1.0, HOUR).await? && board.insert_ex("b", 2.0, HOUR).await?);
    check_element_expiry!(hash, "a", "b", "x");
    check_element_expiry!(list, 0, -1, 9);
    check_element_expiry!(set, "a", "b", "x");
    check_element_expiry!(board, "a", "b", "x");
    assert_eq!(cache.db_size().await?, 0);
    Ok(())
}

#[tokio::test]
async fn sketches() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let (a, b) = (cache.hyper_log_log("{h}a"), cache.hyper_log_log("{h}b"));
    assert!(a.insert_many(["x", "y"]).await? && !a.insert("x").await? && b.insert("z").await?);
    assert_eq!((a.count().await?, a.count_union(["{h}b"]).await?), (2, 3));
    b.merge(["{h}a"]).await?;
    assert_eq!(b.count().await?, 3);

    let seen = cache.bloom_filter("seen");
    seen.create(1000, 1e-6).await?;
    assert!(seen.insert("x").await? && seen.contains("x").await?);
    assert_eq!([seen.insert_many(["x", "y"]).await?, seen.contains_many(["z", "y"]).await?], [[false, true]; 2]);
    assert_eq!((seen.count().await?, cache.key_type("seen").await?), (2, Some(KeyType::Bloom)));

    let (a, b) = (cache.count_min("{c}a"), cache.count_min("{c}b"));
    a.create(0.001, 0.01).await?;
    b.create(0.001, 0.01).await?;
    assert_eq!((a.incr_by("x", 2).await?, b.incr_many([("x", 3), ("y", 1)]).await?), (2, vec![3, 1]));
    a.merge(["{c}b"]).await?;
    assert_eq!((a.count("x").await?, a.count_many(["y", "z"]).await?), (5, vec![1, 0]));
    assert_eq!(cache.key_type("{c}a").await?, Some(KeyType::CountMin));
    Ok(())
}

#[tokio::test]
async fn scripts_run_on_every_node_and_a_failure_may_have_written() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let add = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
    let (writer, reader) = (Script::new(add), Script::read_only(add));
    for node in 0..3 {
        let key = cluster.key_on(&[node]).await;
        for sum in [2, 4] {
            assert_eq!(cache.script(&writer).key(&key).arg("2").run().await?, Value::Integer(sum));
        }
        assert!(matches!(cache.script(&reader).key(&key).arg("2").run().await, Err(Error::Script(_))));
    }
    assert_eq!(cache.execute(["SCRIPT", "LOAD", add]).await?, Value::Data(writer.sha1().to_owned().into()));

    let mixed = Script::read_only("return {ARGV[2], redis.error_reply('NO good')}");
    let items = vec![Value::Data("b".into()), Value::Error(Error::Rejected("NO good".into()))];
    assert_eq!(cache.script(&mixed).args(["a", "b"]).run().await?, Value::Array(items));
    let half = "redis.call('INCR', KEYS[1]) return redis.call('HLEN', KEYS[1])";
    assert!(cache.script(&Script::new(half)).key("n").run().await.unwrap_err().may_have_run());
    assert!(cache.execute(["eval", half, "1", "n"]).await.unwrap_err().may_have_run());
    assert_eq!(cache.get("n").await?, some("2"));
    Ok(())
}
