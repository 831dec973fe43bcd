//! Multi-key calls: one command for each slot, all sent at once.

use futures_util::future::join_all;
use hashbrown::HashMap;
use ringcache_proto::slot_of;

use crate::args::Args;
use crate::{Client, Error, Result, Value};

/// A multi-key command, cut up by slot.
pub(super) struct Split {
    start: fn() -> Args,
    /// A whole database has all its keys in this slot.
    home: Option<u16>,
    part_of_slot: HashMap<u16, usize>,
    parts: Vec<Args>,
    /// For each key in the order given, the part that it went to.
    pub(super) order: Vec<usize>,
}

impl Split {
    pub(super) fn new(client: &Client, start: fn() -> Args) -> Self {
        Self {
            start,
            home: client.topology.home_of(client.database),
            part_of_slot: HashMap::new(),
            parts: Vec::new(),
            order: Vec::new(),
        }
    }

    pub(super) fn of_keys(
        client: &Client,
        start: fn() -> Args,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Self {
        let mut split = Self::new(client, start);
        keys.into_iter().for_each(|key| split.push(key.as_ref(), None));
        split
    }

    pub(super) fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        let slot = self.home.unwrap_or_else(|| slot_of(key));
        let part = *self.part_of_slot.entry(slot).or_insert_with(|| {
            self.parts.push(Args { slot: Some(slot), ..(self.start)() });
            self.parts.len() - 1
        });
        self.parts[part].words.extend([key].into_iter().chain(value).map(bytes::Bytes::copy_from_slice));
        self.order.push(part);
    }

    /// Returns each part's reply.
    pub(super) async fn run(&mut self, client: &Client) -> Result<Vec<Value>> {
        let writes = self.parts.iter().any(|part| !part.is_read);
        let replies: Vec<Result<Value>> = join_all(self.parts.drain(..).map(|part| client.call(part))).await;
        let some_ran = replies.iter().any(|reply| reply.as_ref().err().is_none_or(Error::may_have_run));
        replies.into_iter().collect::<Result<_>>().map_err(|error| match error {
            _ if writes && some_ran && !error.may_have_run() => {
                Error::OutcomeUnknown(format!("only some of the keys were written: {error}"))
            }
            _ => error,
        })
    }

    pub(super) async fn sum(mut self, client: &Client) -> Result<u64> {
        self.run(client).await?.into_iter().map(Value::decode::<u64>).sum()
    }
}
