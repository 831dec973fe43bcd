//! Checks a command that came as a gRPC message, and reads its options.

use bytes::Bytes;
use ringcache_access::UserId;
use ringcache_base::limits::{Limits, MAX_ARGS, check_sizes};
use ringcache_base::{Error, Result};
use ringcache_cluster::{Ack, Level, View};
use ringcache_commands::{Flags, Handler, Spec, Table};
use ringcache_engine::RequestId;
use ringcache_proto::v1::{self, Command, Routing};
use ringcache_pubsub::Origin;

/// Says how a command is to be run.
#[derive(Clone, Copy)]
pub struct Options {
    pub db: u8,
    pub routing: Routing,
    /// `None` follows the setting of the database or the cluster.
    pub ack: Option<Ack>,
    pub origin: Origin,
    pub user: UserId,
    /// The sender knows in which slots the whole databases are.
    pub knows_whole_databases: bool,
    /// The command may have run before under this id, and must not run twice.
    pub request: Option<RequestId>,
}

impl Options {
    #[inline]
    pub fn new(db: u8, routing: Routing) -> Self {
        Self {
            db,
            routing,
            ack: None,
            origin: Origin::default(),
            user: UserId::default(),
            knows_whole_databases: false,
            request: None,
        }
    }

    /// Whether a command on keys that another node leads is sent there, rather than answered with `MOVED`. A client
    /// that routes by a key's hash would follow a whole database's `MOVED` in circles.
    pub(crate) fn forwards(self, view: &View) -> bool {
        self.routing == Routing::Forward || !self.knows_whole_databases && view.layout.home_of(self.db).is_some()
    }

    /// Whether the command may be run on copies of its keys, if those are in several slots.
    pub(crate) fn may_gather(self, view: &View, spec: &Spec) -> bool {
        spec.flags.contains(Flags::READS_COPIES)
            && self.routing == Routing::Forward
            && !view.is_alone
            && view.map.settings.level >= Level::SECOND
    }

    /// Makes the command that a primary is to run, with these options.
    pub(crate) fn for_primary(self, args: Vec<Bytes>) -> Command {
        let (lane, sequence) = self.request.map_or((0, 0), |id| (id.lane, id.sequence));
        Command {
            args,
            database: self.db.into(),
            routing: Routing::Direct.into(),
            ack: self.ack.map_or(v1::Ack::Unspecified, v1::Ack::from).into(),
            origin: self.origin.0,
            user: self.user.0,
            knows_whole_databases: true,
            lane,
            sequence,
            ..Command::default()
        }
    }

    #[inline]
    pub(crate) fn is_sync(self, view: &View) -> bool {
        self.ack.unwrap_or_else(|| view.ack_of(self.db)) == Ack::Sync
    }

    #[inline]
    pub(crate) fn of(command: &Command) -> Result<Self> {
        let db = u8::try_from(command.database).map_err(|_| Error::NO_SUCH_DATABASE)?;
        let routing = Routing::try_from(command.routing).map_err(|_| Error::fixed("ERR unknown routing"))?;
        // Only a primary sends invalidations, so a tracked read may not run on a follower.
        let routing = if command.track && routing == Routing::Follower { Routing::Direct } else { routing };
        let ack = Ack::from_wire(command.ack).map_err(Error::fixed)?;
        Ok(Self {
            db,
            routing,
            ack,
            origin: Origin(command.origin),
            user: UserId(command.user),
            knows_whole_databases: command.knows_whole_databases,
            request: (command.lane != 0).then_some(RequestId { lane: command.lane, sequence: command.sequence }),
        })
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
