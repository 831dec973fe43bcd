//! 1,000 callers in ten processes miss one key. The processes are this program again, and the source is a socket.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use ringcache_client::{CacheOptions, Client};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::{HOUR, Node, PATIENCE, until};

const TEST: &str = "caching::stampede::the_source_is_called_once_or_twice_if_that_loader_is_killed";
/// Makes the test a process of callers. It has the addresses of the node and of the source.
const ROLE: &str = "STAMPEDE_ADDRESSES";

struct Callers(Child);

impl Drop for Callers {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

async fn call(node: &str, source: &str) {
    let (cache, mut callers) = (Client::connect([node]).await.unwrap(), JoinSet::new());
    for _ in 0..100 {
        let (cache, source) = (cache.clone(), source.to_owned());
        let loader = async || {
            let mut source = TcpStream::connect(source).await?;
            source.write_u32(std::process::id()).await?;
            source.read_u32().await
        };
        let options = CacheOptions::new(HOUR).lease(Duration::from_secs(5)).max_load_time(HOUR);
        callers.spawn(async move { cache.get_or_load("key", options, loader).await.unwrap() });
    }
    assert_eq!(callers.join_all().await, [42; 100]);
}

#[tokio::test]
async fn the_source_is_called_once_or_twice_if_that_loader_is_killed() {
    if let Ok(addresses) = std::env::var(ROLE) {
        let (node, source) = addresses.split_once(' ').unwrap();
        return call(node, source).await;
    }
    for kills in [0, 1] {
        let (node, source) = (Node::alone(&[]).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", TEST]).env(ROLE, format!("{} {}", node.address(), source.local_addr().unwrap()));
        let mut processes: Vec<_> = (0..10).map(|_| Callers(command.stdout(Stdio::null()).spawn().unwrap())).collect();
        for killed in 0..=kills {
            let (mut load, _) = tokio::time::timeout(PATIENCE, source.accept()).await.unwrap().unwrap();
            let loader = load.read_u32().await.unwrap();
            node.await_blocked_clients(9 - killed).await;
            match killed < kills {
                true => processes.retain(|process| process.0.id() != loader),
                false => load.write_u32(42).await.unwrap(),
            }
        }
        // Another call of the source would never be answered.
        for process in &mut processes {
            assert!(until("the callers are done", async || process.0.try_wait().unwrap()).await.success());
        }
        assert!(source.into_std().unwrap().accept().is_err());
    }
}
