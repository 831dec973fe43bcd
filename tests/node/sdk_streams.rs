use std::collections::BTreeSet;
use std::time::Duration;

use ringcache_client::{Ack, Consumer, Error, KeyType, StreamEntry, StreamId, Trim};
use tokio::time::timeout;
use tokio_stream::StreamExt;

use crate::support::{Cluster, HOUR, Node, PATIENCE};

fn id(ms: u64) -> StreamId {
    StreamId::new(ms, 0)
}

fn ids(entries: Vec<StreamEntry>) -> Vec<u64> {
    entries.iter().map(|entry| entry.id.ms).collect()
}

async fn next(consumer: &mut Consumer) -> Result<StreamEntry, Error> {
    timeout(PATIENCE, consumer.next()).await.expect("it hangs").expect("a consumer never ends")
}

#[tokio::test]
async fn entries_are_added_read_and_trimmed() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let stream = cache.stream("events");
    assert_eq!((stream.len().await?, stream.range(.., 10).await?), (0, vec![]));
    for ms in 1..=6 {
        stream.add_with_id(id(ms), [("number", ms.to_string()), ("unit", "ms".into())]).await?;
    }
    assert!(matches!(stream.add_with_id(id(6), [("a", "b")]).await, Err(Error::Rejected(_))));
    assert_eq!(cache.key_type("events").await?, Some(KeyType::Stream));
    assert_eq!(stream.range(id(2).., 1).await?[0].get("number").unwrap(), "2");
    assert_eq!(ids(stream.range(id(2)..id(5), 10).await?), [2, 3, 4]);
    assert_eq!(ids(stream.rev_range(..=id(5), 2).await?), [5, 4]);
    assert_eq!(ids(stream.read_timeout(id(3), 2, PATIENCE).await?), [4, 5]);
    assert_eq!(stream.read_timeout(id(6), 2, Duration::ZERO).await?, []);
    assert_eq!((stream.remove([id(1), id(9)]).await?, stream.remove([]).await?), (1, 0));
    assert_eq!((stream.trim(Trim::AboutMaxLen(1)).await?, stream.trim(Trim::MinId(id(4))).await?), (0, 2));
    let (earlier, later) = (stream.add([("a", "b")]).await?, stream.add_and_trim([("a", "b")], Trim::MaxLen(2)).await?);
    assert!(earlier < later && later.to_string().parse() == Ok(later));
    assert_eq!(stream.len().await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_group_delivers_each_entry_once_until_it_is_claimed() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let stream = node.client().await.stream("jobs");
    let (group, late) = (stream.group("workers"), stream.group("late"));
    assert!(group.create(StreamId::ZERO).await? && !group.create_at_end().await?);
    for ms in 1..=4 {
        stream.add_with_id(id(ms), [("job", "resize")]).await?;
    }
    assert!(late.create_at_end().await? && late.read_timeout("ada", 9, Duration::ZERO).await?.is_empty());
    late.seek(id(3)).await?;
    assert_eq!(ids(late.read("ada", 9).await?), [4]);

    assert_eq!((ids(group.read("ada", 3).await?), ids(group.read("bob", 3).await?)), (vec![1, 2, 3], vec![4]));
    assert_eq!((group.ack([id(1), id(9)]).await?, group.release([id(2)]).await?), (1, 1));
    let pending = group.pending(..id(4), 10).await?;
    let holders: Vec<_> = pending.into_iter().map(|entry| (entry.id, entry.consumer, entry.deliveries)).collect();
    assert_eq!(holders, [(id(2), None, 1), (id(3), Some("ada".into()), 1)]);
    assert_eq!(ids(group.claim("bob", HOUR, [id(2), id(3)]).await?), [2]);
    assert_eq!(group.remove_consumer("bob").await?, 2);
    assert!(group.destroy().await? && !group.destroy().await?);
    Ok(())
}

#[tokio::test]
async fn a_consumer_resumes_its_own_entries_then_claims_and_then_reads_new_ones() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let stream = node.client().await.stream("jobs");
    let group = stream.group("workers");
    let mut consumer = group.consumer("ada").batch(1).claim_after(HOUR);
    assert!(matches!(next(&mut consumer).await, Err(Error::Rejected(why)) if why.starts_with("NOGROUP")));

    group.create(StreamId::ZERO).await?;
    for ms in 1..=5 {
        stream.add_with_id(id(ms), [("job", "resize")]).await?;
    }
    group.read("bob", 2).await?;
    group.read("ada", 2).await?;
    group.release([id(2)]).await?;
    stream.remove([id(3)]).await?;
    for (ms, field_count) in [(3, 0), (4, 1), (2, 1), (5, 1)] {
        let entry = next(&mut consumer).await?;
        assert_eq!((entry.id, entry.fields.len()), (id(ms), field_count));
    }
    let (waited, added) = tokio::join!(next(&mut consumer), stream.add([("job", "crop")]));
    assert_eq!(waited?.id, added?);
    Ok(())
}

#[tokio::test]
async fn a_consumer_gets_every_entry_although_its_primary_dies() -> Result<(), Error> {
    let mut cluster = Cluster::start(3, &[]).await;
    let stream = cluster.client().await.with_ack(Ack::Sync).with_timeout(PATIENCE).stream("jobs");
    let group = stream.group("workers");
    group.create(StreamId::ZERO).await?;
    let mut expected = BTreeSet::new();
    for _ in 0..300 {
        expected.insert(stream.add([("job", "resize")]).await?);
    }
    let primary = cluster.copies_of("jobs").await[0];
    let mut consumer = group.consumer("ada").batch(1);
    while !expected.is_empty() {
        if expected.len() == 150 {
            // The next read is begun first, so that the node may die with its reply.
            if let Ok(entry) = timeout(Duration::from_millis(1), next(&mut consumer)).await {
                assert!(expected.remove(&entry?.id));
            }
            cluster.nodes[primary].kill();
        }
        assert!(expected.remove(&next(&mut consumer).await?.id), "an entry came twice");
    }
    assert_eq!(group.pending(.., 1000).await?.len(), 300);
    Ok(())
}
