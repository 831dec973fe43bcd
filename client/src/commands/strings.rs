use std::ops::{Bound, RangeBounds};

use bytes::Bytes;

use super::split::Split;
use crate::args::Args;
use crate::local::Lookup;
use crate::{Client, Expiry, Result, SetOptions, Ttl, Value};

/// Strings and counters.
impl Client {
    /// The key's value, or `None` if it does not exist. A hot key is read from the [local cache](crate#the-local-cache).
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        match self.read_local(key.as_ref()).await {
            Lookup::Hit(found) => Ok(found.map(|(value, _)| value)),
            Lookup::Miss { is_hot } => self.read_remote(key.as_ref(), is_hot).await,
        }
    }

    /// The key's value and the time it has left, read in one step.
    pub async fn get_with_ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Ttl)>> {
        match self.read_local(key.as_ref()).await {
            Lookup::Hit(found) => Ok(found),
            Lookup::Miss { is_hot } => self.read_remote_with_ttl(key.as_ref(), is_hot).await,
        }
    }

    /// Gets the key's value and gives it a new expiry.
    pub async fn get_ex(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<Option<Bytes>> {
        self.query(Args::write("GETEX").key(key).expiry_or_persist(expiry.into())).await
    }

    /// Gets the key's value and deletes the key.
    pub async fn get_del(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.query(Args::write("GETDEL").key(key)).await
    }

    /// Stores a value that does not expire.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.set_with(key, value, SetOptions::new()).await.map(drop)
    }

    /// Stores a value with an expiry.
    pub async fn set_ex(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        self.set_with(key, value, SetOptions::new().expiry(expiry)).await.map(drop)
    }

    /// Stores a value if the key does not exist, and returns whether it did so.
    pub async fn set_nx(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.set_with(key, value, SetOptions::new().if_absent()).await
    }

    /// Stores a value as the options say, and returns whether their condition held.
    pub async fn set_with(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, options: SetOptions) -> Result<bool> {
        Ok(self.call(options.append_to(Args::write("SET").key(key).data(value))).await? != Value::Null)
    }

    /// As [`set_with`](Self::set_with), but returns the value that the key had, whether or not the condition held.
    pub async fn get_set(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: SetOptions,
    ) -> Result<Option<Bytes>> {
        self.query(options.append_to(Args::write("SET").key(key).data(value)).word("GET")).await
    }

    /// Replaces the key's value if it is `expected`, and returns whether it was. The key keeps its expiry.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool> {
        self.set_with(key, value, SetOptions::new().if_equal(expected).keep_ttl()).await
    }

    /// Deletes the key if its value is `expected`, and returns whether it was.
    pub async fn compare_and_delete(&self, key: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("DELIFEQ").key(key).data(expected)).await
    }

    /// The values of many keys, in their order. Nodes are asked in parallel.
    pub async fn mget(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Option<Bytes>>> {
        let mut split = Split::of_keys(self, || Args::read("MGET"), keys);
        let replies = split.run(self).await?.into_iter();
        let mut parts: Vec<std::vec::IntoIter<Value>> =
            replies.map(|reply| Ok(reply.decode::<Vec<Value>>()?.into_iter())).collect::<Result<_>>()?;
        let too_few = || Value::Null.unexpected("a value for each key");
        split.order.iter().map(|&part| parts[part].next().ok_or_else(too_few)?.decode()).collect()
    }

    /// Stores many values, on all their nodes in parallel. Keys of one slot are written together or not at all.
    pub async fn mset(&self, pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Result<()> {
        let mut split = Split::new(self, || Args::write("MSET"));
        pairs.into_iter().for_each(|(key, value)| split.push(key.as_ref(), Some(value.as_ref())));
        split.run(self).await.map(drop)
    }

    /// Adds to the end of a value, which starts empty, and returns its new length.
    pub async fn append(&self, key: impl AsRef<[u8]>, suffix: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::write("APPEND").key(key).data(suffix)).await
    }

    /// The value's length in bytes, which is zero for a missing key.
    pub async fn strlen(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::read("STRLEN").key(key)).await
    }

    /// The bytes that a value has at these offsets.
    pub async fn get_range(&self, key: impl AsRef<[u8]>, offsets: impl RangeBounds<u32>) -> Result<Bytes> {
        let widened = |bound: Bound<&u32>| bound.map(|&offset| i64::from(offset));
        let offsets = (widened(offsets.start_bound()), widened(offsets.end_bound()));
        self.query(Args::read("GETRANGE").key(key).indexes(offsets)).await
    }

    /// Overwrites a value from an offset on, filling any gap with zeros, and returns its new length.
    pub async fn set_range(&self, key: impl AsRef<[u8]>, offset: u32, bytes: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::write("SETRANGE").key(key).number(offset).data(bytes)).await
    }

    /// One bit of a value, counted from the high bit of its first byte. Bits past the end are clear.
    pub async fn get_bit(&self, key: impl AsRef<[u8]>, offset: u32) -> Result<bool> {
        self.query(Args::read("GETBIT").key(key).number(offset)).await
    }

    /// Sets or clears one bit, growing the value as needed, and returns what it was.
    pub async fn set_bit(&self, key: impl AsRef<[u8]>, offset: u32, bit: bool) -> Result<bool> {
        self.query(Args::write("SETBIT").key(key).number(offset).number(u8::from(bit))).await
    }

    /// How many bits of a value are set.
    pub async fn bit_count(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::read("BITCOUNT").key(key)).await
    }

    /// Adds one to a counter, which starts at zero, and returns the result.
    pub async fn incr(&self, key: impl AsRef<[u8]>) -> Result<i64> {
        self.query(Args::write("INCR").key(key)).await
    }

    /// Adds to a counter, and returns the result.
    pub async fn incr_by(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.query(Args::write("INCRBY").key(key).number(amount)).await
    }

    /// Adds to a decimal number, and returns the result.
    pub async fn incr_by_float(&self, key: impl AsRef<[u8]>, amount: f64) -> Result<f64> {
        self.query(Args::write("INCRBYFLOAT").key(key).number(amount)).await
    }

    /// Takes one from a counter, and returns the result.
    pub async fn decr(&self, key: impl AsRef<[u8]>) -> Result<i64> {
        self.query(Args::write("DECR").key(key)).await
    }

    /// Takes from a counter, and returns the result.
    pub async fn decr_by(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.query(Args::write("DECRBY").key(key).number(amount)).await
    }
}
