mod order;

use bytes::Bytes;
use futures_util::Stream;

use super::expiry::element_expiry;
use crate::args::Args;
use crate::decode::pairs_in_turn;
use crate::scan::scan;
use crate::{Client, Expiry, Result};

/// Distinct members in the order of their scores, under one key. From [`Client::sorted_set`].
///
/// ```no_run
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let board = cache.sorted_set("board");
/// board.insert_many([("ada", 12.0), ("grace", 9.5)]).await?;
/// let qualified = board.range_by_score(10.0..).await?;
/// let top_ten = board.rev().range(..10).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct SortedSet {
    client: Client,
    key: Bytes,
    is_reversed: bool,
}

/// A condition on a member's present score, for [`SortedSet::insert_if`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScoreIf {
    /// The member is new.
    Absent,
    /// The member is not new.
    Present,
    /// The new score is higher, or the member is new.
    Higher,
    /// The new score is lower, or the member is new.
    Lower,
}

impl Client {
    /// The sorted set at this key, with the lowest score first.
    pub fn sorted_set(&self, key: impl AsRef<[u8]>) -> SortedSet {
        SortedSet { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()), is_reversed: false }
    }
}

/// Members and their scores.
impl SortedSet {
    /// The member's score, or `None` if it is not one.
    pub async fn score(&self, member: impl AsRef<[u8]>) -> Result<Option<f64>> {
        self.client.query(Args::read("ZSCORE").key(&self.key).data(member)).await
    }

    /// The scores of many members, in their order.
    pub async fn score_many(&self, members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Option<f64>>> {
        self.client.query_batch(Args::read("ZMSCORE").key(&self.key).batch(members, Args::data)).await
    }

    /// How many members there are.
    pub async fn len(&self) -> Result<u64> {
        self.client.query(Args::read("ZCARD").key(&self.key)).await
    }

    /// Up to `count` distinct members and their scores, chosen at random.
    pub async fn sample(&self, count: u64) -> Result<Vec<(Bytes, f64)>> {
        self.client.query(Args::read("ZRANDMEMBER").key(&self.key).count(count).word("WITHSCORES")).await
    }

    /// The members that match a glob pattern and their scores, in no order, fetched a page at a time. One may come twice.
    pub fn scan<P: AsRef<[u8]>>(&self, pattern: P) -> impl Stream<Item = Result<(Bytes, f64)>> + Send + Unpin + use<P> {
        scan(&self.client, Args::read("ZSCAN").key(&self.key), pattern.as_ref(), pairs_in_turn)
    }

    /// Adds a member or changes its score, and returns whether it is new. One that is not keeps its expiry.
    pub async fn insert(&self, member: impl AsRef<[u8]>, score: f64) -> Result<bool> {
        Ok(self.insert_many([(member, score)]).await? > 0)
    }

    /// As [`insert`](Self::insert), for many members. Returns how many are new.
    pub async fn insert_many(&self, members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>) -> Result<u64> {
        self.client.query_batch(Args::write("ZADD").key(&self.key).batch(members, scored)).await
    }

    /// As [`insert`](Self::insert), and gives the member the expiry unless that is [`Expiry::Never`].
    pub async fn insert_ex(&self, member: impl AsRef<[u8]>, score: f64, expiry: impl Into<Expiry>) -> Result<bool> {
        Ok(self.insert_many_ex([(member, score)], expiry).await? > 0)
    }

    /// As [`insert_ex`](Self::insert_ex), for many members. Returns how many are new.
    pub async fn insert_many_ex(
        &self,
        members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
        expiry: impl Into<Expiry>,
    ) -> Result<u64> {
        match expiry.into() {
            Expiry::Never => self.insert_many(members).await,
            expiry => {
                let args = Args::write("ZADDEX").key(&self.key).expiry(expiry);
                self.client.query_batch(args.word("MEMBERS").counted(members, scored)).await
            }
        }
    }

    /// Adds a member or changes its score if the condition holds, and returns whether anything changed.
    pub async fn insert_if(&self, member: impl AsRef<[u8]>, score: f64, condition: ScoreIf) -> Result<bool> {
        let word = match condition {
            ScoreIf::Absent => "NX",
            ScoreIf::Present => "XX",
            ScoreIf::Higher => "GT",
            ScoreIf::Lower => "LT",
        };
        self.client.query(scored(Args::write("ZADD").key(&self.key).word(word).word("CH"), (member, score))).await
    }

    /// Adds to a member's score, which starts at zero, and returns the result.
    pub async fn incr_by(&self, member: impl AsRef<[u8]>, amount: f64) -> Result<f64> {
        self.client.query(scored(Args::write("ZINCRBY").key(&self.key), (member, amount))).await
    }

    /// Removes a member, and returns whether it was one.
    pub async fn remove(&self, member: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.remove_many([member]).await? > 0)
    }

    /// Removes many members, and returns how many it had.
    pub async fn remove_many(&self, members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query_batch(Args::write("ZREM").key(&self.key).batch(members, Args::data)).await
    }

    /// Replaces this set with the union of the sources, without expiries, and returns its size. Scores are added up.
    pub async fn store_union(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("ZUNIONSTORE").key(&self.key).counted(sources, Args::key)).await
    }

    /// As [`store_union`](Self::store_union), with the members that all the sources have.
    pub async fn store_intersection(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("ZINTERSTORE").key(&self.key).counted(sources, Args::key)).await
    }

    /// As [`store_union`](Self::store_union), with the members that only the first source has.
    pub async fn store_difference(&self, sources: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64> {
        self.client.query(Args::write("ZDIFFSTORE").key(&self.key).counted(sources, Args::key)).await
    }
}

element_expiry!(SortedSet, "Z", "MEMBERS", "member", member: impl AsRef<[u8]>, Args::data);

fn scored(args: Args, (member, score): (impl AsRef<[u8]>, f64)) -> Args {
    args.number(format_args!("{score:?}")).data(member)
}
