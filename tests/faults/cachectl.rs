//! The commands that change a cluster, as an operator sees them.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::time::timeout;

use crate::harness::{Dataset, Load, cachectl_command};
use crate::support::{Cluster, Node, PATIENCE, keys};

/// The state of `node`, and how many slots it leads and follows, without waiting for anything.
async fn standing(observer: &Node, node: usize) -> (String, u32, u32) {
    let node = observer.status().await.unwrap().nodes.swap_remove(node);
    (node.state, node.primary_slots, node.follower_slots)
}

#[tokio::test]
async fn drain_empties_a_node_across_restarts_until_it_is_cancelled() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (before, load) = (standing(&cluster[0], 1).await, Load::start(&cluster.client().await).await);
    assert_eq!(cluster[0].ctl("node drain n1").await.text(), "n1 is drained\n");
    assert_eq!(standing(&cluster[0], 1).await, ("draining".into(), 0, 0));

    cluster[1].stop().await;
    cluster.start_node(1);
    cluster.settle().await;
    assert_eq!(standing(&cluster[0], 1).await, ("draining".into(), 0, 0));

    let cancelled = cluster[0].ctl(&format!("node drain {} --cancel --json", cluster[1].address())).await.json();
    assert!(cancelled["done"] == true && cancelled["version"].is_u64(), "{cancelled}");
    assert_eq!(standing(&cluster[0], 1).await, before);
    load.assert_undisturbed().await;
}

#[tokio::test]
async fn remove_outlasts_the_node_that_it_talks_to() {
    let mut cluster = Cluster::start(3, &[]).await;
    let load = Load::start(&cluster.client().await).await;
    for node in [0, 1] {
        assert_eq!(cluster[node].ctl(&format!("node remove n{node}")).await.text(), format!("n{node} is removed\n"));
        assert!(cluster[node].await_exit().await.success());
    }
    assert_eq!(cluster.settle().await.nodes.len(), 1);
    cluster[2].ctl("node remove n2").await.assert_fails(3, "no other node");
    load.assert_undisturbed().await;
}

#[tokio::test]
async fn failover_demotes_a_node_until_rebalance_and_a_dry_run_changes_nothing() {
    let cluster = Cluster::start(3, &[]).await;
    let (before, load) = (standing(&cluster[0], 1).await, Load::start(&cluster.client().await).await);
    let (_, led, followed) = before;
    cluster[0].order("failover n1").await;
    let demoted = ("demoted".into(), 0, led + followed);
    assert_eq!(standing(&cluster[0], 1).await, demoted);

    let plan = cluster[0].ctl("rebalance --dry-run --json").await.json();
    assert_eq!((&plan["handovers"], &plan["copies"], &plan["done"]), (&json!(led), &json!(0), &json!(false)));
    let share = json!({
        "name": "n1",
        "primary_slots": 0,
        "follower_slots": led + followed,
        "target_primary_slots": led,
        "target_follower_slots": followed,
    });
    assert_eq!(plan["nodes"][1], share);
    let table = cluster[0].ctl("rebalance --dry-run").await.text().replace(',', "");
    let row: Vec<&str> = table.lines().find(|line| line.starts_with("n1")).unwrap().split_whitespace().collect();
    assert_eq!(row[1..], [0, led, led + followed, followed].map(|slots| slots.to_string()));
    assert_eq!(standing(&cluster[0], 1).await, demoted);

    assert_eq!(cluster[0].ctl("rebalance --json").await.json()["done"], true);
    assert_eq!(standing(&cluster[0], 1).await, before);
    load.assert_undisturbed().await;
}

#[tokio::test]
async fn a_wait_that_gets_nowhere_says_why_and_rebalance_stops_waiting_for_a_dead_node() {
    let mut cluster = Cluster::start(3, &["--heal-delay=1h"]).await;
    cluster[2].kill();
    cluster[0].await_event("failover").await;
    cluster[0].ctl("node weight n1 2 --patience 1s").await.assert_fails(1, "n2 is down");
    assert_eq!(cluster[0].status().await.unwrap().nodes[1].weight, 2.0);

    cluster[0].order("rebalance").await;
    let (_, led, followed) = standing(&cluster[0], 1).await;
    assert_eq!(led + followed, 16384);
}

#[tokio::test]
async fn no_wait_returns_while_slots_are_still_moving() {
    let cluster = Cluster::start(2, &["--replicas=0", "--copy-rate=64KiB"]).await;
    Dataset::new(keys(10_000), 1000).stored(&cluster.client().await).await;
    assert_eq!(cluster[0].ctl("node drain n1 --no-wait --json").await.json()["done"], false);
    let (state, led, _) = standing(&cluster[0], 1).await;
    assert!(state == "draining" && led > 0);
    // A setting that moves nothing does not wait for what else is moving.
    assert_eq!(cluster[0].ctl("config set ack sync").await.text(), "ack is sync\n");
}

#[tokio::test]
async fn config_reads_and_changes_settings_through_any_node() {
    let cluster = Cluster::start(2, &["--heal-delay=7s"]).await;
    assert_eq!(cluster[1].ctl("config get heal-delay").await.text(), "7s\n");
    assert_eq!(cluster[1].ctl("config set heal-delay 90s").await.text(), "heal-delay is 90s\n");
    assert_eq!(cluster[1].ctl("config get heal-delay --json").await.json(), json!({"heal-delay": "1m30s"}));
    let all = cluster[1].ctl("config get --json").await.json();
    assert_eq!(all, json!(cluster.settle().await.settings));
    let text = cluster[0].ctl("config get").await.text();
    assert!(text.lines().any(|line| line.split_whitespace().eq(["replicas", "1"])), "{text}");
}

#[tokio::test]
async fn bad_orders_say_what_is_wrong_and_change_nothing() {
    let node = Node::alone(&[]).await;
    let version = node.status().await.unwrap().version;
    for (line, code, cause) in [
        ("node drain nobody", 3, "there are solo"),
        ("node remove \x1b[2J", 3, "no node is called"),
        ("node drain solo", 3, "no other node"),
        ("node weight solo 0", 3, "from 0.01 to 100"),
        ("node weight solo -1", 3, "from 0.01 to 100"),
        ("node weight solo nan", 3, "from 0.01 to 100"),
        ("node weight solo heavy", 2, "heavy"),
        ("node", 2, "drain"),
        ("failover solo", 3, "no in-sync follower"),
        ("config get colour", 1, "failure-timeout"),
        ("config set colour blue", 3, "failure-timeout"),
        ("config set replicas 5", 3, "from 0 to 4"),
        ("config set replicas -1", 3, "from 0 to 4"),
        ("config set min-copies 3", 3, "would refuse every write"),
        ("get key --ack maybe", 2, "async, sync"),
    ] {
        node.ctl(line).await.assert_fails(code, cause);
    }
    assert_eq!(node.status().await.unwrap().version, version);
    Node::new("absent", &[]).ctl("rebalance").await.assert_fails(3, "check that a node is running");
}

#[tokio::test]
async fn events_are_listed_and_followed_past_the_death_of_the_node_that_was_asked() {
    let mut cluster = Cluster::start(3, &["--heal-delay=1h"]).await;
    let text = cluster[0].ctl("events").await.text();
    assert!(text.lines().next().unwrap().ends_with("n0 founded the cluster"), "{text}");

    let mut follower = cachectl_command(&cluster[0], "events --follow --json").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut followed: Vec<Value> = Vec::new();
    let mut follow_until = async |kind: &str| {
        while followed.last().is_none_or(|event| event["kind"] != kind) {
            let line = timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().expect("it stopped following");
            followed.push(serde_json::from_str(&line).unwrap());
        }
    };
    follow_until("founded").await;
    cluster[0].kill();
    follow_until("failover").await;
    cluster[1].await_event("failover").await;
    assert_eq!(cluster[1].ctl("events --json").await.json()["events"], json!(followed));

    // It ends with the first event that nobody reads, as under `head`.
    drop(lines);
    cluster[1].order("config set ack sync").await;
    assert!(timeout(PATIENCE, follower.wait()).await.unwrap().unwrap().success());
}
