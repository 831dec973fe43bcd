//! Defines topics, and converts them to and from their protobuf form.

use bytes::Bytes;
use ringcache_base::{Error, Result};
use ringcache_proto::v1;

use crate::limits::SUBSCRIPTION_OVERHEAD_BYTES;

/// A topic is what a subscription asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topic {
    pub kind: TopicKind,
    pub name: Bytes,
}

/// Each kind of topic has its own namespace. The discriminant is used as an array index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TopicKind {
    Channel,
    Pattern,
    Sharded,
    /// The topic carries changes to the keys that start with its name. No Redis command subscribes to this kind.
    Changes,
    /// The topic carries the commands that `MONITOR` shows.
    Commands,
}

impl TopicKind {
    pub const ALL: [Self; 5] = [Self::Channel, Self::Pattern, Self::Sharded, Self::Changes, Self::Commands];

    /// Returns whether a publisher must try every topic of this kind in turn, instead of looking one up by name.
    pub(crate) fn is_searched(self) -> bool {
        matches!(self, Self::Pattern | Self::Changes)
    }
}

impl Topic {
    /// Returns the bytes that a subscription to this topic is charged against the node's memory.
    pub(crate) fn cost(&self) -> usize {
        self.name.len() + SUBSCRIPTION_OVERHEAD_BYTES
    }

    /// Copies the name, so that a subscription never keeps a whole request alive.
    pub fn new(kind: TopicKind, name: &[u8]) -> Self {
        Self { kind, name: Bytes::copy_from_slice(name) }
    }
}

impl TryFrom<i32> for TopicKind {
    type Error = Error;

    fn try_from(kind: i32) -> Result<Self> {
        match v1::TopicKind::try_from(kind) {
            Ok(v1::TopicKind::Channel) => Ok(Self::Channel),
            Ok(v1::TopicKind::Pattern) => Ok(Self::Pattern),
            Ok(v1::TopicKind::Sharded) => Ok(Self::Sharded),
            Ok(v1::TopicKind::Changes) => Ok(Self::Changes),
            Ok(v1::TopicKind::Commands) => Ok(Self::Commands),
            _ => Err(Error::fixed("ERR unknown kind of topic")),
        }
    }
}

impl TryFrom<v1::Topic> for Topic {
    type Error = Error;

    fn try_from(topic: v1::Topic) -> Result<Self> {
        Ok(Self::new(topic.kind.try_into()?, &topic.name))
    }
}

impl From<Topic> for v1::Topic {
    fn from(topic: Topic) -> Self {
        let kind = match topic.kind {
            TopicKind::Channel => v1::TopicKind::Channel,
            TopicKind::Pattern => v1::TopicKind::Pattern,
            TopicKind::Sharded => v1::TopicKind::Sharded,
            TopicKind::Changes => v1::TopicKind::Changes,
            TopicKind::Commands => v1::TopicKind::Commands,
        };
        Self { kind: kind.into(), name: topic.name }
    }
}
