//! The data directory: one redb file with the node's identity and its Raft state.
//!
//! They share a file so that they are lost together: an id that outlived its votes could vote twice in one term.

use std::io;
use std::path::Path;
use std::sync::Arc;

use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use ringcache_cluster::NodeId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FILE: &str = "control.redb";
const FORMAT: u32 = 1;
const CACHE_BYTES: usize = 1 << 20;

/// JSON values by name.
const RECORDS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("records");
/// JSON entries by index.
pub(super) const LOG: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("log");

#[derive(Clone)]
pub(crate) struct Disk(Arc<Database>);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) id: NodeId,
    pub(super) starts: u64,
    /// Zero until the node has founded or found a cluster.
    pub(super) cluster_id: u64,
    pub(super) is_founder: bool,
}

pub(super) struct Writer(WriteTransaction);

impl Disk {
    /// Opens and locks the directory, making it if need be. The error is one line for a person.
    pub(crate) fn open(directory: &Path) -> Result<Self, String> {
        let shown = directory.display();
        let failed =
            |error: &dyn std::fmt::Display| format!("cannot use the data directory {shown}: {error}; see --data-dir");
        std::fs::create_dir_all(directory).map_err(|error| failed(&error))?;
        let disk = match Database::builder().set_cache_size(CACHE_BYTES).create(directory.join(FILE)) {
            Ok(database) => Self(Arc::new(database)),
            Err(DatabaseError::DatabaseAlreadyOpen) => {
                return Err(format!(
                    "the data directory {shown} is in use by another node; give this one its own --data-dir"
                ));
            }
            Err(error) => return Err(failed(&format!("{FILE}: {error}"))),
        };
        let format = match disk.get::<u32>("format") {
            Ok(Some(format)) => Ok(format),
            Ok(None) => {
                disk.write_now(|writer| writer.log().map(drop).and(writer.put("format", &FORMAT))).map(|()| FORMAT)
            }
            Err(error) => Err(error),
        };
        match format.map_err(|error| failed(&error))? {
            FORMAT => Ok(disk),
            other => Err(failed(&format!("it has format {other}, from a later release, and this one reads {FORMAT}"))),
        }
    }

    /// Counts this start, and makes up an id if it is the first.
    pub(super) async fn begin_start(&self) -> io::Result<Identity> {
        self.change_identity(|identity| identity.starts += 1).await
    }

    pub(super) fn identity(&self) -> io::Result<Identity> {
        let fresh = || Identity { id: rand::random_range(1..=u64::MAX), starts: 0, cluster_id: 0, is_founder: false };
        Ok(self.get("identity")?.unwrap_or_else(fresh))
    }

    pub(super) async fn change_identity(&self, change: impl FnOnce(&mut Identity)) -> io::Result<Identity> {
        let mut identity = self.identity()?;
        change(&mut identity);
        self.write(move |writer| writer.put("identity", &identity)).await.map(|()| identity)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        let records = match self.0.begin_read().map_err(io::Error::other)?.open_table(RECORDS) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
            records => records.map_err(io::Error::other)?,
        };
        read_record(&records, name)
    }

    pub(super) fn log(&self) -> io::Result<redb::ReadOnlyTable<u64, &'static [u8]>> {
        self.0.begin_read().map_err(io::Error::other)?.open_table(LOG).map_err(io::Error::other)
    }

    /// Commits durably, on another thread, so that heartbeats go on while the disk syncs.
    pub(super) async fn write(
        &self,
        change: impl FnOnce(&Writer) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let disk = self.clone();
        tokio::task::spawn_blocking(move || disk.write_now(change)).await?
    }

    fn write_now(&self, change: impl FnOnce(&Writer) -> io::Result<()>) -> io::Result<()> {
        let writer = Writer(self.0.begin_write().map_err(io::Error::other)?);
        change(&writer)?;
        writer.0.commit().map_err(io::Error::other)
    }
}

impl Writer {
    pub(super) fn get<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        read_record(&self.0.open_table(RECORDS).map_err(io::Error::other)?, name)
    }

    pub(super) fn put(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let mut records = self.0.open_table(RECORDS).map_err(io::Error::other)?;
        records.insert(name, &*serde_json::to_vec(value)?).map(drop).map_err(io::Error::other)
    }

    pub(super) fn log(&self) -> io::Result<redb::Table<'_, u64, &'static [u8]>> {
        self.0.open_table(LOG).map_err(io::Error::other)
    }
}

fn read_record<T: DeserializeOwned>(
    records: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> io::Result<Option<T>> {
    Ok(records.get(name).map_err(io::Error::other)?.map(|json| serde_json::from_slice(json.value())).transpose()?)
}
