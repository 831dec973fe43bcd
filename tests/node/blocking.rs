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

/// Blocks a client of database 20, and returns once its command waits on the primary.
async fn block_in_database(node: &Node, command: &str) -> Redis {
    let (mut redis, mut admin) = (node.database(20).await, node.plain().await);
    let before = admin.info("blocked_clients").await;
    redis.write(format!("{command}\r\n")).await;
    eventually("the client is blocked", async || admin.info("blocked_clients").await > before).await;
    redis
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
        assert_eq!(waiter.read().await.texts(), ["jobs", &job.to_string()]);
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
    assert_eq!(waiter.read().await.texts(), ["board", "ada", "1.5"]);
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
            jobs.push(reply.texts()[1].parse::<usize>().unwrap());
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
    assert_eq!([near.read().await.texts()[1], far.read().await.texts()[1]], ["moved"; 2]);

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
        assert_eq!(waiter.read().await.texts(), [&key, "after"]);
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

#[tokio::test]
async fn a_push_hands_its_element_over_before_the_next_command_through_any_node() {
    let cluster = Cluster::start(3, &[]).await;
    for pushing in 0..3 {
        let mut waiters = Vec::new();
        for node in 0..3 {
            waiters.push(block_in_database(&cluster[node], "BLPOP other jobs 0").await);
        }
        let mut pusher = cluster[pushing].database(20).await;
        let commands = ["RPUSH jobs 0 1", "LLEN jobs", "RPUSH jobs 2", "SET jobs string", "DEL jobs"];
        assert_eq!(pusher.pipeline(commands.map(String::from)).await[1], 0);
        assert_eq!(pusher.info("blocked_clients").await, 0);
        for (job, waiter) in waiters.iter_mut().enumerate() {
            assert_eq!(waiter.read().await.texts(), ["jobs", &job.to_string()]);
        }
    }
}

#[tokio::test]
async fn a_chain_of_moves_runs_through_and_a_transaction_is_seen_only_whole() {
    let cluster = Cluster::start(3, &[]).await;
    let mut second = block_in_database(&cluster[0], "BLMOVE b c LEFT LEFT 0").await;
    let mut first = block_in_database(&cluster[1], "BLMOVE a b LEFT LEFT 0").await;
    let mut pusher = cluster[2].database(20).await;
    pusher.last_of("MULTI; RPUSH a lost; DEL a; SET a string; EXEC; DEL a").await;
    assert_eq!(pusher.info("blocked_clients").await, 2);
    assert_eq!(pusher.last_of("RPUSH a job; LRANGE c 0 -1").await.texts(), ["job"]);
    assert_eq!([first.read().await, second.read().await], ["job"; 2]);
}

#[tokio::test]
async fn an_element_that_is_pushed_just_as_its_waiter_leaves_is_not_lost() {
    let cluster = Cluster::start(3, &[]).await;
    let nodes = cluster.nodes_by_role(20).await;
    let mut pusher = cluster[nodes[0]].database(20).await;
    for (pop, push, count) in
        [("BLPOP q 0", "RPUSH q a b", "LLEN q"), ("BZMPOP 0 1 q MIN COUNT 2", "ZADD q -inf a 1.5 b", "ZCARD q")]
    {
        for _ in 0..10 {
            let waiter = block_in_database(&cluster[nodes[2]], pop).await;
            // The waiter's node hears of both at once when it goes on: that the client has left, and what it was given.
            cluster[nodes[2]].signal(Signal::STOP);
            drop(waiter);
            pusher.run(push).await;
            cluster[nodes[2]].signal(Signal::CONT);
            eventually("both elements are there", async || pusher.run(count).await == 2).await;
            assert_eq!(pusher.last_of("SORT q BY nosort").await.texts(), ["a", "b"]);
            pusher.run("DEL q").await;
        }
    }
}

#[tokio::test]
async fn stream_readers_get_what_is_added_after_they_began_or_hear_that_their_group_is_gone() {
    let cluster = Cluster::start(3, &[]).await;
    let mut writer = cluster[0].database(20).await;
    writer.last_of("XADD s 1-1 old 1; XGROUP CREATE s g $").await;
    let first_id = |reply: Resp| reply.items()[0].items()[1].items()[0].items()[0].text().to_owned();
    let (mut readers, mut consumers) = (Vec::new(), Vec::new());
    for node in 0..3 {
        readers.push(block_in_database(&cluster[node], "XREAD BLOCK 0 STREAMS none s $ $").await);
        consumers
            .push(block_in_database(&cluster[node], &format!("XREADGROUP GROUP g c{node} BLOCK 0 STREAMS s >")).await);
    }
    writer.last_of("XADD s 2-1 new 1; XADD s 3-1 new 2; XGROUP DESTROY s g").await;
    for reader in &mut readers {
        assert_eq!(first_id(reader.read().await), "2-1");
    }
    assert_eq!([first_id(consumers[0].read().await), first_id(consumers[1].read().await)], ["2-1", "3-1"]);
    assert!(consumers[2].read().await.is_error("NOGROUP"));
    assert_eq!(writer.run("XREAD BLOCK 10 STREAMS s $").await, Resp::Null);

    // In a spread database, one reader can wait for streams on every node.
    let streams = [cluster.key_on(&[0]).await, cluster.key_on(&[1]).await, cluster.key_on(&[2]).await];
    let mut writer = cluster[1].plain().await;
    for stream in &streams {
        let mut reader = block_plain(&cluster[0], &format!("XREAD BLOCK 0 STREAMS {} $ $ $", streams.join(" "))).await;
        writer.run(&format!("XADD {stream} 7-7 field value")).await;
        assert_eq!(reader.read().await.items()[0].items()[0], stream.as_str());
    }
    let all = writer.run(&format!("XREAD STREAMS {} 0 7-7 0", streams.join(" "))).await;
    assert!(all.items().iter().map(|stream| stream.items()[0].text()).eq([&streams[0], &streams[2]]));
}

#[tokio::test]
async fn a_client_that_leaves_at_once_takes_nothing_from_a_list_that_has_elements() {
    let cluster = Cluster::start(3, &["--slowlog-threshold=0s"]).await;
    let nodes = cluster.nodes_by_role(20).await;
    let (mut pusher, mut leaver) = (cluster[nodes[0]].database(20).await, cluster[nodes[2]].database(20).await);
    pusher.run("RPUSH q job").await;
    cluster[nodes[2]].signal(Signal::STOP);
    leaver.write("BLPOP q 0\r\n").await;
    drop(leaver);
    cluster[nodes[2]].signal(Signal::CONT);
    eventually("the element has been taken and put back", async || {
        let log = pusher.run("SLOWLOG GET 100").await;
        log.items().iter().any(|entry| entry.items()[3].texts() == ["lpush", "q", "job"])
    })
    .await;
    assert_eq!(pusher.run("LRANGE q 0 -1").await.texts(), ["job"]);
}
