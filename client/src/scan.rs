//! The cursor commands, as streams.

use bytes::Bytes;
use futures_util::stream::{self, Stream, TryStreamExt};

use crate::args::Args;
use crate::{Client, Result, Value};

/// Runs `start`, which lacks only its cursor and options, for one page after another.
pub(crate) fn scan<T: Send>(
    client: &Client,
    start: Args,
    pattern: &[u8],
    decode_page: fn(Value) -> Result<Vec<T>>,
) -> impl Stream<Item = Result<T>> + Send + Unpin + use<T> {
    // A cursor means something only to the copy that gave it.
    let (client, pattern) = (client.with_follower_reads(false), Bytes::copy_from_slice(pattern));
    let pages = stream::try_unfold(Some(Bytes::from("0")), move |cursor| {
        let args = cursor.map(|cursor| start.clone().data(cursor).word("MATCH").data(&pattern));
        let client = client.clone();
        async move {
            let Some(args) = args else { return Ok(None) };
            let (next, page): (Bytes, Value) = client.query(args.word("COUNT").word("1000")).await?;
            Result::Ok(Some((stream::iter(decode_page(page)?.into_iter().map(Ok)), (next != "0").then_some(next))))
        }
    });
    Box::pin(pages.try_flatten())
}
