//! Raft's log and vote, on disk.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use redb::ReadableTable;

use super::Types;
use super::records::{Entry, LogId, Vote};
use crate::disk::{Disk, Writer};

pub(super) const VOTE: &str = "vote";
pub(super) const COMMITTED: &str = "committed";
pub(super) const PURGED: &str = "purged";

#[derive(Clone)]
pub(super) struct Log {
    disk: Disk,
    /// The last committed entry, which is saved with the next write. It only lets a restarted node recover a newer map
    /// before it finds a leader, so it is not worth a sync of its own.
    committed: Option<LogId>,
}

impl Log {
    pub(super) fn new(disk: Disk) -> Self {
        Self { disk, committed: None }
    }

    async fn write(&self, change: impl FnOnce(&Writer) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let committed = self.committed;
        self.disk
            .write(move |writer| change(writer).and(committed.map_or(Ok(()), |id| writer.put(COMMITTED, &id))))
            .await
    }
}

pub(super) fn remove_entries(writer: &Writer, indexes: std::ops::RangeInclusive<u64>) -> io::Result<()> {
    writer.log()?.retain_in(indexes, |_, _| false).map_err(io::Error::other)
}

pub(super) fn read_entries(disk: &Disk, indexes: (Bound<u64>, Bound<u64>)) -> io::Result<Vec<Entry>> {
    let log = disk.log()?;
    let rows = log.range(indexes).map_err(io::Error::other)?;
    rows.map(|row| Ok(serde_json::from_slice(row.map_err(io::Error::other)?.1.value())?)).collect()
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let entries = read_entries(&self.disk, (range.start_bound().cloned(), range.end_bound().cloned()))?;
        Ok(entries.into_iter().map(Into::into).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.disk.get::<Vote>(VOTE)?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.disk.log()?;
        let purged = self.disk.get::<LogId>(PURGED)?;
        let last: Option<Entry> =
            log.last().map_err(io::Error::other)?.map(|row| serde_json::from_slice(row.1.value())).transpose()?;
        Ok(LogState {
            last_purged_log_id: purged.map(Into::into),
            last_log_id: last.map(|entry| entry.id).or(purged).map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Vote::from(*vote);
        self.write(move |writer| writer.put(VOTE, &vote)).await
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.committed = committed.map(Into::into);
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.committed.or(self.disk.get(COMMITTED)?).map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<Entry> = entries.into_iter().map(Into::into).collect();
        self.write(move |writer| {
            if let Some(level) = entries.iter().filter_map(Entry::level).max() {
                writer.raise_format(level)?;
            }
            let mut log = writer.log()?;
            let mut insert = |entry: &Entry| {
                log.insert(entry.id.index, &*serde_json::to_vec(entry)?).map(drop).map_err(io::Error::other)
            };
            entries.iter().try_for_each(&mut insert)
        })
        .await?;
        callback.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.write(move |writer| remove_entries(writer, last.map_or(0, |last| last.index + 1)..=u64::MAX)).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.write(move |writer| remove_entries(writer, 0..=last.index).and(writer.put(PURGED, &LogId::from(last))))
            .await
    }
}
