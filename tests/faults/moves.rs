//! A node dies in the middle of a move.

use std::time::Duration;

use crate::harness::{Dataset, Network, Witness};
use crate::support::{eventually, keys};

const TARGET: usize = 3;
const SPREAD_KEYS: usize = 300;

#[derive(Clone, Copy)]
enum Victim {
    Source,
    Target,
    RaftLeader,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The move has just been committed.
    Ordered,
    /// The target has a part of the slot.
    Copying,
    /// The map names the target as the primary, and the source's last changes are on their way.
    HandingOver,
    /// The target serves, and copies that are no longer needed are being dropped.
    Serving,
}

async fn kill_during_a_move(victim: Victim, step: Step) {
    let (mut cluster, network) = Network::start(4, &["--heal-delay", "0s"]).await;
    // Draining the target shows which slots it gets, and from whom, when the drain is cancelled.
    let after = cluster.layout().await;
    cluster[0].order("node drain n3").await;
    let (before, leader) = (cluster.layout().await, cluster.leader().await);
    let moves = |key: &String| after.copies_of(key)[0] == TARGET && before.copies_of(key)[0] != leader;
    let key = (0..).map(|index| format!("moving:{index}")).find(moves).unwrap();
    let source = before.copies_of(&key)[0];
    let bystander = (0..TARGET).find(|node| ![source, leader].contains(node)).unwrap();

    let cache = cluster.client().await;
    let spread = Dataset::new(keys(SPREAD_KEYS), 40).stored(&cache).await;
    // Over the slow link, a large slot would keep the target behind for so long that it is expelled.
    let moving_keys = if step == Step::HandingOver { 400 } else { 4000 };
    let moving = Dataset::tagged(&key, moving_keys, 100).stored(&cache).await;
    let witness = Witness::start(&cluster, &key).await;
    match step {
        Step::Ordered | Step::Copying => cluster[leader].order("config set copy-rate 64KiB").await,
        Step::HandingOver => network.slow_replication(source, TARGET, Duration::from_millis(100)),
        Step::Serving => {}
    }

    cluster[leader].order("node drain n3 --cancel --no-wait").await;
    let copies = async || cluster.layout_seen_by(leader).await.copies_of(&key).to_vec();
    let has_a_part = async || cluster[TARGET].stats().await.follower_keys > SPREAD_KEYS as u64;
    match step {
        Step::Ordered => {}
        Step::Copying => eventually("the target has a part of the slot", has_a_part).await,
        Step::HandingOver => eventually("the target is named", async || copies().await[0] == TARGET).await,
        Step::Serving => witness.await_writes(|node| node == TARGET).await,
    }
    assert_eq!(copies().await.contains(&TARGET), matches!(step, Step::HandingOver | Step::Serving));
    let victim = [source, TARGET, leader][victim as usize];
    cluster[victim].kill();

    network.heal();
    cluster[bystander].await_state_of(&cluster[victim], "down").await;
    cluster[bystander].order("config set copy-rate 256MiB").await;
    cluster.settle().await;
    assert!(!witness.saw_empty_restart());
    witness.assert_one_primary().await;
    for data in [spread, moving] {
        data.assert_intact(&cache).await;
        data.assert_copies_agree(&cluster).await;
    }
}

macro_rules! at_each_step {
    ($($name:ident: $victim:expr;)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn as_the_move_is_ordered() {
                kill_during_a_move($victim, Step::Ordered).await;
            }

            #[tokio::test]
            async fn during_the_copy() {
                kill_during_a_move($victim, Step::Copying).await;
            }

            #[tokio::test]
            async fn during_the_handover() {
                kill_during_a_move($victim, Step::HandingOver).await;
            }

            #[tokio::test]
            async fn after_the_handover() {
                kill_during_a_move($victim, Step::Serving).await;
            }
        }
    )*};
}

at_each_step! {
    no_key_is_lost_if_the_source_dies: Victim::Source;
    no_key_is_lost_if_the_target_dies: Victim::Target;
    no_key_is_lost_if_the_raft_leader_dies: Victim::RaftLeader;
}
