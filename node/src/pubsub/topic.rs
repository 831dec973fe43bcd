use bytes::Bytes;
use ringcache_base::{Error, Result};
use ringcache_proto::v1::{self, TopicKind};

/// What a subscription asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Topic {
    pub(crate) kind: Kind,
    pub(crate) name: Bytes,
}

/// Each kind has names of its own. It indexes arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Channel,
    Pattern,
    Sharded,
    /// Changes to the keys that have a prefix. No Redis command subscribes to these.
    Changes,
    /// What `MONITOR` shows.
    Commands,
}

impl Kind {
    pub(crate) const ALL: [Self; 5] = [Self::Channel, Self::Pattern, Self::Sharded, Self::Changes, Self::Commands];

    /// Whether each such topic has to be tried in turn.
    pub(super) fn is_searched(self) -> bool {
        matches!(self, Self::Pattern | Self::Changes)
    }
}

impl Topic {
    /// Copies the name, so that a subscription never keeps a whole request alive.
    pub(crate) fn new(kind: Kind, name: &[u8]) -> Self {
        Self { kind, name: Bytes::copy_from_slice(name) }
    }
}

impl TryFrom<i32> for Kind {
    type Error = Error;

    fn try_from(kind: i32) -> Result<Self> {
        match TopicKind::try_from(kind) {
            Ok(TopicKind::Channel) => Ok(Self::Channel),
            Ok(TopicKind::Pattern) => Ok(Self::Pattern),
            Ok(TopicKind::Sharded) => Ok(Self::Sharded),
            Ok(TopicKind::Changes) => Ok(Self::Changes),
            Ok(TopicKind::Commands) => Ok(Self::Commands),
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
            Kind::Channel => TopicKind::Channel,
            Kind::Pattern => TopicKind::Pattern,
            Kind::Sharded => TopicKind::Sharded,
            Kind::Changes => TopicKind::Changes,
            Kind::Commands => TopicKind::Commands,
        };
        Self { kind: kind.into(), name: topic.name }
    }
}
