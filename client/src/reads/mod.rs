//! Reading a string from the local cache or from a node.

mod keeper;

use bytes::Bytes;

use crate::args::Args;
use crate::local::Lookup;
use crate::{Ack, Client, Result, Ttl};

impl Client {
    pub(crate) async fn read_local(&self, key: &[u8]) -> Lookup {
        let local = &self.shared.local;
        if !self.local_reads || self.ack == Some(Ack::Sync) || local.max_entry_bytes == 0 && !local.spreads_hot_reads {
            return Lookup::Miss { is_hot: false };
        }
        // A loop of hits would otherwise never let the task that hears invalidations run.
        tokio::task::coop::consume_budget().await;
        let lookup = local.look_up(self.database, key, |name, id| tokio::spawn(keeper::keep(self.clone(), name, id)));
        self.shared.counters.local.count(matches!(lookup, Lookup::Hit(_)));
        lookup
    }

    pub(crate) async fn read_remote(&self, key: &[u8], is_hot: bool) -> Result<Option<Bytes>> {
        self.shared.counters.cluster.counted(self.query(self.read_args("GET", key, is_hot)).await)
    }

    pub(crate) async fn read_remote_with_ttl(&self, key: &[u8], is_hot: bool) -> Result<Option<(Bytes, Ttl)>> {
        let reply: Result<(Option<Bytes>, Option<Ttl>)> = self.query(self.read_args("GETPTTL", key, is_hot)).await;
        self.shared.counters.cluster.counted(reply.map(|(value, ttl)| value.zip(ttl)))
    }

    fn read_args(&self, name: &'static str, key: &[u8], is_hot: bool) -> Args {
        let from_follower = (is_hot && self.shared.local.spreads_hot_reads).then_some(true);
        Args { from_follower, ..Args::read(name) }.key(key)
    }
}
