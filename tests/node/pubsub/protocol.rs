//! The bytes on the wire, as Redis sends them.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ask, await_answer, next, subscribed};
use crate::support::{Node, PATIENCE};

/// Sends the commands in one write, and returns all that comes back, with spaces for line ends.
async fn transcript(node: &Node, commands: &str) -> String {
    let mut stream = TcpStream::connect((&*node.host, node.ports.plain)).await.unwrap();
    stream.write_all(format!("{}\r\nQUIT\r\n", commands.replace("; ", "\r\n")).as_bytes()).await.unwrap();
    let mut output = String::new();
    tokio::time::timeout(PATIENCE, stream.read_to_string(&mut output)).await.unwrap().unwrap();
    output.replace("\r\n", " ").strip_suffix(" +OK ").unwrap().into()
}

#[tokio::test]
async fn resp2_allows_little_else_while_there_are_subscriptions() {
    let node = Node::alone(&[]).await;
    let refusal = "-ERR Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
    let cases = [
        ("UNSUBSCRIBE; PUNSUBSCRIBE x; PING", "*3 $11 unsubscribe $-1 :0 *3 $12 punsubscribe $1 x :0 +PONG".into()),
        (
            "SUBSCRIBE a a; PSUBSCRIBE b; SSUBSCRIBE c",
            "*3 $9 subscribe $1 a :1 *3 $9 subscribe $1 a :1 *3 $10 psubscribe $1 b :2 *3 $10 ssubscribe $1 c :1"
                .into(),
        ),
        ("SUBSCRIBE a; PING; PING x", "*3 $9 subscribe $1 a :1 *2 $4 pong $0  *2 $4 pong $1 x".into()),
        (
            "SSUBSCRIBE a; GET k; SUNSUBSCRIBE; GET k",
            format!("*3 $10 ssubscribe $1 a :1 {refusal} *3 $12 sunsubscribe $1 a :0 $-1"),
        ),
        ("SUBSCRIBE a; RESET; PUBLISH a m", "*3 $9 subscribe $1 a :1 +RESET :0".into()),
    ];
    for (commands, expected) in cases {
        assert_eq!(transcript(&node, commands).await, expected, "{commands}");
    }
}

#[tokio::test]
async fn resp3_mixes_pushes_with_replies() {
    let node = Node::alone(&[]).await;
    let output = transcript(&node, "HELLO 3; SUBSCRIBE a; PSUBSCRIBE ?; GET k; PING; PUBLISH a m; UNSUBSCRIBE").await;
    let expected = ">3 $9 subscribe $1 a :1 >3 $10 psubscribe $1 ? :2 _ +PONG :2 \
                    >3 $7 message $1 a $1 m >4 $8 pmessage $1 ? $1 a $1 m >3 $11 unsubscribe $1 a :1";
    assert!(output.ends_with(expected), "{output}");
}

#[tokio::test]
async fn sharded_channels_have_names_of_their_own_and_a_closed_connection_has_none() {
    let node = Node::alone(&[]).await;
    let mut publisher = node.plain().await;
    let mut sharded = subscribed(node.plain().await, "ssubscribe a").await;
    let mut pattern = subscribed(node.plain().await, "psubscribe *").await;
    assert_eq!(publisher.run("PUBLISH a plain").await, 1);
    assert_eq!(publisher.run("SPUBLISH a sharded").await, 1);
    assert_eq!(next(&mut sharded).await, "smessage a sharded");
    assert_eq!(ask(&mut pattern, "PING").await, "pmessage * a plain");
    assert_eq!(next(&mut pattern).await, "pong ");

    drop((sharded, pattern));
    await_answer(&node, "PUBSUB SHARDCHANNELS", "").await;
    await_answer(&node, "PUBSUB NUMPAT", "0").await;
}

#[tokio::test]
async fn command_shows_where_sharded_channels_are() {
    let node = Node::alone(&[]).await;
    let mut redis = node.cluster_port().await;
    for (name, positions) in [("spublish", [1, 1, 1]), ("ssubscribe", [1, -1, 1]), ("publish", [0, 0, 0])] {
        assert_eq!(redis.run(&format!("COMMAND INFO {name}")).await.items()[0].items()[3..6], positions);
    }
}
