//! What a handler with keys is given.

use ringcache_base::{Error, Result};
use ringcache_cluster::View;
use ringcache_proto::slot_of;
use ringcache_store::{Access, Collection, ElementId, Entry, Key, Kind};

use crate::access::Caller;
use crate::keyspace::{Keyspace, Shard, ShardGuard};
use crate::net::Client;
use crate::node::Node;
use crate::replication::Copies;

/// A command with keys, whose shards are locked and whose slots this node may serve.
pub(crate) struct Call<'a, 'shard> {
    /// The name, then the arguments.
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) now_ms: u64,
    pub(crate) first_key: Key<'a>,
    /// In order of index.
    pub(crate) shards: &'a mut [ShardGuard<'shard>],
    /// It may use any key. Otherwise, beyond the keys that it names, only those of its first key's slot.
    pub(crate) has_every_slot: bool,
    /// `Some` if it can be run again once room has been made, and then how much it has asked for.
    pub(crate) wanted_bytes: Option<usize>,
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) view: &'a View,
    /// `None` in the simulation, which has only shards.
    pub(crate) node: Option<&'a Node>,
    pub(crate) client: Option<&'a Client>,
    /// Whose rights hold for the keys that it does not name.
    pub(crate) caller: &'a Caller,
}

pub(super) type Editor<'a> = ringcache_store::Editor<'a, Copies>;

impl<'a> Call<'a, '_> {
    /// The command's name, for a message.
    pub(super) fn name(&self) -> String {
        String::from_utf8_lossy(self.args[0]).to_lowercase()
    }

    /// The first key, and its shard.
    #[inline]
    pub(super) fn key(&mut self) -> (&mut Shard, Key<'a>) {
        let key = self.first_key;
        (self.shard_of(key.slot), key)
    }

    /// The key that is this word of the command, and its shard.
    #[inline]
    pub(super) fn key_at(&mut self, index: usize) -> (&mut Shard, Key<'a>) {
        let key = self.locate(self.args[index]);
        (self.shard_of(key.slot), key)
    }

    /// Looks up the key that is this word, and checks what it holds.
    #[inline]
    pub(super) fn get(&mut self, index: usize, kind: Kind, access: Access) -> Result<Option<Entry<'_>>> {
        let entry = self.get_any(index, access);
        if entry.is_some_and(|entry| entry.kind != kind) { Err(Error::WRONG_TYPE) } else { Ok(entry) }
    }

    #[inline]
    pub(super) fn get_any(&mut self, index: usize, access: Access) -> Option<Entry<'_>> {
        let now_ms = self.now_ms;
        let (shard, key) = self.key_at(index);
        shard.get(&key, now_ms, access)
    }

    #[inline]
    pub(super) fn read(&mut self, index: usize, kind: Kind) -> Result<Option<Entry<'_>>> {
        self.get(index, kind, Access::Read)
    }

    /// Reads a collection. A missing key is an empty one.
    #[inline]
    pub(super) fn collection(&mut self, index: usize, kind: Kind) -> Result<Collection<'_>> {
        Ok(self.read(index, kind)?.map_or(Collection::empty(kind), |entry| entry.collection()))
    }

    /// Reads the first key's collection for the sake of these elements, which counts as a use of them.
    #[inline]
    pub(super) fn collection_for(&mut self, kind: Kind, names: &[&[u8]]) -> Result<Collection<'_>> {
        self.use_elements(kind, names.iter().map(|name| ElementId::named(name)));
        self.collection(1, kind)
    }

    #[inline]
    pub(super) fn use_elements<'e>(&mut self, kind: Kind, ids: impl Iterator<Item = ElementId<'e>>) {
        let (shard, key) = self.key();
        if shard.minds_elements() {
            shard.use_elements(key, kind, ids);
        }
    }

    #[inline]
    pub(super) fn edit(&mut self, index: usize, kind: Kind) -> Result<Editor<'_>> {
        let now_ms = self.now_ms;
        let (shard, key) = self.key_at(index);
        check_collection_key(&key)?;
        shard.edit(key, kind, now_ms).ok_or(Error::WRONG_TYPE)
    }

    /// Sees again a key that this command has looked up. Several can be seen at once.
    pub(super) fn peek(&self, index: usize) -> Option<Entry<'_>> {
        let key = self.locate(self.args[index]);
        self.shards[self.position_of(key.slot)].peek(&key).filter(|entry| !entry.is_expired(self.now_ms))
    }

    /// A key that the command does not name, if it may use it.
    pub(super) fn reach<'k>(&mut self, bytes: &'k [u8]) -> Option<(&mut Shard, Key<'k>)> {
        let key = self.locate(bytes);
        if key.slot == self.first_key.slot {
            return Some((self.shard_of(key.slot), key));
        }
        let shard = self.has_every_slot.then(|| self.shard_of(key.slot))?;
        shard.leads(key.slot).then_some((shard, key))
    }

    /// Asks for room to store more than the arguments account for. It must come before any change or reply, since a
    /// command that is refused here may be run again.
    pub(super) fn reserve(&mut self, bytes: usize) -> Result {
        self.check_pin(&{ self.first_key }, bytes)?;
        self.make_way(bytes)
    }

    /// The same, for bytes that have been checked against the quota for pins.
    pub(super) fn make_way(&mut self, bytes: usize) -> Result {
        let budget = &self.keyspace.budget;
        if bytes > budget.max_write_bytes() {
            return Err(Error::too_large(bytes, budget.max_memory()));
        }
        let (excess, slot) = (budget.excess(bytes), self.first_key.slot);
        let has_room = match &mut self.wanted_bytes {
            _ if !self.keyspace.can_evict(self.view.map.settings.eviction) => {
                excess == 0 && !self.shard_of(slot).sink.has_full_follower(slot)
            }
            Some(wanted_bytes) if excess > 0 => {
                *wanted_bytes = bytes.max(1);
                false
            }
            // Nothing may be evicted halfway through a transaction or a script, so that is done after it.
            _ => excess <= budget.max_overdraft_bytes(),
        };
        if has_room { Ok(()) } else { Err(Error::FULL) }
    }

    /// Says what keyspace notifications are to call the changes from here on. An empty name silences them.
    pub(super) fn name_changes(&mut self, event: &'static str) {
        self.shards.iter_mut().for_each(|shard| shard.sink.observers.name_changes(event));
    }

    #[inline]
    fn locate<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        if std::ptr::eq(bytes, self.first_key.bytes) {
            return Key { bytes, ..self.first_key };
        }
        self.view.hasher.key(slot_of(bytes), self.first_key.db, bytes)
    }

    #[inline]
    pub(super) fn shard_of(&mut self, slot: u16) -> &mut Shard {
        &mut self.shards[self.position_of(slot)]
    }

    #[inline]
    fn position_of(&self, slot: u16) -> usize {
        let index = self.keyspace.shard_of(slot);
        if self.shards.len() == 1 { 0 } else { self.shards.partition_point(|shard| shard.index() < index) }
    }
}

/// A collection's key is looked up again for each element that changes, so its length multiplies a command's cost.
#[inline]
pub(super) fn check_collection_key(key: &Key<'_>) -> Result {
    let too_long = Error::fixed("ERR the key of a collection is over the limit of 8 KiB");
    if key.bytes.len() <= 8 << 10 { Ok(()) } else { Err(too_long) }
}

/// The most that a command stores without asking for more.
#[inline]
pub(crate) fn stored_bytes(args: &[&[u8]]) -> usize {
    const ENTRY_OVERHEAD_BYTES: usize = 16;
    args.iter().map(|arg| arg.len() + ENTRY_OVERHEAD_BYTES).sum()
}
