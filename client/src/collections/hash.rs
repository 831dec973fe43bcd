use bytes::Bytes;
use futures_util::Stream;

use super::expiry::element_expiry;
use crate::args::Args;
use crate::decode::pairs_in_turn;
use crate::scan::scan;
use crate::{Client, Expiry, Result};

/// Fields and their values, under one key. From [`Client::hash`].
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let user = cache.hash("user:42");
/// user.set_many([("name", "Ada"), ("city", "London")]).await?;
/// user.set_ex("token", "f81d", Duration::from_secs(60)).await?;
/// assert_eq!(user.get("name").await?.unwrap(), "Ada");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Hash {
    client: Client,
    key: Bytes,
}

impl Client {
    /// The hash at this key.
    pub fn hash(&self, key: impl AsRef<[u8]>) -> Hash {
        Hash { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }
}

impl Hash {
    /// The field's value, or `None` if it does not exist.
    pub async fn get(&self, field: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.client.query(Args::read("HGET").key(&self.key).data(field)).await
    }

    /// The values of many fields, in their order.
    pub async fn get_many(&self, fields: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Option<Bytes>>> {
        self.client.query_batch(Args::read("HMGET").key(&self.key).batch(fields, Args::data)).await
    }

    /// Gets the field's value and gives it a new expiry.
    pub async fn get_ex(&self, field: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<Option<Bytes>> {
        self.ask(Args::write("HGETEX").key(&self.key).expiry_or_persist(expiry.into()).word("FIELDS"), field).await
    }

    /// Gets the field's value and removes the field.
    pub async fn take(&self, field: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.ask(Args::write("HGETDEL").key(&self.key).word("FIELDS"), field).await
    }

    /// Whether the field exists.
    pub async fn contains(&self, field: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::read("HEXISTS").key(&self.key).data(field)).await
    }

    /// How many fields there are.
    pub async fn len(&self) -> Result<u64> {
        self.client.query(Args::read("HLEN").key(&self.key)).await
    }

    /// Every field and its value, in one reply. Prefer [`scan`](Self::scan) on a large hash.
    pub async fn entries(&self) -> Result<Vec<(Bytes, Bytes)>> {
        self.client.query(Args::read("HGETALL").key(&self.key)).await
    }

    /// Every field's name.
    pub async fn fields(&self) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("HKEYS").key(&self.key)).await
    }

    /// Every field's value.
    pub async fn values(&self) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("HVALS").key(&self.key)).await
    }

    /// Up to `count` distinct fields and their values, chosen at random.
    pub async fn sample(&self, count: u64) -> Result<Vec<(Bytes, Bytes)>> {
        self.client.query(Args::read("HRANDFIELD").key(&self.key).count(count).word("WITHVALUES")).await
    }

    /// The fields that match a glob pattern and their values, fetched a page at a time. One may come twice.
    pub fn scan<P: AsRef<[u8]>>(
        &self,
        pattern: P,
    ) -> impl Stream<Item = Result<(Bytes, Bytes)>> + Send + Unpin + use<P> {
        scan(&self.client, Args::read("HSCAN").key(&self.key), pattern.as_ref(), pairs_in_turn)
    }

    /// Stores a value that does not expire, and returns whether the field is new.
    pub async fn set(&self, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.set_many([(field, value)]).await? > 0)
    }

    /// Stores many values that do not expire, and returns how many of the fields are new.
    pub async fn set_many(
        &self,
        entries: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<u64> {
        self.client.query_batch(Args::write("HSET").key(&self.key).batch(entries, entry)).await
    }

    /// Stores a value with an expiry.
    pub async fn set_ex(
        &self,
        field: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        self.set_many_ex([(field, value)], expiry).await
    }

    /// Stores many values with an expiry.
    pub async fn set_many_ex(
        &self,
        entries: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        let args = Args::write("HSETEX").key(&self.key).expiry(expiry.into());
        self.client.query_batch(args.word("FIELDS").counted(entries, entry)).await
    }

    /// Stores a value if the field does not exist, and returns whether it did so.
    pub async fn set_nx(&self, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::write("HSETNX").key(&self.key).data(field).data(value)).await
    }

    /// Adds to a counter, which starts at zero, and returns the result. The field keeps its expiry.
    pub async fn incr_by(&self, field: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.client.query(Args::write("HINCRBY").key(&self.key).data(field).number(amount)).await
    }

    /// Adds to a decimal number, and returns the result.
    pub async fn incr_by_float(&self, field: impl AsRef<[u8]>, amount: f64) -> Result<f64> {
        self.client.query(Args::write("HINCRBYFLOAT").key(&self.key).data(field).number(amount)).await
    }

    /// Removes a field, and returns whether it existed.
    pub async fn remove(&self, field: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.remove_many([field]).await? > 0)
    }

    /// Removes many fields, and returns how many existed.
    pub async fn remove_many(&self, fields: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query_batch(Args::write("HDEL").key(&self.key).batch(fields, Args::data)).await
    }
}

element_expiry!(Hash, "H", "FIELDS", "field", field: impl AsRef<[u8]>, Args::data);

fn entry(args: Args, (field, value): (impl AsRef<[u8]>, impl AsRef<[u8]>)) -> Args {
    args.data(field).data(value)
}
