use std::ops::RangeBounds;
use std::time::Duration;

use bytes::Bytes;

use super::expiry::element_expiry;
use crate::args::Args;
use crate::{Client, Expiry, Result};

/// Elements in order, under one key. From [`Client::list`].
///
/// An index counts from the front, or from the back if it is negative: `-3..` is the last three elements.
///
/// ```no_run
/// # use std::time::Duration;
/// # use ringcache_client::End;
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let jobs = cache.list("jobs");
/// jobs.push(End::Back, "resize").await?;
/// while let Some(job) = jobs.pop_timeout(End::Front, Duration::from_secs(30)).await? {
///     println!("{job:?}");
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct List {
    client: Client,
    key: Bytes,
}

/// An end of a [`List`] or a [`SortedSet`](crate::SortedSet).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Where index 0 is: Redis's left, or the lowest score.
    Front,
    /// Where index -1 is: Redis's right, or the highest score.
    Back,
}

impl End {
    pub(super) fn pick(self, front: &'static str, back: &'static str) -> &'static str {
        if self == Self::Front { front } else { back }
    }
}

impl Client {
    /// The list at this key.
    pub fn list(&self, key: impl AsRef<[u8]>) -> List {
        List { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }
}

impl List {
    /// The element at an index, or `None` if the list is too short.
    pub async fn get(&self, index: i64) -> Result<Option<Bytes>> {
        self.client.query(Args::read("LINDEX").key(&self.key).number(index)).await
    }

    /// The elements that the list has at these indexes.
    pub async fn range(&self, indexes: impl RangeBounds<i64>) -> Result<Vec<Bytes>> {
        self.client.query(Args::read("LRANGE").key(&self.key).indexes(indexes)).await
    }

    /// The index of the first element that is equal to this one.
    pub async fn position(&self, element: impl AsRef<[u8]>) -> Result<Option<i64>> {
        self.client.query(Args::read("LPOS").key(&self.key).data(element)).await
    }

    /// How many elements there are.
    pub async fn len(&self) -> Result<u64> {
        self.client.query(Args::read("LLEN").key(&self.key)).await
    }

    /// Adds an element, and returns the new length.
    pub async fn push(&self, end: End, element: impl AsRef<[u8]>) -> Result<u64> {
        self.push_many(end, [element]).await
    }

    /// Adds many elements, one after the other, and returns the new length.
    pub async fn push_many(&self, end: End, elements: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.push_many_ex(end, elements, Expiry::Never).await
    }

    /// Adds an element with an expiry, and returns the new length.
    pub async fn push_ex(&self, end: End, element: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<u64> {
        self.push_many_ex(end, [element], expiry).await
    }

    /// Adds many elements with an expiry, and returns the new length.
    pub async fn push_many_ex(
        &self,
        end: End,
        elements: impl IntoIterator<Item = impl AsRef<[u8]>>,
        expiry: impl Into<Expiry>,
    ) -> Result<u64> {
        let args = match expiry.into() {
            Expiry::Never => Args::write(end.pick("LPUSH", "RPUSH")).key(&self.key).batch(elements, Args::data),
            expiry => {
                let args = Args::write(end.pick("LPUSHEX", "RPUSHEX")).key(&self.key).expiry(expiry);
                args.word("ELEMENTS").counted(elements, Args::data)
            }
        };
        if args.is_empty_batch { self.len().await } else { self.client.query(args).await }
    }

    /// Removes and returns an element, or `None` if there is none.
    pub async fn pop(&self, end: End) -> Result<Option<Bytes>> {
        self.client.query(Args::write(end.pick("LPOP", "RPOP")).key(&self.key)).await
    }

    /// Removes and returns up to `count` elements, the outermost first.
    pub async fn pop_many(&self, end: End, count: u64) -> Result<Vec<Bytes>> {
        self.client.query(Args::write(end.pick("LPOP", "RPOP")).key(&self.key).count(count)).await
    }

    /// As [`pop`](Self::pop), but [waits](crate#waiting) for an element.
    pub async fn pop_timeout(&self, end: End, timeout: Duration) -> Result<Option<Bytes>> {
        Ok(self.pop_any_timeout([b""; 0], end, timeout).await?.map(|(_, element)| element))
    }

    /// As [`pop_timeout`](Self::pop_timeout), from the first of this list and the others that has an element. Returns
    /// that list's key too.
    pub async fn pop_any_timeout(
        &self,
        others: impl IntoIterator<Item = impl AsRef<[u8]>>,
        end: End,
        timeout: Duration,
    ) -> Result<Option<(Bytes, Bytes)>> {
        self.client.query(Args::write(end.pick("BLPOP", "BRPOP")).key(&self.key).keys(others).wait(timeout)).await
    }

    /// Pops an element and pushes it, with its expiry, to a list that may be this one. Returns the element.
    pub async fn move_to(&self, destination: impl AsRef<[u8]>, from: End, to: End) -> Result<Option<Bytes>> {
        self.client.query(self.moving("LMOVE", destination, [from, to])).await
    }

    /// As [`move_to`](Self::move_to), but [waits](crate#waiting) for an element.
    pub async fn move_to_timeout(
        &self,
        destination: impl AsRef<[u8]>,
        from: End,
        to: End,
        timeout: Duration,
    ) -> Result<Option<Bytes>> {
        self.client.query(self.moving("BLMOVE", destination, [from, to]).wait(timeout)).await
    }

    /// Replaces an element with one that does not expire. An index that the list does not have is an error.
    pub async fn set(&self, index: i64, element: impl AsRef<[u8]>) -> Result<()> {
        self.client.query(Args::write("LSET").key(&self.key).number(index).data(element)).await
    }

    /// Adds an element on one side of the first that is equal to `pivot`, and returns whether there is one.
    pub async fn insert(&self, side: End, pivot: impl AsRef<[u8]>, element: impl AsRef<[u8]>) -> Result<bool> {
        let args = Args::write("LINSERT").key(&self.key).word(side.pick("BEFORE", "AFTER"));
        self.client.query(args.data(pivot).data(element)).await
    }

    /// Removes the equal element that is nearest to an end, and returns whether there was one.
    pub async fn remove(&self, end: End, element: impl AsRef<[u8]>) -> Result<bool> {
        self.client.query(Args::write("LREM").key(&self.key).word(end.pick("1", "-1")).data(element)).await
    }

    /// Removes every equal element, and returns how many there were.
    pub async fn remove_all(&self, element: impl AsRef<[u8]>) -> Result<u64> {
        self.client.query(Args::write("LREM").key(&self.key).word("0").data(element)).await
    }

    /// Keeps only the elements at these indexes.
    pub async fn trim(&self, indexes: impl RangeBounds<i64>) -> Result<()> {
        self.client.query(Args::write("LTRIM").key(&self.key).indexes(indexes)).await
    }

    fn moving(&self, name: &'static str, destination: impl AsRef<[u8]>, ends: [End; 2]) -> Args {
        let [from, to] = ends.map(|end| end.pick("LEFT", "RIGHT"));
        Args::write(name).key(&self.key).key(destination).word(from).word(to)
    }
}

element_expiry!(List, "L", "INDEXES", "element", index: i64, Args::number);
