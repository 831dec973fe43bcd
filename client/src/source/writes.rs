//! Write-through.
//!
//! Setting the cache after the source would let two writers finish in one order there and in the other here. So a
//! writer deletes the key and takes its lease, writes the source, and fills. A second writer's delete voids the first's
//! lease, and whoever cannot fill deletes again, which voids anything that was loaded meanwhile.

use bytes::Bytes;

use super::{Cached, Layers, WritableSource};
use crate::codec::plain::Plain;
use crate::load::Claim;
use crate::local::Name;
use crate::{Error, Result};

/// Why a write through [`Cached`] failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError<E> {
    /// The source failed.
    #[error("the source failed: {0}")]
    Source(E),
    /// The source has the change, or will get it. The cache may serve the old value until that expires, and a
    /// [guard](crate::CacheOptions::guard) may lack the key. Writing again mends both.
    #[error("the cache may still have the old value: {0}")]
    Cache(Error),
    /// This many changes were to be written behind, and have been given up.
    #[error("{0} changes could not be written to the source")]
    Lost(u64),
}

impl<S: WritableSource> Cached<S> {
    /// Writes a value to the source and to the cache.
    pub async fn put(&self, key: S::Key, value: S::Value) -> Result<(), WriteError<S::Error>> {
        self.change(key, Some(value)).await
    }

    /// Removes a key from the source and from the cache.
    pub async fn remove(&self, key: S::Key) -> Result<(), WriteError<S::Error>> {
        self.change(key, None).await
    }

    async fn change(&self, key: S::Key, value: Option<S::Value>) -> Result<(), WriteError<S::Error>> {
        let (layers, name, plain) = (&self.layers, self.layers.name(&key), Plain::encode(&value));
        // First, so that the guard never lacks a key that the source has.
        let admitted = match &layers.options.guard {
            Some(filter) if value.is_some() => filter.insert_if_created(&name).await,
            _ => Ok(()),
        };
        let written = match &self.backlog {
            None => layers.write_through(name, plain, (key, value)).await,
            Some(backlog) => {
                backlog.push(name.clone(), (key, value)).await;
                layers.announce(&name, plain, backlog.delay).await.map_err(WriteError::Cache)
            }
        };
        written.and(admitted.map_err(WriteError::Cache))
    }
}

impl<S: WritableSource> Layers<S> {
    async fn write_through(
        &self,
        name: Bytes,
        plain: Result<Plain>,
        change: (S::Key, Option<S::Value>),
    ) -> Result<(), WriteError<S::Error>> {
        let cluster = self.client.unless_down(&name);
        let claim = match &cluster {
            Some(cluster) if cluster.del(&name).await.is_ok() => {
                Claim::for_write(cluster, name.clone(), &self.options).await.ok()
            }
            _ => None,
        };
        let stored = self.source.store(&[change]).await;
        self.client.shared.flights.abandon(&Name(self.client.database, name.clone()));
        if let (true, Some(mut claim), Ok(plain)) = (stored.is_ok(), claim, plain)
            && claim.fill(&plain).await == Ok(true)
        {
            return Ok(());
        }
        // A source that reports a failure may have been written all the same.
        let stored = stored.map_err(WriteError::Source);
        let deleted = cluster.as_ref().unwrap_or(&self.client).del(&name).await;
        stored.and(deleted.map(drop).map_err(WriteError::Cache))
    }

    /// Shows other processes a change that the source does not have yet. So even a removal has to be cached.
    async fn announce(&self, name: &[u8], plain: Result<Plain>, delay: std::time::Duration) -> Result<()> {
        let (plain, options) = (plain?, &self.options);
        let ttl = options.stored_ttl(&plain).max(if plain.is_found() { delay } else { options.ttl.max(delay) });
        self.client.set_plain(name, &plain, ttl, &options.tags).await
    }
}
