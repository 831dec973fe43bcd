use bytes::Bytes;
use futures_util::Stream;

use super::expiry::element_expiry;
use crate::args::Args;
use crate::scan::scan;
use crate::{Client, Expiry, Result, Value};

/// Distinct members, under one key. From [`Client::set_of`].
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let online = cache.set_of("{chat}:online");
/// online.insert_ex("ada", Duration::from_secs(30)).await?;
/// let admins_online = online.intersection(["{chat}:admins"]).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Set {
    client: Client,
    key: Bytes,
}

impl Client {
    /// The set at this key.
    pub fn set_of(&self, key: impl AsRef<[u8]>) -> Set {
        Set { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }
}

impl Set {
    /// Whether this is a member.
    pub async fn contains(&self, member: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::read("SISMEMBER").key(&self.key).data(member)).await
    }

    /// Whether each of these is a member, in their order.
    pub async fn contains_many(&self, members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<bool>> {
        self.client.query_batch(Args::read("SMISMEMBER").key(&self.key).batch(members, Args::data)).await
    }

    /// How many members there are.
    pub async fn len(&self) -> Result<u64> {
        self.client.query(Args::read("SCARD").key(&self.key)).await
    }

    /// Every member, in one reply. Prefer [`scan`](Self::scan) on a large set.
    pub async fn members(&self) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("SMEMBERS").key(&self.key)).await
    }

    /// Up to `count` distinct members, chosen at random.
    pub async fn sample(&self, count: u64) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("SRANDMEMBER").key(&self.key).count(count)).await
    }

    /// The members that match a glob pattern, fetched a page at a time. One may come twice.
    pub fn scan<P: AsRef<[u8]>>(&self, pattern: P) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<P> {
        scan(&self.client, Args::read("SSCAN").key(&self.key), pattern.as_ref(), Value::decode)
    }

    /// Adds a member, and returns whether it is new. One that is not keeps its expiry.
    pub async fn insert(&self, member: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.insert_many([member]).await? > 0)
    }

    /// Adds many members, and returns how many are new.
    pub async fn insert_many(&self, members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query_batch(Args::write("SADD").key(&self.key).batch(members, Args::data)).await
    }

    /// Adds a member, gives it the expiry even if it is not new, and returns whether it is. With [`Expiry::Never`] this
    /// is [`insert`](Self::insert).
    pub async fn insert_ex(&self, member: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool> {
        Ok(self.insert_many_ex([member], expiry).await? > 0)
    }

    /// As [`insert_ex`](Self::insert_ex), for many members. Returns how many are new.
    pub async fn insert_many_ex(
        &self,
        members: impl IntoIterator<Item = impl AsRef<[u8]>>,
        expiry: impl Into<Expiry>,
    ) -> Result<u64> {
        match expiry.into() {
            Expiry::Never => self.insert_many(members).await,
            expiry => {
                let args = Args::write("SADDEX").key(&self.key).expiry(expiry);
                self.client.query_batch(args.word("MEMBERS").counted(members, Args::data)).await
            }
        }
    }

    /// Removes a member, and returns whether it was one.
    pub async fn remove(&self, member: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.remove_many([member]).await? > 0)
    }

    /// Removes many members, and returns how many it had.
    pub async fn remove_many(&self, members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query_batch(Args::write("SREM").key(&self.key).batch(members, Args::data)).await
    }

    /// Removes and returns a member chosen at random, or `None` if there is none.
    pub async fn pop(&self) -> Result<Option<Bytes>> {
        self.client.query(Args::write("SPOP").key(&self.key)).await
    }

    /// Removes and returns up to `count` members, chosen at random.
    pub async fn pop_many(&self, count: u64) -> Result<Vec<Bytes>> {
        self.client.query(Args::write("SPOP").key(&self.key).count(count)).await
    }

    /// Moves a member, with its expiry, to another set. Returns whether it was a member.
    pub async fn move_to(&self, destination: impl AsRef<[u8]>, member: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::write("SMOVE").key(&self.key).key(destination).data(member)).await
    }

    /// The members of this set or of any of the others.
    pub async fn union(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("SUNION").key(&self.key).keys(others)).await
    }

    /// The members of this set that all the others have too.
    pub async fn intersection(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("SINTER").key(&self.key).keys(others)).await
    }

    /// The members of this set that none of the others has.
    pub async fn difference(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("SDIFF").key(&self.key).keys(others)).await
    }

    /// Replaces this set with the union of the sources, without expiries, and returns its size.
    pub async fn store_union(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("SUNIONSTORE").key(&self.key).keys(sources)).await
    }

    /// As [`store_union`](Self::store_union), with the members that all the sources have.
    pub async fn store_intersection(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("SINTERSTORE").key(&self.key).keys(sources)).await
    }

    /// As [`store_union`](Self::store_union), with the members that only the first source has.
    pub async fn store_difference(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("SDIFFSTORE").key(&self.key).keys(sources)).await
    }
}

element_expiry!(Set, "S", "MEMBERS", "member", member: impl AsRef<[u8]>, Args::data);
