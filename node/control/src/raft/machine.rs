//! Raft's state machine: the map, in memory. Only snapshots reach the disk, and a restart replays the log after them.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use ringcache_cluster::ClusterMap;

use super::Types;
use super::records::{Entry, Payload, Snapshot};
use crate::Disk;

pub(super) const SNAPSHOT: &str = "snapshot";

pub(super) struct Machine {
    disk: Disk,
    state: Snapshot,
    publish: Box<dyn Fn(Arc<ClusterMap>) + Send + Sync>,
}

impl Machine {
    pub(super) fn open(disk: Disk, publish: impl Fn(Arc<ClusterMap>) + Send + Sync + 'static) -> io::Result<Self> {
        let state: Snapshot = disk.get(SNAPSHOT)?.unwrap_or_default();
        publish(state.map.clone());
        Ok(Self { disk, state, publish: Box::new(publish) })
    }
}

impl Snapshot {
    /// Applies a log entry, and returns whether the map changed.
    pub(super) fn apply(&mut self, entry: Entry) -> bool {
        self.applied = Some(entry.id);
        match entry.payload {
            Payload::Blank => {}
            Payload::Members(members) => {
                self.members_id = Some(entry.id);
                self.members = members;
            }
            Payload::Update(update) => {
                if let Some(map) = update.apply(&self.map) {
                    self.map = Arc::new(map);
                    return true;
                }
            }
        }
        false
    }

    /// Saves the snapshot, unless a newer one is already saved. That can happen because Raft builds and installs
    /// snapshots concurrently.
    async fn save(self, disk: &Disk) -> io::Result<()> {
        disk.write(move |writer| {
            let index = |snapshot: &Self| snapshot.applied.map(|id| id.index);
            let is_stale = writer.get::<Self>(SNAPSHOT)?.is_some_and(|saved| index(&saved) > index(&self));
            writer.raise_format(self.map.settings.level)?;
            if is_stale { Ok(()) } else { writer.put(SNAPSHOT, &self) }
        })
        .await
    }

    fn with_meta(self) -> SnapshotOf<Types, Self> {
        SnapshotOf::<Types, Self> { meta: self.meta(), snapshot: self }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Snapshot;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.state.meta();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let changed = self.state.apply(entry.into());
            if changed {
                (self.publish)(self.state.map.clone());
            }
            if let Some(responder) = responder {
                responder.send(changed);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder { disk: self.disk.clone(), state: self.state.clone() }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, snapshot: Snapshot) -> io::Result<()> {
        snapshot.clone().save(&self.disk).await?;
        self.state = snapshot;
        (self.publish)(self.state.map.clone());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Snapshot>>> {
        Ok(self.disk.get::<Snapshot>(SNAPSHOT)?.map(Snapshot::with_meta))
    }
}

pub(super) struct Builder {
    disk: Disk,
    state: Snapshot,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Snapshot;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Snapshot>> {
        self.state.clone().save(&self.disk).await?;
        Ok(self.state.clone().with_meta())
    }
}
