//! Commands that wait for elements, across nodes.

use rustix::process::Signal;

use crate::support::{Cluster, Node, Redis, Resp, eventually};

/// Sends a command on a new connection, and returns once the node has one more blocked client.
async fn block(node: &Node, mut redis: Redis, command: &str) -> Redis {
    let mut admin = node.cluster_port().await;
    let before = admin.info("blocked_clients").await;
    redis.write(format!("{command}\r\n")).await;
    eventually("the client is blocked", async || admin.info("blocked_clients").await > before).await;
    redis
}

async fn block_plain(node: &Node, command: &str) -> Redis {
    block(node, node.plain().await, command).await
}

fn texts(reply: &Resp) -> Vec<&str> {
    reply.items().iter().map(Resp::text).collect()
}

#[tokio::test]
async fn clients_are_served_in_the_order_in_which_they_blocked_and_one_that_left_takes_nothing() {
    let node = Node::alone(&[]).await;
    let (mut pusher, mut waiters) = (node.plain().await, Vec::new());
    for _ in 0..4 {
        waiters.push(block_plain(&node, "BLPOP jobs 0").await);
    }
    drop(waiters.remove(1));
    eventually("the client has left", async || pusher.info("blocked_clients").await == 3).await;
    for (job, waiter) in waiters.iter_mut().enumerate() {
        pusher.run(&format!("RPUSH jobs {job}")).await;
        assert_eq!(texts(&waiter.read().await), ["jobs", &job.to_string()]);
    }
}

#[tokio::test]
async fn replies_before_a_blocked_command_are_sent_and_commands_after_it_wait() {
    let node = Node::alone(&[]).await;
    let mut waiter = block_plain(&node, "PING\r\nBZPOPMIN board 0\r\nEXISTS board").await;
    assert_eq!(waiter.read().await, "PONG");
    waiter.write("ECHO late\r\n").await;
    let mut other = node.plain().await;
    // A value of another kind does not wake it, and one that arrives by a rename does.
    other.pipeline(["SET board x", "ZADD new 1.5 ada", "RENAME new board"].map(String::from)).await;
    assert_eq!(texts(&waiter.read().await), ["board", "ada", "1.5"]);
    assert_eq!(waiter.read().await, 0);
    assert_eq!(waiter.read().await, "late");
    assert_eq!(waiter.run("BLMOVE none other LEFT LEFT 0.01").await, Resp::Null);
}

#[tokio::test]
async fn the_plain_port_waits_for_keys_of_several_nodes_and_every_item_goes_to_one_client() {
    let cluster = Cluster::start(3, &[]).await;
    let queues = [cluster.key_on(&[0]).await, cluster.key_on(&[1]).await, cluster.key_on(&[2]).await];
    let work = async |node: usize| {
        let (mut redis, mut jobs) = (cluster[node].plain().await, Vec::new());
        while jobs.len() < 100 {
            let reply = redis.run(&format!("BRPOP {} 0", queues.join(" "))).await;
            jobs.push(texts(&reply)[1].parse::<usize>().unwrap());
        }
        jobs
    };
    let push = async {
        let mut redis = cluster[0].plain().await;
        for job in 0..300 {
            redis.run(&format!("LPUSH {} {job}", queues[job % 3])).await;
        }
    };
    let (a, b, c, ()) = tokio::join!(work(0), work(1), work(2), push);
    let mut jobs = [a, b, c].concat();
    jobs.sort_unstable();
    assert!(jobs.into_iter().eq(0..300));
}

#[tokio::test]
async fn a_blocked_command_follows_its_slot_through_a_move_a_pause_and_a_crash() {
    let mut cluster = Cluster::start(3, &[]).await;
    let mut pusher = cluster[0].plain().await;

    let key = cluster.key_on(&[1]).await;
    let command = format!("BLPOP {key} 0");
    let (mut near, mut far) = (block_plain(&cluster[1], &command).await, block_plain(&cluster[0], &command).await);
    let mut direct = block(&cluster[1], cluster[1].cluster_port().await, &command).await;
    assert!(cluster[0].cachectl(&["failover", &cluster[1].name]).status.success());
    assert!(direct.read().await.is_error("MOVED"));
    pusher.run(&format!("RPUSH {key} moved moved")).await;
    assert_eq!([texts(&near.read().await)[1], texts(&far.read().await)[1]], ["moved"; 2]);

    for is_killed in [false, true] {
        cluster.settle().await;
        let key = cluster.key_on(&[2]).await;
        let mut waiter = block_plain(&cluster[0], &format!("BLPOP {key} 0")).await;
        if is_killed {
            cluster[2].kill()
        } else {
            cluster[2].signal(Signal::STOP)
        }
        eventually("the slot has failed over", async || cluster.copies_of(&key).await[0] != 2).await;
        pusher.run(&format!("RPUSH {key} after")).await;
        assert_eq!(texts(&waiter.read().await), [&key, "after"]);
        if !is_killed {
            cluster[2].signal(Signal::CONT);
        }
    }
}

#[tokio::test]
async fn a_stopping_node_tells_its_blocked_clients() {
    let mut node = Node::alone(&[]).await;
    let mut waiter = block_plain(&node, "BLPOP jobs 0").await;
    node.stop().await;
    assert!(waiter.read().await.is_error("UNBLOCKED"));
}
