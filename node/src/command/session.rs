use std::sync::Arc;

use ringcache_base::{Front, Protocol};
use ringcache_cluster::Slots;
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Routing};
use smallvec::SmallVec;

use super::Transaction;
use super::connection::tracking::Tracking;
use crate::access::Caller;
use crate::net::Client;
use crate::pubsub::Subscriber;

/// The state of a Redis connection, or the envelope of one gRPC command.
pub(crate) struct Session {
    pub(crate) front: Front,
    pub(crate) routing: Routing,
    pub(crate) caller: Caller,
    /// `None` over gRPC.
    pub(crate) client: Option<Arc<Client>>,
    pub(crate) db: u8,
    pub(crate) id: u64,
    pub(crate) peer_address: String,
    pub(crate) quitting: bool,
    /// Present from a command that changes subscriptions until there are none.
    pub(crate) subscriber: Option<Box<Subscriber>>,
    /// Since the connection last let other tasks run.
    pub(crate) published_bytes: usize,
    /// Present from `WATCH` or `MULTI` until `EXEC`.
    pub(super) transaction: Option<Box<Transaction>>,
    pub(crate) tracking: Option<Box<Tracking>>,
    pub(super) protocol: Protocol,
    pub(super) name: String,
    pub(super) written: Written,
}

/// A connection that writes more slots than this between two `WAIT`s is taken to have written them all.
const MAX_WRITTEN_SLOTS: usize = 16;

/// The slots written since the last `WAIT`.
#[derive(Debug, Default)]
pub(super) struct Written {
    /// The version of the map at the first of those writes.
    pub(super) since_version: Option<u64>,
    slots: SmallVec<[u16; MAX_WRITTEN_SLOTS]>,
    is_all: bool,
}

impl Session {
    pub(crate) fn new(front: Front, routing: Routing, caller: Caller) -> Self {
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
    pub(crate) fn command(&self, args: Vec<bytes::Bytes>) -> Command {
        let (database, routing, origin) = (self.db.into(), self.routing.into(), self.origin().0);
        Command { args, database, routing, origin, user: self.caller.id().0, ..Default::default() }
    }

    /// Notes a write to one slot, or with `None` to all.
    #[inline]
    pub(crate) fn note_write(&mut self, slot: Option<u16>, version: u64) {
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
    pub(super) fn slots(&self) -> Vec<Slots> {
        if self.is_all || self.slots.is_empty() {
            return std::iter::once(0..SLOT_COUNT).collect();
        }
        self.slots.iter().map(|&slot| slot..slot + 1).collect()
    }
}
