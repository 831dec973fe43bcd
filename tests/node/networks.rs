//! IPv6, deadlines of gRPC calls, keepalive and wrong passwords.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use ringcache_proto::v1::Command;
use ringcache_proto::v1::cache_client::CacheClient;
use tonic::Code;

use crate::support::{Cluster, Node, Redis, eventually, keys};

#[tokio::test]
async fn a_cluster_on_ipv6_forwards_redirects_and_serves_the_sdk() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.iter_mut().for_each(|node| node.host = "[::1]".into());
    let cluster = cluster.launch().await;
    let (cache, mut redis) = (cluster.client().await, Redis::connect("::1", cluster[0].ports.plain).await);
    for key in keys(20) {
        assert_eq!(redis.run(&format!("SET {key} value")).await, "OK");
        assert_eq!(cache.get(&key).await.unwrap().unwrap(), "value");
    }
    let key = cluster.key_on(&[1]).await;
    let moved = Redis::connect("::1", cluster[0].ports.cluster).await.run(&format!("GET {key}")).await;
    let slot = ringcache_proto::slot_of(key.as_bytes());
    assert!(moved.is_error(&format!("MOVED {slot} ::1:{}", cluster[1].ports.cluster)), "{moved:?}");
    assert!(cluster[0].cachectl(&["check"]).status.success());
}

#[tokio::test]
async fn a_node_that_listens_on_every_ipv6_address_takes_ipv4_clients_too() {
    let mut node = Node::new("solo", &["--allow-unauthenticated", "--advertise=::1"]);
    node.flags.push(format!("--listen=[::]:{}", node.ports.grpc));
    node.start();
    node.await_ready().await;
    for (host, shown) in [("127.0.0.1", " addr=127.0.0.1:"), ("::1", " addr=[::1]:")] {
        let info = Redis::connect(host, node.ports.plain).await.run("CLIENT INFO").await;
        assert!(info.text().contains(shown), "{info:?}");
    }
}

#[tokio::test]
async fn calls_that_pass_their_deadline_say_so_and_leave_their_connection_open() {
    let node = Node::alone(&[]).await;
    let client = CacheClient::new(node.dial().await.unwrap());
    let command = |line: &str| Command {
        args: line.split(' ').map(|word| word.to_owned().into()).collect(),
        ..Command::default()
    };
    let accepted = node.stats().await.accepted_connections;
    let calls = (0..200).map(|_| {
        let (mut client, mut request) = (client.clone(), tonic::Request::new(command("BLPOP empty 0")));
        request.set_timeout(Duration::from_millis(200));
        async move { client.execute(request).await.unwrap_err().code() }
    });
    // tonic's client gives up by its own timer too, and calls that a cancellation.
    assert!(join_all(calls).await.iter().all(|code| matches!(code, Code::DeadlineExceeded | Code::Cancelled)));
    assert!(client.clone().execute(command("PING")).await.is_ok());
    assert_eq!(node.stats().await.accepted_connections, accepted);
    node.await_blocked_clients(0).await;
}

#[tokio::test]
async fn the_kernel_probes_an_idle_redis_connection() {
    let node = Node::alone(&[]).await;
    let _idle = node.plain().await;
    // The columns are the local address, the state (01 is established), and the pending timer (02 is keepalive).
    let local = format!("0100007F:{:04X}", node.ports.plain);
    let is_probed = |line: &str| {
        let columns: Vec<&str> = line.split_whitespace().collect();
        columns[1] == local && columns[3] == "01" && columns[5].starts_with("02:")
    };
    eventually("a keepalive timer runs", async || {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_probed)
    })
    .await;
}

#[tokio::test]
async fn wrong_passwords_are_refused_slowly_and_in_turn_even_after_the_right_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "right").unwrap();
    let node = Node::alone(&[&format!("--password-file={}", file.path().display())]).await;
    assert_eq!(node.plain().await.run("AUTH right").await, "OK");
    let start = Instant::now();
    let guesses = ["AUTH wrong", "AUTH nobody right", "HELLO 2 AUTH default wrong"];
    let replies = join_all(guesses.map(async |guess| node.plain().await.run(guess).await)).await;
    assert!(replies.iter().all(|reply| reply.is_error("WRONGPASS")), "{replies:?}");
    assert!(start.elapsed() >= Duration::from_millis(300));
}

#[tokio::test]
async fn a_variable_that_kubernetes_sets_for_a_service_is_ignored_with_a_warning() {
    let mut node = Node::new("solo", &[]);
    node.wrapper = vec!["env".into(), "RINGCACHE_HTTP_PORT=tcp://10.0.0.1:80".into()];
    node.start();
    node.await_ready().await;
    assert!(node.log().contains("RINGCACHE_HTTP_PORT holds the address of a Kubernetes Service"));
}
