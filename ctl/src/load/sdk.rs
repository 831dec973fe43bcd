//! A caller that goes through the SDK.

use ringcache_client::Client;

use super::{Connection, Operation, Replies};
use crate::outage::is_unanswered;

pub(super) struct Sdk {
    client: Client,
    key: Vec<u8>,
}

impl Sdk {
    pub(super) fn new(client: Client) -> Self {
        Self { client, key: Vec::new() }
    }
}

impl Connection for Sdk {
    async fn exchange(&mut self, operations: &[Operation], value: &[u8]) -> Replies {
        let mut replies = Replies::default();
        for operation in operations {
            let counter = match operation {
                Operation::Get(key) => {
                    let found = self.client.get(key.spell(&mut self.key)).await;
                    found.map(|found| if found.is_some() { &mut replies.hits } else { &mut replies.misses })
                }
                Operation::Set(key) => {
                    self.client.set(key.spell(&mut self.key), value).await.map(|()| &mut replies.writes)
                }
            };
            match counter {
                Ok(counter) => *counter += 1,
                Err(error) if is_unanswered(&error) => replies.silence = Some(error.to_string()),
                Err(error) => replies.refusal = Some(error.to_string()),
            }
        }
        replies
    }
}
