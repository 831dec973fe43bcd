use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use ringcache_client::Client;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{RINGCACHE, eventually};

struct Dev {
    child: Child,
    /// Each node's process id and gRPC address.
    nodes: Vec<(Pid, String)>,
}

impl Dev {
    fn start() -> Self {
        let mut child =
            Command::new(RINGCACHE).args(["dev", "--max-memory", "32mb"]).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let rows = lines.filter(|line| line.trim_start().starts_with("node-")).take(3);
        let node = |row: String| {
            let cells: Vec<&str> = row.split_whitespace().collect();
            (Pid::from_raw(cells[1].parse().unwrap()).unwrap(), cells[2].to_owned())
        };
        Self { nodes: rows.map(node).collect(), child }
    }

    async fn await_nodes_gone(&self) {
        for (_, address) in &self.nodes {
            eventually("the node is gone", async || std::net::TcpStream::connect(address).is_err()).await;
        }
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn two_dev_clusters_run_side_by_side_survive_a_node_and_leave_nothing_behind() {
    let (mut first, mut second) = (Dev::start(), Dev::start());
    let cache = Client::connect([&first.nodes[0].1]).await.unwrap();
    cache.with_ack(ringcache_client::Ack::Sync).set("greeting", "hello").await.unwrap();
    assert_eq!(Client::connect([&second.nodes[0].1]).await.unwrap().get("greeting").await, Ok(None));

    kill_process(first.nodes[2].0, Signal::KILL).unwrap();
    assert_eq!(cache.get("greeting").await, Ok(Some("hello".into())));

    kill_process(Pid::from_child(&first.child), Signal::INT).unwrap();
    assert!(first.child.wait().unwrap().success());
    first.await_nodes_gone().await;
    second.child.kill().unwrap();
    second.await_nodes_gone().await;
}
