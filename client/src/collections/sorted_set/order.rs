use std::ops::RangeBounds;
use std::time::Duration;

use bytes::Bytes;

use super::SortedSet;
use crate::args::Args;
use crate::{End, Result};

/// The order. A rank counts from the front, or from the back if it is negative. Equal scores are in the order of their
/// members' bytes.
impl SortedSet {
    /// The same set, seen in the opposite order: ranks, results and ends are all turned round. A range of scores or
    /// members is still written from low to high.
    #[must_use]
    pub fn rev(&self) -> Self {
        Self { is_reversed: !self.is_reversed, ..self.clone() }
    }

    /// How many members come before this one, or `None` if it is not a member.
    pub async fn rank(&self, member: impl AsRef<[u8]>) -> Result<Option<i64>> {
        self.client.query(Args::read(self.pick(End::Front, "ZRANK", "ZREVRANK")).key(&self.key).data(member)).await
    }

    /// The members at these ranks, and their scores.
    pub async fn range(&self, ranks: impl RangeBounds<i64>) -> Result<Vec<(Bytes, f64)>> {
        let args = Args::read(self.pick(End::Front, "ZRANGE", "ZREVRANGE")).key(&self.key);
        self.client.query(args.indexes(ranks).word("WITHSCORES")).await
    }

    /// The members with these scores, and their scores.
    pub async fn range_by_score(&self, scores: impl RangeBounds<f64>) -> Result<Vec<(Bytes, f64)>> {
        self.page_by_score(scores, 0, u64::MAX).await
    }

    /// As [`range_by_score`](Self::range_by_score), but skips some members and then takes up to `count`.
    pub async fn page_by_score(
        &self,
        scores: impl RangeBounds<f64>,
        skip: u64,
        count: u64,
    ) -> Result<Vec<(Bytes, f64)>> {
        let args = Args::read("ZRANGE").key(&self.key).scores(scores);
        self.client.query(self.page(args, skip, count).word("BYSCORE").word("WITHSCORES")).await
    }

    /// The members in a range such as `"a".."c"`, in a set whose scores are all equal.
    pub async fn range_by_member<M: AsRef<[u8]>>(&self, members: impl RangeBounds<M>) -> Result<Vec<Bytes>> {
        self.page_by_member(members, 0, u64::MAX).await
    }

    /// As [`range_by_member`](Self::range_by_member), but skips some members and then takes up to `count`.
    pub async fn page_by_member<M: AsRef<[u8]>>(
        &self,
        members: impl RangeBounds<M>,
        skip: u64,
        count: u64,
    ) -> Result<Vec<Bytes>> {
        let args = Args::read("ZRANGE").key(&self.key).members(members);
        self.client.query(self.page(args, skip, count).word("BYLEX")).await
    }

    /// How many members have these scores.
    pub async fn count_by_score(&self, scores: impl RangeBounds<f64>) -> Result<u64> {
        self.client.query(Args::read("ZCOUNT").key(&self.key).scores(scores)).await
    }

    /// Removes the members at these ranks, and returns how many there were.
    pub async fn remove_range(&self, ranks: impl RangeBounds<i64>) -> Result<u64> {
        let args = Args::write("ZREMRANGEBYRANK").key(&self.key);
        self.client.query(if self.is_reversed { args.mirrored_indexes(ranks) } else { args.indexes(ranks) }).await
    }

    /// Removes the members with these scores, and returns how many there were.
    pub async fn remove_by_score(&self, scores: impl RangeBounds<f64>) -> Result<u64> {
        self.client.query(Args::write("ZREMRANGEBYSCORE").key(&self.key).scores(scores)).await
    }

    /// Removes and returns a member and its score, or `None` if there is none.
    pub async fn pop(&self, end: End) -> Result<Option<(Bytes, f64)>> {
        Ok(self.pop_many(end, 1).await?.pop())
    }

    /// Removes and returns up to `count` members and their scores, the outermost first.
    pub async fn pop_many(&self, end: End, count: u64) -> Result<Vec<(Bytes, f64)>> {
        self.client.query(Args::write(self.pick(end, "ZPOPMIN", "ZPOPMAX")).key(&self.key).count(count)).await
    }

    /// As [`pop`](Self::pop), but [waits](crate#waiting) for a member.
    pub async fn pop_timeout(&self, end: End, timeout: Duration) -> Result<Option<(Bytes, f64)>> {
        Ok(self.pop_any_timeout([b""; 0], end, timeout).await?.map(|(_, member, score)| (member, score)))
    }

    /// As [`pop_timeout`](Self::pop_timeout), from the first of this set and the others that has a member. Returns that
    /// set's key too.
    pub async fn pop_any_timeout(
        &self,
        others: impl IntoIterator<Item = impl AsRef<[u8]>>,
        end: End,
        timeout: Duration,
    ) -> Result<Option<(Bytes, Bytes, f64)>> {
        let args = Args::write(self.pick(end, "BZPOPMIN", "BZPOPMAX")).key(&self.key);
        self.client.query(args.keys(others).wait(timeout)).await
    }

    /// The command that starts from this end.
    fn pick(&self, end: End, from_lowest: &'static str, from_highest: &'static str) -> &'static str {
        if self.is_reversed { end.pick(from_highest, from_lowest) } else { end.pick(from_lowest, from_highest) }
    }

    /// Continues a `ZRANGE` that ends with its two bounds, of which `REV` wants the higher first.
    fn page(&self, mut args: Args, skip: u64, count: u64) -> Args {
        if self.is_reversed {
            args.words.swap(2, 3);
            args = args.word("REV");
        }
        args.word("LIMIT").count(skip).count(count)
    }
}
