use std::ops::{Deref, DerefMut};

use ringcache_client::Client;
use ringcache_proto::slot_of;
use ringcache_proto::v1::StatusResponse;

use super::{Node, eventually, until};

pub struct Cluster {
    pub nodes: Vec<Node>,
    flags: Vec<String>,
}

impl Cluster {
    /// Nodes that have not been started.
    pub fn plan(size: usize, flags: &[&str]) -> Self {
        let mut cluster = Self { nodes: Vec::new(), flags: flags.iter().map(|&flag| flag.into()).collect() };
        while cluster.len() < size {
            cluster.add();
        }
        cluster
    }

    pub async fn start(size: usize, flags: &[&str]) -> Self {
        Self::plan(size, flags).launch().await
    }

    pub async fn launch(mut self) -> Self {
        (0..self.len()).for_each(|index| self.start_node(index));
        self.settle().await;
        self
    }

    /// Adds a node without starting it, and returns its index.
    pub fn add(&mut self) -> usize {
        let flags: Vec<&str> = self.flags.iter().map(String::as_str).collect();
        self.nodes.push(Node::new(&format!("n{}", self.nodes.len()), &flags));
        self.nodes.len() - 1
    }

    /// Starts a node, with the first three as its seeds.
    pub fn start_node(&mut self, index: usize) {
        let seeds: Vec<String> = self.iter().take(3).map(Node::address).collect();
        let flags = &mut self.nodes[index].flags;
        flags.retain(|flag| !flag.starts_with("--seeds="));
        flags.push(format!("--seeds={}", seeds.join(",")));
        self.nodes[index].start();
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.iter().filter(|node| node.is_running())
    }

    /// Waits until every running node is ready, and says that exactly those are up and all slots are in place.
    pub async fn settle(&self) -> StatusResponse {
        let running: Vec<&str> = self.running().map(|node| &*node.name).collect();
        let mut last = None;
        for node in self.running() {
            node.await_ready().await;
            let is_settled = |status: &StatusResponse| {
                status.settled
                    && status.nodes.iter().filter(|node| node.state != "down").map(|node| &node.name).eq(&running)
            };
            last = Some(
                until(&format!("{} is settled", node.name), async || node.status().await.filter(is_settled)).await,
            );
        }
        last.unwrap()
    }

    pub async fn client(&self) -> Client {
        self[0].options.clone().connect(self.running().map(Node::address)).await.unwrap()
    }

    pub fn index_of(&self, name: &str) -> usize {
        self.iter().position(|node| node.name == name).unwrap_or_else(|| panic!("no node is called {name:?}"))
    }

    pub async fn leader(&self) -> usize {
        self.index_of(&self.settle().await.leader)
    }

    /// The key's primary, and then its in-sync followers.
    pub async fn copies_of(&self, key: &str) -> Vec<usize> {
        let (map, slot) = (self.running().next().unwrap().slot_map().await, slot_of(key.as_bytes()));
        [map.primary(slot)]
            .into_iter()
            .chain(map.followers(slot))
            .map(|node| self.index_of(&map.nodes()[node].name))
            .collect()
    }

    /// A whole database's primary, its in-sync followers, and then the other nodes.
    pub async fn nodes_by_role(&self, db: u8) -> Vec<usize> {
        let map = self.running().next().unwrap().slot_map().await;
        let slot = map.home_of(db).expect("the database is whole");
        let mut nodes: Vec<usize> = [map.primary(slot)]
            .into_iter()
            .chain(map.followers(slot))
            .map(|node| self.index_of(&map.nodes()[node].name))
            .collect();
        let others: Vec<usize> = (0..self.len()).filter(|node| !nodes.contains(node)).collect();
        nodes.extend(others);
        nodes
    }

    /// A key whose copies, primary first, start with these nodes.
    pub async fn key_on(&self, nodes: &[usize]) -> String {
        for key in super::keys(1000) {
            if self.copies_of(&key).await.starts_with(nodes) {
                return key;
            }
        }
        panic!("no key is on {nodes:?}");
    }

    /// Waits until the followers hold as many keys as the primaries, times `replicas`. Returns the primaries' count.
    pub async fn await_replication(&self, replicas: u64) -> u64 {
        let mut led = 0;
        eventually("the followers have every key", async || {
            let mut followed = 0;
            led = 0;
            for node in self.running() {
                let stats = node.stats().await;
                led += stats.databases.iter().map(|database| database.keys).sum::<u64>();
                followed += stats.follower_keys;
            }
            followed == led * replicas
        })
        .await;
        led
    }
}

impl Deref for Cluster {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.nodes
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }
}
