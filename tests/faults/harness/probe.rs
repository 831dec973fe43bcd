use ringcache_client::Bytes;
use ringcache_client::internal::{Link, Pending};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Ack, Command, Routing};

use crate::support::{Node, link_to};

/// Asks one node, and takes its answer: nothing is forwarded, redirected or tried again.
pub(super) struct Probe(Link);

impl Probe {
    pub(super) fn new(node: &Node) -> Self {
        Self(link_to(&node.address()))
    }

    /// The command's result, which only the key's primary gives.
    pub(super) async fn ask_primary(&self, name: &str, key: &str, ack: Ack) -> Kind {
        self.send(name, key, Routing::Direct, ack).await.await.kind.unwrap()
    }

    /// What the node's own copies hold, whether it leads or follows them.
    pub(super) async fn read_copies(&self, keys: &[&String]) -> Vec<Kind> {
        let mut values = Vec::new();
        for keys in keys.chunks(500) {
            let mut replies = Vec::new();
            for key in keys {
                replies.push(self.send("GET", key, Routing::Follower, Ack::Async).await);
            }
            for reply in replies {
                values.push(reply.await.kind.unwrap());
            }
        }
        values
    }

    async fn send(&self, name: &str, key: &str, routing: Routing, ack: Ack) -> Pending {
        let args = [name, key].map(|word| Bytes::copy_from_slice(word.as_bytes())).into();
        self.0.send(Command { args, routing: routing.into(), ack: ack.into(), ..Default::default() }).await
    }
}
