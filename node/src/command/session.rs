use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Routing};

use super::Protocol;
use crate::cluster::{Runs, Slots};

/// The way by which a command came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Front {
    Plain,
    Cluster,
    Grpc,
}

/// The state of a Redis connection, or the envelope of one gRPC command.
#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) front: Front,
    pub(crate) routing: Routing,
    pub(crate) db: u8,
    pub(crate) id: u64,
    pub(crate) peer_address: String,
    pub(crate) quitting: bool,
    pub(super) protocol: Protocol,
    pub(super) name: String,
    pub(super) library_name: String,
    pub(super) library_version: String,
    pub(super) written: Option<Box<Written>>,
}

/// The slots written since the last `WAIT`.
#[derive(Debug)]
pub(super) struct Written {
    /// The version of the map at the first of those writes.
    pub(super) since_version: u64,
    bits: [u64; SLOT_COUNT as usize / 64],
}

impl Session {
    pub(crate) fn new(front: Front, routing: Routing) -> Self {
        Self {
            front,
            routing,
            db: 0,
            id: 0,
            peer_address: String::new(),
            quitting: false,
            protocol: Protocol::Resp2,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            written: None,
        }
    }

    /// A command as this session would run it.
    pub(crate) fn command(&self, args: Vec<bytes::Bytes>) -> Command {
        Command { args, database: self.db.into(), routing: self.routing.into(), ..Default::default() }
    }

    #[inline]
    pub(crate) fn note_write(&mut self, slot: u16, version: u64) {
        let written = self.written.get_or_insert_with(|| Box::new(Written { since_version: version, bits: [0; _] }));
        written.bits[usize::from(slot / 64)] |= 1 << (slot % 64);
    }
}

impl Written {
    pub(super) fn slots(&self) -> Vec<Slots> {
        let has = |slot: u16| self.bits[usize::from(slot / 64)] >> (slot % 64) & 1 == 1;
        let mut runs: Runs<bool> = Runs::default();
        (0..SLOT_COUNT).for_each(|slot| runs.extend_to(slot + 1, has(slot)));
        runs.iter().filter(|&(_, &written)| written).map(|(slots, _)| slots).collect()
    }
}
