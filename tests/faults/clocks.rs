//! Locks and fill leases on machines whose wall clocks are wrong.

use crate::harness::Machine;
use crate::support::{Node, Resp, eventually, keys};

const DAY_S: i64 = 86_400;

/// Returns how many of the locks this owner gets, each for ten minutes.
async fn acquire_all(node: &Node, owner: &str) -> usize {
    let (mut redis, mut granted) = (node.plain().await, 0);
    for key in keys(60) {
        let reply = redis.run(&format!("LOCK.ACQUIRE {key} {owner} 600000")).await;
        assert!(!reply.is_error(""), "{reply:?}");
        granted += usize::from(reply != Resp::Null);
    }
    granted
}

#[tokio::test]
async fn a_held_lock_goes_to_nobody_else_through_failovers_copies_and_restarts() {
    let (cluster, machines) = Machine::plan_cluster(3, &["--persistence=log", "--heal-delay=0s"]);
    machines.iter().zip([0, -DAY_S, DAY_S]).for_each(|(machine, offset)| machine.set_clock_offset(offset));
    let mut cluster = cluster.launch().await;
    assert_eq!(acquire_all(&cluster[0], "first").await, 60);
    eventually("the skew is reported", async || {
        let findings = String::from_utf8(cluster[0].cachectl(&["check", "--quick"]).stdout).unwrap();
        findings.contains("The clock of n2 is 172800.0 s ahead of that of n1")
    })
    .await;

    for victim in [1, 2] {
        cluster[victim].kill();
        cluster.settle().await;
        assert_eq!(acquire_all(&cluster[0], "second").await, 0);
        cluster.start_node(victim);
        cluster.settle().await;
        assert_eq!(acquire_all(&cluster[0], "second").await, 0);
    }
}

#[tokio::test]
async fn a_lock_still_ends_after_a_failover_to_a_clock_that_is_behind() {
    let (cluster, machines) = Machine::plan_cluster(3, &[]);
    machines[1].set_clock_offset(DAY_S);
    let mut cluster = cluster.launch().await;
    let (key, mut redis) = (cluster.key_on(&[1]).await, cluster[0].plain().await);
    assert_ne!(redis.run(&format!("LOCK.ACQUIRE {key} first 3000")).await, Resp::Null);
    cluster[1].kill();
    cluster.settle().await;
    eventually("the lock is free", async || redis.run(&format!("LOCK.INFO {key}")).await == Resp::Null).await;
}

#[tokio::test]
async fn a_jump_of_the_clock_ends_no_lock_and_no_fill_lease() {
    let (cluster, machines) = Machine::plan_cluster(1, &[]);
    let cluster = cluster.launch().await;
    let mut redis = cluster[0].plain().await;
    let mut gets_fill_lease = async || match redis.run("LEASE.GET missing 600000").await {
        Resp::Array(items) => items[2] != Resp::Integer(0),
        other => panic!("{other:?}"),
    };
    assert_eq!(acquire_all(&cluster[0], "first").await, 60);
    assert!(gets_fill_lease().await);
    for offset in [DAY_S, -DAY_S, 0] {
        machines[0].set_clock_offset(offset);
        assert_eq!(acquire_all(&cluster[0], "second").await, 0);
        assert!(!gets_fill_lease().await);
    }
}
