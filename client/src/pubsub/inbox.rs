use std::collections::VecDeque;

use super::{Message, Missed};

/// Reached only while a change waits for its confirmation. Otherwise the node is not read until the inbox is empty.
const MAX_BYTES: usize = 32 << 20;

/// What has arrived and not been read.
#[derive(Debug, Default)]
pub(super) struct Inbox {
    items: VecDeque<Result<Message, Missed>>,
    bytes: usize,
}

impl Inbox {
    pub(super) fn push(&mut self, item: Result<Message, Missed>) {
        let item = if self.bytes > MAX_BYTES { Err(Missed) } else { item };
        if item.is_ok() || self.items.back() != Some(&item) {
            self.bytes += bytes(&item);
            self.items.push_back(item);
        }
    }

    pub(super) fn pop(&mut self) -> Option<Result<Message, Missed>> {
        self.items.pop_front().inspect(|item| self.bytes -= bytes(item))
    }
}

fn bytes(item: &Result<Message, Missed>) -> usize {
    item.as_ref().map_or(0, |message| size_of::<Message>() + message.channel.len() + message.payload.len())
}
