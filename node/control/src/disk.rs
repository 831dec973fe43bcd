//! The data directory: one redb file with the node's identity and its Raft state.
//!
//! They share a file so that they are lost together: an id that outlived its votes could vote twice in one term.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use ringcache_cluster::{Level, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FILE: &str = "control.redb";
/// This record holds the highest feature level that anything in the file has.
const FORMAT: &str = "format";
/// This record counts the transactions that the file has had, by which other nodes can tell an older copy of it.
const WRITES: &str = "writes";
/// This record holds the gRPC addresses of the cluster that the node was in under an earlier identity.
const FORMER_MEMBERS: &str = "former-members";
const CACHE_BYTES: usize = 1 << 20;

/// This table holds JSON values by name.
const RECORDS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("records");
/// This table holds Raft's log entries, as JSON, by index.
pub(crate) const LOG: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("log");

#[derive(Clone)]
pub struct Disk {
    database: Arc<Database>,
    /// The file has had this many transactions that are known to be durable.
    writes: Arc<AtomicU64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) id: NodeId,
    pub(crate) starts: u64,
    /// The id is zero until the node has founded or found a cluster.
    pub(crate) cluster_id: u64,
    pub(crate) is_founder: bool,
}

impl Identity {
    fn fresh() -> Self {
        Self { id: rand::random_range(1..=u64::MAX), starts: 0, cluster_id: 0, is_founder: false }
    }
}

pub(crate) struct Writer(WriteTransaction);

impl Disk {
    /// Opens and locks the directory, making it if need be. The error is one line for a person.
    pub fn open(directory: &Path) -> Result<Self, String> {
        let shown = directory.display();
        let failed =
            |error: &dyn std::fmt::Display| format!("cannot use the data directory {shown}: {error}; see --data-dir");
        std::fs::create_dir_all(directory).map_err(|error| failed(&error))?;
        let disk = match Database::builder().set_cache_size(CACHE_BYTES).create(directory.join(FILE)) {
            Ok(database) => Self { database: Arc::new(database), writes: Arc::default() },
            Err(DatabaseError::DatabaseAlreadyOpen) => {
                return Err(format!(
                    "the data directory {shown} is in use by another node; give this one its own --data-dir"
                ));
            }
            Err(error) => return Err(failed(&format!("{FILE}: {error}"))),
        };
        disk.writes.store(disk.get(WRITES).map_err(|error| failed(&error))?.unwrap_or(0), Ordering::SeqCst);
        match disk.get::<u64>(FORMAT).map_err(|error| failed(&error))? {
            Some(format) => Level::of_format(format).map(drop).map_err(|why| failed(&why))?,
            None => disk
                .write_now(|writer| writer.log().map(drop).and(writer.raise_format(Level::FIRST)))
                .map_err(|error| failed(&error))?,
        }
        Ok(disk)
    }

    /// Counts this start, and makes up a node id if this is the first start.
    pub(crate) async fn begin_start(&self) -> io::Result<Identity> {
        self.change_identity(|identity| identity.starts += 1).await
    }

    pub(crate) fn identity(&self) -> io::Result<Identity> {
        Ok(self.get("identity")?.unwrap_or_else(Identity::fresh))
    }

    /// Replaces the identity by a new one in the same cluster, and drops all of Raft's state. The next start looks for
    /// the cluster at these addresses, as well as at its seeds.
    pub(crate) async fn forget_identity(&self, mut addresses: BTreeSet<String>) -> io::Result<()> {
        let identity = Identity { cluster_id: self.identity()?.cluster_id, ..Identity::fresh() };
        addresses.extend(self.former_members()?);
        self.write(move |writer| {
            writer.log()?.retain(|_, _| false).map_err(io::Error::other)?;
            let mut records = writer.0.open_table(RECORDS).map_err(io::Error::other)?;
            records.retain(|name, _| name == FORMAT).map_err(io::Error::other)?;
            drop(records);
            writer.put("identity", &identity).and(writer.put(FORMER_MEMBERS, &addresses))
        })
        .await
    }

    pub(crate) fn former_members(&self) -> io::Result<BTreeSet<String>> {
        Ok(self.get(FORMER_MEMBERS)?.unwrap_or_default())
    }

    pub(crate) fn writes(&self) -> u64 {
        self.writes.load(Ordering::SeqCst)
    }

    pub(crate) async fn change_identity(&self, change: impl FnOnce(&mut Identity)) -> io::Result<Identity> {
        let mut identity = self.identity()?;
        change(&mut identity);
        self.write(move |writer| writer.put("identity", &identity)).await.map(|()| identity)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        let records = match self.database.begin_read().map_err(io::Error::other)?.open_table(RECORDS) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
            records => records.map_err(io::Error::other)?,
        };
        read_record(&records, name)
    }

    pub(crate) fn log(&self) -> io::Result<redb::ReadOnlyTable<u64, &'static [u8]>> {
        self.database.begin_read().map_err(io::Error::other)?.open_table(LOG).map_err(io::Error::other)
    }

    /// Commits durably, on another thread, so that heartbeats go on while the disk syncs.
    pub(crate) async fn write(
        &self,
        change: impl FnOnce(&Writer) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let disk = self.clone();
        tokio::task::spawn_blocking(move || disk.write_now(change)).await?
    }

    fn write_now(&self, change: impl FnOnce(&Writer) -> io::Result<()>) -> io::Result<()> {
        let writer = Writer(self.database.begin_write().map_err(io::Error::other)?);
        let writes = writer.get::<u64>(WRITES)?.unwrap_or(0) + 1;
        change(&writer)?;
        writer.put(WRITES, &writes)?;
        writer.0.commit().map_err(io::Error::other)?;
        self.writes.fetch_max(writes, Ordering::SeqCst);
        Ok(())
    }
}

impl Writer {
    /// Keeps releases below this level from opening the directory. It must be called in the transaction that stores the
    /// level.
    pub(crate) fn raise_format(&self, level: Level) -> io::Result<()> {
        if self.get::<Level>(FORMAT)? < Some(level) { self.put(FORMAT, &level) } else { Ok(()) }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        read_record(&self.0.open_table(RECORDS).map_err(io::Error::other)?, name)
    }

    pub(crate) fn put(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let mut records = self.0.open_table(RECORDS).map_err(io::Error::other)?;
        records.insert(name, &*serde_json::to_vec(value)?).map(drop).map_err(io::Error::other)
    }

    pub(crate) fn log(&self) -> io::Result<redb::Table<'_, u64, &'static [u8]>> {
        self.0.open_table(LOG).map_err(io::Error::other)
    }
}

fn read_record<T: DeserializeOwned>(
    records: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> io::Result<Option<T>> {
    Ok(records.get(name).map_err(io::Error::other)?.map(|json| serde_json::from_slice(json.value())).transpose()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_only_rises_and_one_of_a_later_release_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let raise = |level| {
            let disk = Disk::open(directory.path())?;
            disk.write_now(|writer| writer.raise_format(Level(level))).unwrap();
            Ok::<u32, String>(disk.get(FORMAT).unwrap().unwrap())
        };
        assert_eq!([1, 2, 1].map(raise), [Ok(1), Ok(2), Ok(2)]);
        assert_eq!(raise(Level::CURRENT.0 + 1), Ok(Level::CURRENT.0 + 1));
        assert!(raise(1).unwrap_err().contains("from a later release"));
    }
}
