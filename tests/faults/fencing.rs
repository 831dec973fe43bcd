//! A primary that has been replaced, but is still running and within its clients' reach, serves nothing.

use ringcache_client::Ack;

use crate::harness::{Dataset, Network, Witness};
use crate::support::{Cluster, Redis, Resp, eventually};

#[tokio::test]
async fn a_paused_primary_wakes_to_give_no_stale_read_and_lose_no_write() {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await.with_ack(Ack::Sync);
    for rank in [0, 1] {
        let victim = cluster.leader_first::<2>().await[rank];
        let (key, mut redis) = (cluster.key_on(&[victim]).await, cluster[victim].cluster_port().await);
        cache.set(&key, "0").await.unwrap();
        assert_eq!(redis.run(&format!("GET {key}")).await, "0");

        cluster[victim].pause();
        eventually("its successor takes a write", async || cache.set(&key, "1000").await.is_ok()).await;
        // These wait in its socket, so they are the first thing that it sees.
        redis.write([Redis::encode(&["GET", &key]), Redis::encode(&["INCR", &key])].concat().repeat(20)).await;
        cluster[victim].resume();

        let mut expected = 1000;
        for _ in 0..40 {
            match redis.read().await {
                Resp::Text(value) => assert_eq!(value, expected.to_string()),
                Resp::Integer(value) => {
                    expected += 1;
                    assert_eq!(value, expected);
                }
                refusal => assert!(refusal.is_error("MOVED") || refusal.is_error("CLUSTERDOWN"), "{refusal:?}"),
            }
        }
        cluster.settle().await;
        assert_eq!(cache.incr_by(&key, 0).await, Ok(expected));
    }
}

#[derive(Clone, Copy)]
enum Victim {
    RaftLeader,
    RaftFollower,
}

/// `cut` is given the victim and one of its peers.
async fn cut_off(victim: Victim, cut: fn(&Network, usize, usize)) {
    let (cluster, network) = Network::start(3, &[]).await;
    let victim = cluster.leader_first::<2>().await[victim as usize];
    let cache = cluster.client().await;
    let data = Dataset::tagged("bystander", 100, 40).stored(&cache).await;
    let witness = Witness::start(&cluster, &cluster.key_on(&[victim]).await).await;

    (0..3).filter(|&peer| peer != victim).for_each(|peer| cut(&network, victim, peer));
    witness.await_writes(|node| node != victim).await;
    witness.await_reads(victim).await;

    network.heal();
    cluster.settle().await;
    witness.await_writes(|node| node == victim).await;
    assert!(!witness.saw_empty_restart());
    witness.assert_one_primary().await;
    data.assert_intact(&cache).await;
}

macro_rules! cuts {
    ($($name:ident: $cut:expr;)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn stops_before_its_successor_starts() {
                cut_off(Victim::RaftFollower, $cut).await;
            }

            #[tokio::test]
            async fn stops_before_its_successor_starts_even_as_the_raft_leader() {
                cut_off(Victim::RaftLeader, $cut).await;
            }
        }
    )*};
}

cuts! {
    a_primary_that_is_cut_off: Network::cut;
    a_primary_that_is_not_heard: Network::drop_bytes;
    a_primary_that_hears_nothing: |network, victim, peer| network.drop_bytes(peer, victim);
    a_primary_that_cannot_call: Network::drop_calls;
    a_primary_that_cannot_be_called: |network, victim, peer| network.drop_calls(peer, victim);
}

#[tokio::test]
async fn a_primary_that_is_cut_off_from_its_follower_alone_carries_on_without_it() {
    let (cluster, network) = Network::start(3, &[]).await;
    let [leader, primary, follower] = cluster.leader_first().await;
    let (cache, key) = (cluster.client().await, cluster.key_on(&[primary, follower]).await);
    let mut data = Dataset::tagged(&key, 100, 40).stored(&cache).await;
    let witness = Witness::start(&cluster, &key).await;

    network.cut(primary, follower);
    eventually("the follower is out", async || cluster.layout_seen_by(leader).await.copies_of(&key) == [primary]).await;
    witness.await_writes(|node| node == primary).await;
    data.rewrite(&cache).await.unwrap();

    network.heal();
    witness.assert_one_primary().await;
    data.assert_copies_agree(&cluster).await;
    data.assert_intact(&cache).await;
    cluster[leader].assert_no_events(&["down", "failover"]).await;
}
