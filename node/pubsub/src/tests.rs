//! Tests the hub's memory limits, and how subscriptions are announced to peers.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use rand::prelude::*;
use ringcache_cluster::Incarnation;

use crate::*;

/// In this hub a mailbox may hold 2 MiB, and all mailboxes together 4 MiB.
fn hub() -> Arc<Hub> {
    Arc::new(Hub::new(16 << 20))
}

fn subscribed(hub: &Arc<Hub>, channel: &str) -> Subscriber {
    let mut subscriber = Subscriber::new(hub, None);
    subscriber.add(&Topic::new(TopicKind::Channel, channel.as_bytes()));
    subscriber
}

fn is_closed(subscriber: &Subscriber) -> bool {
    subscriber.mailbox.closed().now_or_never().is_some()
}

#[test]
fn a_full_node_drops_whoever_is_furthest_behind_and_frees_everything_in_the_end() {
    let hub = hub();
    let subscribers = ["a", "b", "c", "d"].map(|channel| subscribed(&hub, channel));
    for (channel, kib) in [("a", 1200), ("b", 1900), ("c", 1100), ("d", 1)] {
        hub.publish(channel.as_bytes(), &vec![0; kib << 10]);
    }
    assert_eq!(subscribers.each_ref().map(is_closed), [false, true, false, false]);
    drop(subscribers);
    assert_eq!(hub.used_bytes(), 0);
}

#[test]
fn a_message_counts_once_however_many_get_it_and_may_be_larger_than_a_mailbox() {
    let hub = hub();
    let subscribers: Vec<Subscriber> = (0..100).map(|_| subscribed(&hub, "a")).collect();
    hub.publish(b"a", b"small");
    hub.publish(b"a", &vec![0; 3 << 20]);
    assert!(hub.used_bytes() < 4 << 20 && !subscribers.iter().any(is_closed));
    hub.publish(b"a", b"too many");
    assert!(subscribers.iter().all(is_closed));
}

#[test]
fn a_peer_that_connects_again_is_not_counted_twice() {
    let (hub, peer) = (hub(), Some(Incarnation(7)));
    let earlier = Subscriber::new(&hub, peer);
    let later = Subscriber::new(&hub, peer);
    assert!(is_closed(&earlier) && !is_closed(&later));
}

#[test]
fn a_peer_that_is_told_of_every_announcement_ends_up_with_the_true_counts() {
    let hub = hub();
    let peer = Incarnation(7);
    let mut rng = StdRng::seed_from_u64(1);
    let mut subscribers: Vec<Subscriber> = (0..4).map(|_| Subscriber::new(&hub, None)).collect();
    let mut told: HashMap<Topic, u64> = HashMap::new();
    let topic = |index: usize| Topic::new(TopicKind::ALL[index % 3], format!("{index:04000}").as_bytes());
    let reopen = || hub.interest.open(peer, || hub.registry.read().local_topics().collect());
    reopen();
    for _ in 0..5_000 {
        let subscriber = subscribers.choose_mut(&mut rng).unwrap();
        match rng.random_range(0..1000) {
            0 => {
                told.clear();
                reopen();
            }
            1 => *subscriber = Subscriber::new(&hub, None),
            2..20 => {
                let next = hub.interest.take(peer).unwrap();
                let count = |topic: &Topic| hub.count_subscribers(topic.kind, &topic.name);
                told.extend(next.topics.iter().map(|topic| (topic.clone(), count(topic))));
                let is_known = |topic: Topic| told.get(&topic).copied().unwrap_or(0) == count(&topic);
                assert!(next.completes.is_none() || (0..150).map(topic).all(is_known));
            }
            choice => subscriber.set(&topic(rng.random_range(0..150)), choice % 2),
        }
    }
}
