use ringcache_base::{Error, Result};
use ringcache_cluster::Ack;
use ringcache_proto::v1::{self, Command, Routing};
use ringcache_store::DATABASES;

use crate::access::UserId;
use crate::tracking::Origin;

/// How a command is to be run.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) db: u8,
    pub(crate) routing: Routing,
    /// `None` follows the cluster's setting.
    pub(crate) ack: Option<Ack>,
    pub(crate) origin: Origin,
    pub(crate) user: UserId,
}

impl Options {
    #[inline]
    pub(super) fn of(command: &Command) -> Result<Self> {
        let db = u8::try_from(command.database).ok().filter(|&db| db < DATABASES).ok_or(Error::NO_SUCH_DATABASE)?;
        let routing = Routing::try_from(command.routing).map_err(|_| Error::fixed("ERR unknown routing"))?;
        // Only a primary tells of changes.
        let routing = if command.track && routing == Routing::Follower { Routing::Direct } else { routing };
        let ack = match v1::Ack::try_from(command.ack) {
            Ok(v1::Ack::Unspecified) => None,
            Ok(v1::Ack::Async) => Some(Ack::Async),
            Ok(v1::Ack::Sync) => Some(Ack::Sync),
            _ => return Err(Error::fixed("ERR unknown ack")),
        };
        Ok(Self { db, routing, ack, origin: Origin(command.origin), user: UserId(command.user) })
    }
}
