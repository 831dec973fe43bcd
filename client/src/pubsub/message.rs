use bytes::Bytes;
use ringcache_proto::v1::{self, TopicKind};

/// What a subscription asks for. A string or bytes converts into the channel of that name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Topic {
    /// One channel.
    Channel(Bytes),
    /// Every channel that matches a glob pattern, with `*`, `?`, `[a-z]` and `\`.
    Pattern(Bytes),
    /// One sharded channel. These have names of their own, which no pattern matches.
    Sharded(Bytes),
    /// Changes to the keys with a prefix. [`Client::invalidations`](crate::Client::invalidations) reads these.
    #[doc(hidden)]
    #[non_exhaustive]
    Changes(Bytes),
}

impl Topic {
    /// The channel with this name.
    pub fn channel(name: impl AsRef<[u8]>) -> Self {
        Self::Channel(Bytes::copy_from_slice(name.as_ref()))
    }

    /// The channels that match this pattern.
    pub fn pattern(pattern: impl AsRef<[u8]>) -> Self {
        Self::Pattern(Bytes::copy_from_slice(pattern.as_ref()))
    }

    /// The sharded channel with this name, wherever its slot is or goes.
    pub fn sharded(name: impl AsRef<[u8]>) -> Self {
        Self::Sharded(Bytes::copy_from_slice(name.as_ref()))
    }

    pub(super) fn to_wire(&self) -> v1::Topic {
        let (kind, name) = match self {
            Self::Channel(name) => (TopicKind::Channel, name),
            Self::Pattern(name) => (TopicKind::Pattern, name),
            Self::Sharded(name) => (TopicKind::Sharded, name),
            Self::Changes(prefix) => (TopicKind::Changes, prefix),
        };
        v1::Topic { kind: kind.into(), name: name.clone() }
    }

    fn from_wire(topic: v1::Topic) -> Self {
        match topic.kind() {
            TopicKind::Pattern => Self::Pattern(topic.name),
            TopicKind::Sharded => Self::Sharded(topic.name),
            TopicKind::Changes => Self::Changes(topic.name),
            _ => Self::Channel(topic.name),
        }
    }
}

impl<T: AsRef<[u8]>> From<T> for Topic {
    fn from(name: T) -> Self {
        Self::channel(name)
    }
}

/// A published message. One that matches several topics of a subscription arrives once for each.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The topic that it matched.
    pub topic: Topic,
    /// The channel that it was published on.
    pub channel: Bytes,
    /// What was published.
    pub payload: Bytes,
}

impl Message {
    pub(super) fn from_wire(message: v1::subscription_event::Message) -> Self {
        let topic = Topic::from_wire(message.topic.unwrap_or_default());
        Self { topic, channel: message.channel, payload: message.payload }
    }
}

/// Messages may have been lost at this point, because a node or a connection failed or the reader fell behind.
///
/// The subscription is in force again by then, so this is the time to reload whatever the messages keep up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("some messages may have been missed")]
pub struct Missed;
