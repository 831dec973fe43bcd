use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream::{self, Stream, TryStreamExt};

use super::split::Split;
use crate::args::Args;
use crate::{Client, ExpireIf, Expiry, KeyType, Result, Ttl, Value};

/// Keys of any type, and whole databases.
impl Client {
    /// Deletes a key, and returns whether it existed.
    pub async fn del(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Args::write("DEL").key(key)).await?.into_flag()
    }

    /// Deletes many keys, on all their nodes in parallel, and returns how many existed.
    pub async fn del_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        Split::of_keys(|| Args::write("DEL"), keys).sum(self).await
    }

    /// Whether the key exists.
    pub async fn exists(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Args::read("EXISTS").key(key)).await?.into_flag()
    }

    /// How many of these keys exist. A key given twice counts twice.
    pub async fn exists_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        Split::of_keys(|| Args::read("EXISTS"), keys).sum(self).await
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
        self.call(expire(key, expiry.into())).await?.into_flag()
    }

    /// Gives the key an expiry if the condition holds, and returns whether its expiry changed.
    pub async fn expire_if(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        condition: ExpireIf,
    ) -> Result<bool> {
        let expiry: Expiry = expiry.into();
        let word = match (condition, expiry) {
            (ExpireIf::Expiring | ExpireIf::Later, Expiry::Never) => return self.persist(key).await,
            (ExpireIf::Persistent | ExpireIf::Sooner, Expiry::Never) => return Ok(false),
            (ExpireIf::Persistent, _) => "NX",
            (ExpireIf::Expiring, _) => "XX",
            (ExpireIf::Later, _) => "GT",
            (ExpireIf::Sooner, _) => "LT",
        };
        self.call(expire(key, expiry).word(word)).await?.into_flag()
    }

    /// Removes the key's expiry, and returns whether it had one.
    pub async fn persist(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.expire(key, Expiry::Never).await
    }

    /// How long the key has left, or `None` if it does not exist.
    pub async fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Ttl>> {
        self.call(Args::read("PTTL").key(key)).await?.into_ttl()
    }

    /// When the key expires, as [`Expiry::At`] or [`Expiry::Never`], or `None` if it does not exist.
    pub async fn expire_time(&self, key: impl AsRef<[u8]>) -> Result<Option<Expiry>> {
        Ok(self.call(Args::read("PEXPIRETIME").key(key)).await?.into_ttl()?.map(|since_epoch| match since_epoch {
            Ttl::Persistent => Expiry::Never,
            Ttl::Expires(span) => Expiry::At(SystemTime::UNIX_EPOCH + span),
        }))
    }

    /// The keys that match a glob pattern, from the whole cluster, fetched a page at a time.
    ///
    /// A key that exists throughout is returned. After a failover, it may be returned twice.
    pub fn scan<P: AsRef<[u8]>>(&self, pattern: P) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<P> {
        let (client, pattern) = (self.clone(), Bytes::copy_from_slice(pattern.as_ref()));
        let pages = stream::try_unfold(Some(Bytes::from("0")), move |cursor| {
            let (client, pattern) = (client.clone(), pattern.clone());
            async move {
                let Some(cursor) = cursor else { return Ok(None) };
                let args = Args::read("SCAN").data(cursor).word("MATCH").data(pattern).word("COUNT").word("1000");
                let [next, keys] = client.call(args).await?.into_pair()?;
                let keys = stream::iter(keys.into_array()?.into_iter().map(Value::into_present_data));
                Result::Ok(Some((keys, next.into_data()?.filter(|next| next != "0"))))
            }
        });
        Box::pin(pages.try_flatten())
    }

    /// Every key that matches a glob pattern, in one reply. Prefer [`scan`](Self::scan) on a large cache.
    pub async fn keys(&self, pattern: impl AsRef<[u8]>) -> Result<Vec<Bytes>> {
        let keys = self.call(Args::read("KEYS").data(pattern)).await?.into_array()?;
        keys.into_iter().map(Value::into_present_data).collect()
    }

    /// How many keys the selected database has, across the cluster.
    pub async fn db_size(&self) -> Result<u64> {
        self.call(Args::read("DBSIZE")).await?.into_count()
    }

    /// Deletes every key of the selected database, across the cluster.
    pub async fn flush_db(&self) -> Result<()> {
        self.call(Args::write("FLUSHDB")).await.map(drop)
    }

    /// Deletes every key of every database, across the cluster.
    pub async fn flush_all(&self) -> Result<()> {
        self.call(Args::write("FLUSHALL")).await.map(drop)
    }
}

fn expire(key: impl AsRef<[u8]>, expiry: Expiry) -> Args {
    match expiry.spelled("PEXPIRE", "PEXPIREAT") {
        Some((name, ms)) => Args::write(name).key(key).number(ms),
        None => Args::write("PERSIST").key(key),
    }
}
