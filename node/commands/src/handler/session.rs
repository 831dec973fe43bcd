//! The state that a connection keeps between its commands.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_access::Caller;
use ringcache_base::{Front, Protocol};
use ringcache_cluster::Slots;
use ringcache_engine::observe::Tracker;
use ringcache_engine::tracking::Broadcast;
use ringcache_net::Client;
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Routing};
use ringcache_pubsub::{Origin, Subscriber};
use smallvec::SmallVec;

use super::Spec;

/// The state of a Redis connection. Over gRPC, a session lasts for one command.
pub struct Session {
    pub front: Front,
    pub routing: Routing,
    pub caller: Caller,
    /// The connection's entry in the list of clients. It is `None` over gRPC.
    pub client: Option<Arc<Client>>,
    pub db: u8,
    pub id: u64,
    pub peer_address: String,
    pub quitting: bool,
    /// The subscriber exists from the first command that changes subscriptions until no subscription is left.
    pub subscriber: Option<Box<Subscriber>>,
    /// How many bytes the connection has published since it last let other tasks run.
    pub published_bytes: usize,
    /// The transaction exists from `WATCH` or `MULTI` until `EXEC`.
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) tracking: Option<Box<Tracking>>,
    pub(crate) protocol: Protocol,
    pub(crate) name: String,
    pub(crate) written: WrittenSlots,
}

/// A connection's watched keys and queued commands.
#[derive(Default)]
pub(crate) struct Transaction {
    pub(crate) guards: Vec<WatchedKey>,
    pub(crate) steps: Vec<QueuedCommand>,
    /// The database in which the next queued command will run. It is `None` before `MULTI`.
    pub(crate) db: Option<u8>,
    pub(crate) bytes: usize,
    pub(crate) words: usize,
    /// A command was refused while the transaction was being built, so `EXEC` will be refused too.
    pub(crate) is_aborted: bool,
}

pub(crate) struct QueuedCommand {
    pub(crate) spec: &'static Spec,
    pub(crate) db: u8,
    pub(crate) args: Vec<Bytes>,
}

/// A key that must not have changed since it was watched.
pub(crate) struct WatchedKey {
    pub(crate) db: u8,
    pub(crate) key: Bytes,
    pub(crate) stamp: i64,
}

pub(crate) struct Tracking {
    pub(crate) tracker: Arc<Tracker>,
    pub(crate) mode: TrackingMode,
    pub(crate) broadcast: Option<Broadcast>,
    /// `CLIENT CACHING` has reversed the mode for the next command.
    pub(crate) is_reversed: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct TrackingMode {
    pub(crate) by_prefix: bool,
    pub(crate) opt_in: bool,
    pub(crate) opt_out: bool,
    pub(crate) no_loop: bool,
}

/// A connection that writes more slots than this between two `WAIT`s is taken to have written them all.
const MAX_WRITTEN_SLOTS: usize = 16;

/// The slots written since the last `WAIT`.
#[derive(Debug, Default)]
pub(crate) struct WrittenSlots {
    /// The version of the cluster map when the first of those writes was made.
    pub(crate) since_version: Option<u64>,
    slots: SmallVec<[u16; MAX_WRITTEN_SLOTS]>,
    is_all: bool,
}

impl Session {
    pub fn new(front: Front, routing: Routing, caller: Caller) -> Self {
        Self {
            front,
            routing,
            caller,
            client: None,
            db: 0,
            id: 0,
            peer_address: String::new(),
            quitting: false,
            subscriber: None,
            published_bytes: 0,
            transaction: None,
            tracking: None,
            protocol: Protocol::Resp2,
            name: String::new(),
            written: WrittenSlots::default(),
        }
    }

    /// Builds a command that carries this session's database, routing, origin and user.
    pub fn command(&self, args: Vec<Bytes>) -> Command {
        let database = self.db.into();
        let routing = self.routing.into();
        let origin = self.origin().0;
        Command { args, database, routing, origin, user: self.caller.id().0, ..Default::default() }
    }

    #[inline]
    pub fn origin(&self) -> Origin {
        self.tracking
            .as_ref()
            .filter(|tracking| tracking.mode.no_loop)
            .map(|tracking| tracking.tracker.id)
            .unwrap_or_default()
    }

    /// Notes a write for a later `WAIT`. A `slot` of `None` stands for every slot.
    #[inline]
    pub fn note_write(&mut self, slot: Option<u16>, version: u64) {
        let written = &mut self.written;
        written.since_version.get_or_insert(version);
        match slot {
            Some(slot) if written.is_all || written.slots.contains(&slot) => {}
            Some(slot) if written.slots.len() < MAX_WRITTEN_SLOTS => written.slots.push(slot),
            _ => written.is_all = true,
        }
    }
}

impl WrittenSlots {
    /// Returns the slots that `WAIT` has to check. If nothing has been written, that is every slot.
    pub(crate) fn slots(&self) -> Vec<Slots> {
        if self.is_all || self.slots.is_empty() {
            return std::iter::once(0..SLOT_COUNT).collect();
        }
        self.slots.iter().map(|&slot| slot..slot + 1).collect()
    }
}
