//! Types that trade exact answers for a small size.

use bytes::Bytes;

use crate::args::Args;
use crate::{Client, Result};

/// An estimate of how many distinct items there have been. From [`Client::hyper_log_log`].
///
/// ```no_run
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let monday = cache.hyper_log_log("{visitors}:monday");
/// monday.insert("ada").await?;
/// let both_days = monday.count_union(["{visitors}:tuesday"]).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct HyperLogLog {
    client: Client,
    key: Bytes,
}

/// A set that may claim to have an item that it has not, but never the reverse. From [`Client::bloom_filter`].
///
/// ```no_run
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let seen = cache.bloom_filter("seen");
/// seen.create(1_000_000, 0.001).await?;
/// let is_new = seen.insert("order:7").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct BloomFilter {
    client: Client,
    key: Bytes,
}

/// A count for each item, which may be too high but never too low. From [`Client::count_min`].
///
/// It must be created before any other call.
///
/// ```no_run
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let views = cache.count_min("views");
/// views.create(0.001, 0.01).await?;
/// let so_far = views.incr_by("/home", 1).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct CountMin {
    client: Client,
    key: Bytes,
}

impl Client {
    /// The HyperLogLog at this key.
    pub fn hyper_log_log(&self, key: impl AsRef<[u8]>) -> HyperLogLog {
        HyperLogLog { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }

    /// The Bloom filter at this key.
    pub fn bloom_filter(&self, key: impl AsRef<[u8]>) -> BloomFilter {
        BloomFilter { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }

    /// The Count-Min sketch at this key.
    pub fn count_min(&self, key: impl AsRef<[u8]>) -> CountMin {
        CountMin { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }
}

impl HyperLogLog {
    /// Adds an item, and returns whether the estimate may have changed.
    pub async fn insert(&self, item: impl AsRef<[u8]>) -> Result<bool> {
        self.insert_many([item]).await
    }

    /// Adds many items, and returns whether the estimate may have changed.
    pub async fn insert_many(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<bool> {
        self.client.query_batch(Args::write("PFADD").key(&self.key).batch(items, Args::data)).await
    }

    /// About how many distinct items have been added.
    pub async fn count(&self) -> Result<u64> {
        self.client.query(Args::read("PFCOUNT").key(&self.key)).await
    }

    /// About how many distinct items have been added to this and the others together.
    pub async fn count_union(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::read("PFCOUNT").key(&self.key).keys(others)).await
    }

    /// Adds the items of the others.
    pub async fn merge(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        self.client.query(Args::write("PFMERGE").key(&self.key).keys(others)).await
    }
}

impl BloomFilter {
    /// Makes an empty filter for `capacity` items, which grows when it is full. An existing key is an error. Without
    /// this call, the first insert makes a small filter.
    pub async fn create(&self, capacity: u64, false_positive_rate: f64) -> Result<()> {
        self.client.query(Args::write("BF.RESERVE").key(&self.key).number(false_positive_rate).number(capacity)).await
    }

    /// Adds an item, and returns true if it is certainly new.
    pub async fn insert(&self, item: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::write("BF.ADD").key(&self.key).data(item)).await
    }

    /// Adds many items, and returns for each whether it is certainly new.
    pub async fn insert_many(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<bool>> {
        self.client.query_batch(Args::write("BF.MADD").key(&self.key).batch(items, Args::data)).await
    }

    /// False if the item was certainly never added.
    pub async fn contains(&self, item: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::read("BF.EXISTS").key(&self.key).data(item)).await
    }

    /// Whether the filter exists and lacks the item. One that has been evicted knows nothing.
    pub(crate) async fn rules_out(&self, item: &[u8]) -> bool {
        self.contains(item).await == Ok(false) && self.client.exists(&self.key).await == Ok(true)
    }

    /// A filter that this made would lack every other item.
    pub(crate) async fn insert_if_created(&self, item: &[u8]) -> Result<()> {
        let args = Args::repeatable("BF.INSERT").key(&self.key).word("NOCREATE").word("ITEMS").data(item);
        match self.client.call(args).await {
            Err(crate::Error::Rejected(reason)) if reason == "ERR not found" => Ok(()),
            inserted => inserted.map(drop),
        }
    }

    /// As [`contains`](Self::contains), for many items in their order.
    pub async fn contains_many(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<bool>> {
        self.client.query_batch(Args::read("BF.MEXISTS").key(&self.key).batch(items, Args::data)).await
    }

    /// How many items were new when they were added.
    pub async fn count(&self) -> Result<u64> {
        self.client.query(Args::read("BF.CARD").key(&self.key)).await
    }
}

impl CountMin {
    /// Makes an empty sketch. A count is too high by more than `error` times the sum of all counts with at most this
    /// `probability`. An existing key is an error.
    pub async fn create(&self, error: f64, probability: f64) -> Result<()> {
        self.client.query(Args::write("CMS.INITBYPROB").key(&self.key).number(error).number(probability)).await
    }

    /// Adds to an item's count, and returns the result.
    pub async fn incr_by(&self, item: impl AsRef<[u8]>, amount: u32) -> Result<u64> {
        let args = Args::write("CMS.INCRBY").key(&self.key).data(item).number(amount);
        self.client.query(args).await.map(|(count,)| count)
    }

    /// Adds to the counts of many items, and returns the results in their order.
    pub async fn incr_many(&self, amounts: impl IntoIterator<Item = (impl AsRef<[u8]>, u32)>) -> Result<Vec<u64>> {
        let args = Args::write("CMS.INCRBY").key(&self.key);
        self.client.query_batch(args.batch(amounts, |args, (item, amount)| args.data(item).number(amount))).await
    }

    /// The item's count.
    pub async fn count(&self, item: impl AsRef<[u8]>) -> Result<u64> {
        self.client.query(Args::read("CMS.QUERY").key(&self.key).data(item)).await.map(|(count,)| count)
    }

    /// The counts of many items, in their order.
    pub async fn count_many(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<u64>> {
        self.client.query_batch(Args::read("CMS.QUERY").key(&self.key).batch(items, Args::data)).await
    }

    /// Adds the counts of other sketches, which must have been created alike.
    pub async fn merge(&self, others: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        let others = others.into_iter().map(|key| Bytes::copy_from_slice(key.as_ref()));
        let args = Args::write("CMS.MERGE").key(&self.key).counted(others.chain([self.key.clone()]), Args::key);
        self.client.query(args).await
    }
}
