use std::process::Command;

use crate::support::{Node, RINGCACHE, Resp};

/// The one line that the command fails with.
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && message.lines().count() == 1, "{message}");
    message
}

#[test]
fn a_bad_flag_value_is_named_in_one_line() {
    let cases = [
        ("--max-memory", "lots"),
        ("--max-memory", "100"),
        ("--eviction", "newest"),
        ("--listen", "7400"),
        ("--seeds", "a:1,b"),
        ("--threads", "0"),
        ("--replicas", "5"),
        ("--replicas", "-1"),
        ("--weight", "nan"),
        ("--failure-timeout", "1"),
        ("--redis-port", "70000"),
        ("--advertise", "host:1"),
    ];
    for (flag, value) in cases {
        assert!(failure(Command::new(RINGCACHE).args([flag, value])).contains(flag), "{flag} {value}");
    }
    assert!(failure(Command::new(RINGCACHE).env("RINGCACHE_MAX_MEMORY", "lots")).contains("--max-memory"));
    assert!(failure(Command::new(RINGCACHE).env("RINGCACHE_REDIS_PORT", "redis")).contains("RINGCACHE_REDIS_PORT"));
    assert!(failure(Command::new(RINGCACHE).args(["dev", "--max-memory", "lots"])).contains("--max-memory"));
    assert!(failure(Command::new(RINGCACHE).arg("--max-memroy")).contains("--max-memory"));
}

#[test]
fn beyond_loopback_a_node_needs_a_password_or_to_be_told() {
    let message = failure(Command::new(RINGCACHE).args(["--listen", "0.0.0.0:0"]));
    assert!(message.contains("--password-file") && message.contains("--allow-unauthenticated"), "{message}");
}

#[test]
fn a_bad_security_file_is_named_and_never_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (flag, text, cause) in [
        ("--password-file", "\r\n", "empty"),
        ("--users-file", "[app]\npassword = 'hunter2'", "hash-password"),
        ("--users-file", "[app]\npassword = hunter2", "line 2"),
        ("--users-file", "[app]\npasword = 'hunter2'", "the nearest is \"password\""),
        ("--users-file", "hunter2", "line 1"),
    ] {
        std::fs::write(file.path(), text).unwrap();
        let message = failure(Command::new(RINGCACHE).arg(flag).arg(file.path()));
        assert!(message.contains(flag) && message.contains(cause) && !message.contains("hunter2"), "{message}");
    }
}

#[tokio::test]
async fn a_taken_port_or_directory_is_named_in_one_line_and_the_holder_is_unharmed() {
    let (holder, other) = (Node::alone(&[]).await, Node::new("other", &[]));
    let port = holder.ports.plain.to_string();
    let message = failure(other.command().args(["--redis-port", &port]));
    assert!(message.contains(&port) && message.contains("--redis-port"), "{message}");
    let message = failure(other.command().arg("--data-dir").arg(holder.data_dir()));
    assert!(message.contains("in use") && message.contains(holder.data_dir().to_str().unwrap()), "{message}");
    assert_eq!(holder.plain().await.run("SET a 1").await, "OK");
}

#[tokio::test]
async fn a_damaged_directory_is_refused_in_one_line() {
    let mut node = Node::alone(&[]).await;
    node.stop().await;
    let file = node.data_dir().join("control.redb");
    let whole = std::fs::read(&file).unwrap();
    for damaged in [&b"not a database"[..], &whole[..whole.len() / 3]] {
        std::fs::write(&file, damaged).unwrap();
        assert!(failure(&mut node.command()).contains("control.redb"));
    }
}

#[tokio::test]
async fn flags_override_the_file_which_may_be_utf16() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("node.toml");
    let text = "\u{feff}max_memory = \"32 MiB\"\r\neviction = \"noeviction\"\r\nthreads = 1\r\n";
    std::fs::write(&path, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()).unwrap();
    let node = Node::alone(&["--config", path.to_str().unwrap(), "--eviction", "lru"]).await;
    let expected = ["maxmemory", "33554432", "maxmemory-policy", "lru"].map(|word| Resp::Text(word.into()));
    assert_eq!(node.plain().await.run("CONFIG GET maxmemory*").await.items(), expected);

    std::fs::write(&path, "max-memroy = \"1GB\"").unwrap();
    assert!(failure(Command::new(RINGCACHE).arg("--config").arg(&path)).contains("\"max-memory\""));
}

#[tokio::test]
async fn sigterm_stops_a_node_with_open_connections_and_it_starts_again_in_the_same_cluster() {
    let mut node = Node::alone(&[]).await;
    let (cache, mut redis) = (node.client().await, node.plain().await);
    cache.set("a", "1").await.unwrap();
    let cluster_id = node.status().await.unwrap().cluster_id;
    node.stop().await;
    assert_eq!(redis.read().await, Resp::Closed);
    node.start();
    node.await_ready().await;
    assert_eq!(node.status().await.unwrap().cluster_id, cluster_id);
    assert_eq!(cache.incr("a").await, Ok(1));
}
