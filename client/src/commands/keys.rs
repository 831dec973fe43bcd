use bytes::Bytes;
use futures_util::Stream;

use super::split::Split;
use crate::args::Args;
use crate::scan::scan;
use crate::{Client, ExpireIf, Expiry, KeyType, Result, Ttl, Value};

/// Keys of any type, and whole databases.
impl Client {
    /// Deletes a key, and returns whether it existed.
    pub async fn del(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("DEL").key(key)).await
    }

    /// Deletes many keys, on all their nodes in parallel, and returns how many existed.
    pub async fn del_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        Split::of_keys(self, || Args::write("DEL"), keys).sum(self).await
    }

    /// Whether the key exists.
    pub async fn exists(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::read("EXISTS").key(key)).await
    }

    /// How many of these keys exist. A key given twice counts twice.
    pub async fn exists_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        Split::of_keys(self, || Args::read("EXISTS"), keys).sum(self).await
    }

    /// What the key holds, or `None` if it does not exist.
    pub async fn key_type(&self, key: impl AsRef<[u8]>) -> Result<Option<KeyType>> {
        match self.call(Args::read("TYPE").key(key)).await? {
            Value::Status(name) => Ok(KeyType::named(name)),
            other => Err(other.unexpected("a type name")),
        }
    }

    /// Gives the key an expiry, and returns whether it exists. [`Expiry::Never`] acts as [`persist`](Self::persist).
    pub async fn expire(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool> {
        self.query(expire(key, expiry.into())).await
    }

    /// Gives the key an expiry if the condition holds, and returns whether its expiry changed.
    pub async fn expire_if(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        condition: ExpireIf,
    ) -> Result<bool> {
        match expiry.into() {
            Expiry::Never => Ok(condition.allows_never() && self.persist(key).await?),
            expiry => self.query(expire(key, expiry).word(condition.word())).await,
        }
    }

    /// Removes the key's expiry, and returns whether it had one.
    pub async fn persist(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.expire(key, Expiry::Never).await
    }

    /// How long the key has left, or `None` if it does not exist.
    pub async fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Ttl>> {
        self.query(Args::read("PTTL").key(key)).await
    }

    /// When the key expires, as [`Expiry::At`] or [`Expiry::Never`], or `None` if it does not exist.
    pub async fn expire_time(&self, key: impl AsRef<[u8]>) -> Result<Option<Expiry>> {
        self.query(Args::read("PEXPIRETIME").key(key)).await
    }

    /// Gives a key another name in the same slot, replacing any key of that name. A missing key is an error.
    pub async fn rename(&self, key: impl AsRef<[u8]>, new_key: impl AsRef<[u8]>) -> Result<()> {
        self.query(Args::write("RENAME").key(key).key(new_key)).await
    }

    /// As [`rename`](Self::rename), but only if the new name is free. Returns whether it was.
    pub async fn rename_nx(&self, key: impl AsRef<[u8]>, new_key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("RENAMENX").key(key).key(new_key)).await
    }

    /// Copies a key and its expiries over another, and returns whether the source exists.
    pub async fn copy(&self, source: impl AsRef<[u8]>, destination: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("COPY").key(source).key(destination).word("REPLACE")).await
    }

    /// As [`copy`](Self::copy), but only if the destination does not exist. Returns whether it copied.
    pub async fn copy_nx(&self, source: impl AsRef<[u8]>, destination: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("COPY").key(source).key(destination)).await
    }

    /// The keys that match a glob pattern, from the whole cluster, fetched a page at a time.
    ///
    /// A key that exists throughout is returned. After a failover, it may be returned twice.
    pub fn scan<P: AsRef<[u8]>>(&self, pattern: P) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<P> {
        scan(self, Args::read("SCAN"), pattern.as_ref(), Value::decode)
    }

    /// Every key that matches a glob pattern, in one reply. Prefer [`scan`](Self::scan) on a large cache.
    pub async fn keys(&self, pattern: impl AsRef<[u8]>) -> Result<Vec<Bytes>> {
        self.query(Args::read("KEYS").data(pattern)).await
    }

    /// How many keys the selected database has, across the cluster.
    pub async fn db_size(&self) -> Result<u64> {
        self.query(Args::read("DBSIZE")).await
    }

    /// Deletes every key of the selected database, across the cluster.
    pub async fn flush_db(&self) -> Result<()> {
        self.query(Args::write("FLUSHDB")).await
    }

    /// Deletes every key of every database, across the cluster.
    pub async fn flush_all(&self) -> Result<()> {
        self.query(Args::write("FLUSHALL")).await
    }
}

fn expire(key: impl AsRef<[u8]>, expiry: Expiry) -> Args {
    match expiry.spelled("PEXPIRE", "PEXPIREAT") {
        Some((name, ms)) => Args::write(name).key(key).number(ms),
        None => Args::write("PERSIST").key(key),
    }
}
