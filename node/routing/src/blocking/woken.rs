//! Waits until the primary of one of a command's keys says that the command is worth running again. The wait changes nothing,
//! so it can be dropped at any time.

use bytes::Bytes;
use futures_util::future::select_all;
use ringcache_cluster::{Incarnation, View};
use ringcache_commands::{AWAIT, number};
use ringcache_engine::{BlockedOn, await_wake};
use ringcache_proto::v1::Command;
use tokio::time::sleep;

use super::{Blocker, Waiter};
use crate::forward::RECHECK;
use crate::options::Options;

impl Blocker<'_> {
    pub(super) async fn await_wake(&self, waiter: &Waiter, args: &[Bytes]) {
        let (db, cue, since_us) = (waiter.options.db, waiter.blocking.cue, waiter.since_us);
        let wants = waiter.sources(args).map(|key| BlockedOn { db, key, cue, since_us });
        select_all(wants.map(|want| Box::pin(self.await_anywhere(want, waiter.options)))).await;
    }

    /// Returns when the command is worth running again, wherever the key's slot goes meanwhile.
    async fn await_anywhere(&self, want: BlockedOn<'_>, options: Options) {
        loop {
            let view = self.views.wait_for(|_| true).await;
            let slot = view.layout.slot_of(want.db, want.key);
            let is_ready = match view.other_primary(slot) {
                None => await_wake(&self.executor.replicator.keyspace, self.views, self.closing, &want).await,
                Some(_) if !options.forwards(&view) => true,
                primary @ Some(peer) => tokio::select! {
                    saw_cue = self.await_at(&view, peer, &want) => saw_cue,
                    _ = self.views.wait_for(|view| view.other_primary(slot) != primary) => continue,
                },
            };
            if is_ready {
                return;
            }
            sleep(RECHECK).await;
        }
    }

    /// Waits for the condition on another node, and returns whether that node saw it.
    async fn await_at(&self, view: &View, peer: Incarnation, want: &BlockedOn<'_>) -> bool {
        let args = vec![AWAIT.into(), want.key.clone(), number(want.cue.number()), number(want.since_us)];
        let command = Command { args, database: want.db.into(), ..Default::default() };
        self.forwarder.send_blocking(peer, &view.map, command).await.is_ok_and(|value| value.as_integer() == Some(1))
    }
}
