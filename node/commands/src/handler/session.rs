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

/// The state of a Redis connection, or the envelope of one gRPC command.
pub struct Session {
    pub front: Front,
    pub routing: Routing,
    pub caller: Caller,
    /// `None` over gRPC.
    pub client: Option<Arc<Client>>,
    pub db: u8,
    pub id: u64,
    pub peer_address: String,
    pub quitting: bool,
    /// Present from a command that changes subscriptions until there are none.
    pub subscriber: Option<Box<Subscriber>>,
    /// Since the connection last let other tasks run.
    pub published_bytes: usize,
    /// Present from `WATCH` or `MULTI` until `EXEC`.
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) tracking: Option<Box<Tracking>>,
    pub(crate) protocol: Protocol,
    pub(crate) name: String,
    pub(crate) written: Written,
}

/// A connection's watches, and what it has queued.
#[derive(Default)]
pub(crate) struct Transaction {
    pub(crate) guards: Vec<Guard>,
    pub(crate) steps: Vec<QueuedCommand>,
    /// The database that the next queued command will have. `None` before `MULTI`.
    pub(crate) db: Option<u8>,
    pub(crate) bytes: usize,
    pub(crate) words: usize,
    /// A command was refused, so that `EXEC` will be.
    pub(crate) is_doomed: bool,
}

pub(crate) struct QueuedCommand {
    pub(crate) spec: &'static Spec,
    pub(crate) db: u8,
    pub(crate) args: Vec<Bytes>,
}

/// A key that must not have changed since it was watched.
pub(crate) struct Guard {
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
pub(crate) struct Written {
    /// The version of the map at the first of those writes.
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
            written: Written::default(),
        }
    }

    /// A command as this session would run it.
    pub fn command(&self, args: Vec<Bytes>) -> Command {
        let (database, routing, origin) = (self.db.into(), self.routing.into(), self.origin().0);
        Command { args, database, routing, origin, user: self.caller.id().0, ..Default::default() }
    }

    #[inline]
    pub fn origin(&self) -> Origin {
        self.tracking.as_ref().filter(|it| it.mode.no_loop).map(|it| it.tracker.id).unwrap_or_default()
    }

    /// Notes a write to one slot, or with `None` to all.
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

impl Written {
    /// With no writes at all, `WAIT` is about the whole cluster.
    pub(crate) fn slots(&self) -> Vec<Slots> {
        if self.is_all || self.slots.is_empty() {
            return std::iter::once(0..SLOT_COUNT).collect();
        }
        self.slots.iter().map(|&slot| slot..slot + 1).collect()
    }
}
