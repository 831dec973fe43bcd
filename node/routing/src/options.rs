//! Checks a command that came as a gRPC message, and reads its options.

use bytes::Bytes;
use ringcache_access::UserId;
use ringcache_base::limits::{Limits, MAX_ARGS, check_sizes};
use ringcache_base::{Error, Result};
use ringcache_cluster::Ack;
use ringcache_commands::{Flags, Handler, Spec, Table};
use ringcache_proto::v1::{self, Command, Routing};
use ringcache_pubsub::Origin;
use ringcache_store::SPREADABLE_DATABASES;

/// Says how a command is to be run.
#[derive(Clone, Copy)]
pub struct Options {
    pub db: u8,
    pub routing: Routing,
    /// `None` follows the cluster's setting.
    pub ack: Option<Ack>,
    pub origin: Origin,
    pub user: UserId,
}

impl Options {
    #[inline]
    pub(crate) fn of(command: &Command) -> Result<Self> {
        let db = u8::try_from(command.database)
            .ok()
            .filter(|&db| db < SPREADABLE_DATABASES)
            .ok_or(Error::NO_SUCH_DATABASE)?;
        let routing = Routing::try_from(command.routing).map_err(|_| Error::fixed("ERR unknown routing"))?;
        // Only a primary sends invalidations, so a tracked read may not run on a follower.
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

/// A sweep's arguments must be small, because they are repeated for each of hundreds of pieces.
const MAX_SWEEP_BYTES: usize = 8 << 10;
/// A block is put together by a node, of commands that have been checked, so it may be this much over the limit.
const BLOCK_LEEWAY_BYTES: usize = 8 << 20;

/// Checks a command that came as a message. The RESP parser enforces the same limits as it reads.
#[inline]
pub fn check(table: &Table, command: &Command, limits: Limits) -> Result<(&'static Spec, Options)> {
    if command.args.len() > MAX_ARGS {
        return Err(Error::rejected(format!("ERR the command is over the limit of {MAX_ARGS} arguments")));
    }
    let spec = table.resolve(&command.args)?;
    let leeway = if spec.flags.contains(Flags::RUNS_COMMANDS | Flags::INTERNAL) { BLOCK_LEEWAY_BYTES } else { 0 };
    let bytes = check_sizes(&command.args, Limits { request_bytes: limits.request_bytes + leeway, ..limits })?;
    if matches!(spec.handler, Handler::Sweep(..)) && bytes + command.args.len() * size_of::<Bytes>() > MAX_SWEEP_BYTES {
        return Err(Error::fixed("ERR the arguments of a command on the whole keyspace are over the limit of 8 KiB"));
    }
    Ok((spec, Options::of(command)?))
}
