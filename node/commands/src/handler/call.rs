//! What a handler with keys is given.

use ringcache_access::{Caller, UserId};
use ringcache_base::limits::{Limits, ReplyLimit};
use ringcache_base::{Error, Result};
use ringcache_cluster::View;
use ringcache_engine::{Keyspace, Shard, ShardGuard, Sink};
use ringcache_net::Client;

use ringcache_pubsub::Origin;
use ringcache_store::{Access, Collection, ElementId, Entry, Key, Kind};

use super::{Parts, Scripts, Spec, Table};

/// A command with keys, and the conditions under which it runs.
pub struct KeyedCommand<'a> {
    pub spec: &'a Spec,
    pub args: &'a [&'a [u8]],
    pub first_key: Key<'a>,
    pub now_ms: u64,
    pub view: &'a View,
    /// Every shard is locked, and the command may use any key.
    pub has_every_slot: bool,
    /// The command has been run before, so it is not counted again, and may not ask for room.
    pub is_retry: bool,
    pub client: Option<&'a Client>,
    /// Keys that the command uses without naming them are checked against this user's rights. The front has already
    /// checked the named keys.
    pub user: UserId,
    pub origin: Origin,
}

/// A command with keys, whose shards are locked and whose slots this node may serve.
pub struct Call<'a, 'shard> {
    /// The command's name, followed by its arguments.
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) now_ms: u64,
    pub(crate) first_key: Key<'a>,
    /// The locked shards, sorted by shard index.
    pub(crate) shards: &'a mut [ShardGuard<'shard>],
    /// Whether the command may use any key. If not, it may use the keys that it names and the keys of its first key's
    /// slot.
    pub(crate) has_every_slot: bool,
    /// The command was admitted to this slot, which is that of its first key unless it runs inside another.
    pub(super) own_slot: u16,
    /// If this is present, it has copies of the command's keys in every other slot.
    pub(super) copies: Option<&'a mut Shard>,
    pub(crate) room: RoomRequest,
    /// The transaction or script has begun to write, so a quota should no longer stop it halfway.
    pub(crate) has_written: bool,
    /// What the command stores counts against this database.
    pub(super) written_db: u8,
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) view: &'a View,
    /// The node's parts are needed to run nested commands. The field is hidden from handlers.
    pub(super) parts: &'a Parts,
    pub(crate) client: Option<&'a Client>,
    /// Keys that the command uses without naming them are checked against this caller's rights.
    pub(crate) caller: &'a Caller,
}

/// Whether a command may stop and ask for room, to be run again once keys have been evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RoomRequest {
    Allowed,
    /// The command has asked for this many bytes.
    Made(usize),
    /// The command runs inside another, or room has been made for it already.
    NotAllowed,
}

pub(crate) type Editor<'a> = ringcache_store::Editor<'a, Sink>;

impl<'a, 'shard> Call<'a, 'shard> {
    #[inline]
    pub(crate) fn new(
        command: &KeyedCommand<'a>,
        caller: &'a Caller,
        shards: &'a mut [ShardGuard<'shard>],
        parts: &'a Parts,
    ) -> Self {
        let KeyedCommand { args, now_ms, first_key, has_every_slot, view, client, .. } = *command;
        let room = if command.is_retry { RoomRequest::NotAllowed } else { RoomRequest::Allowed };
        Self {
            args,
            now_ms,
            first_key,
            shards,
            has_every_slot,
            own_slot: first_key.slot,
            copies: None,
            room,
            has_written: false,
            written_db: command.spec.written_database(args, first_key.db),
            keyspace: &parts.keyspace,
            view,
            parts,
            client,
            caller,
        }
    }

    /// Returns the command's name in lower case, for an error message.
    pub(crate) fn name(&self) -> String {
        String::from_utf8_lossy(self.args[0]).to_lowercase()
    }

    pub(crate) fn limits(&self) -> Limits {
        self.view.map.settings.limits
    }

    pub(crate) fn reply_limit(&self) -> ReplyLimit {
        self.parts.clients.reply_limit()
    }

    pub(crate) fn table(&self) -> &'static Table {
        self.parts.table
    }

    pub(crate) fn scripts(&self) -> &'a Scripts {
        &self.parts.scripts
    }

    /// Returns the command's first key and its shard.
    #[inline]
    pub(crate) fn key(&mut self) -> (&mut Shard, Key<'a>) {
        let key = self.first_key;
        (self.shard_of(key.slot), key)
    }

    /// Returns the key at `args[index]` and its shard.
    #[inline]
    pub(crate) fn key_at(&mut self, index: usize) -> (&mut Shard, Key<'a>) {
        let key = self.locate(self.args[index]);
        (self.shard_of(key.slot), key)
    }

    /// Looks up the key at `args[index]`, and fails if it holds another kind of value.
    #[inline]
    pub(crate) fn get(&mut self, index: usize, kind: Kind, access: Access) -> Result<Option<Entry<'_>>> {
        let entry = self.get_any(index, access);
        if entry.is_some_and(|entry| entry.kind != kind) { Err(Error::WRONG_TYPE) } else { Ok(entry) }
    }

    #[inline]
    pub(crate) fn get_any(&mut self, index: usize, access: Access) -> Option<Entry<'_>> {
        let now_ms = self.now_ms;
        let (shard, key) = self.key_at(index);
        shard.get(&key, now_ms, access)
    }

    #[inline]
    pub(crate) fn read(&mut self, index: usize, kind: Kind) -> Result<Option<Entry<'_>>> {
        self.get(index, kind, Access::Read)
    }

    /// Reads a collection. A missing key is an empty one.
    #[inline]
    pub(crate) fn collection(&mut self, index: usize, kind: Kind) -> Result<Collection<'_>> {
        Ok(self.read(index, kind)?.map_or(Collection::empty(kind), |entry| entry.collection()))
    }

    /// Reads the first key's collection, and records a use of the named elements. Only those may be looked at, because
    /// others may have expired.
    #[inline]
    pub(crate) fn collection_for(&mut self, kind: Kind, names: &[&[u8]]) -> Result<Collection<'_>> {
        self.use_elements(kind, names.iter().map(|name| ElementId::named(name)));
        let now_ms = self.now_ms;
        let (shard, key) = self.key();
        match shard.get_elements(&key, now_ms, names) {
            Some(entry) if entry.kind != kind => Err(Error::WRONG_TYPE),
            entry => Ok(entry.map_or(Collection::empty(kind), |entry| entry.collection())),
        }
    }

    #[inline]
    pub(crate) fn use_elements<'e>(&mut self, kind: Kind, ids: impl Iterator<Item = ElementId<'e>> + Clone) {
        let (shard, key) = self.key();
        if shard.tracks_element_uses() {
            shard.use_elements(key, kind, ids);
        }
    }

    #[inline]
    pub(crate) fn edit(&mut self, index: usize, kind: Kind) -> Result<Editor<'_>> {
        let now_ms = self.now_ms;
        let (shard, key) = self.key_at(index);
        check_collection_key(&key)?;
        shard.edit(key, kind, now_ms).ok_or(Error::WRONG_TYPE)
    }

    /// Returns the entry of a key that this command has already looked up. It takes `&self`, so a handler can hold
    /// several entries at once.
    pub(crate) fn peek(&self, index: usize) -> Option<Entry<'_>> {
        let key = self.locate(self.args[index]);
        let shard: &Shard = match &self.copies {
            Some(copies) if key.slot != self.own_slot => copies,
            _ => &self.shards[self.keyspace.position_among(self.shards, key.slot)],
        };
        shard.peek(&key).filter(|entry| !entry.is_expired(self.now_ms))
    }

    /// Returns a key that need not be among the command's declared keys, and its shard. Fails with `refusal` if the
    /// command may not use that key.
    pub(crate) fn accessible_key<'k>(
        &mut self,
        db: u8,
        bytes: &'k [u8],
        refusal: Error,
    ) -> Result<(&mut Shard, Key<'k>)> {
        let key = self.view.key(db, bytes);
        if key.slot == self.own_slot
            || self.copies.is_some()
            || self.has_every_slot && self.shard_of(key.slot).leads(key.slot)
        {
            return Ok((self.shard_of(key.slot), key));
        }
        self.parts.counters.count_cross_slot_error(self.first_key.db);
        Err(refusal)
    }

    /// Asks for room to store more than the arguments account for. Call it before making any change or writing any
    /// reply, since a command that is refused here may be run again.
    pub(crate) fn reserve(&mut self, bytes: usize) -> Result {
        self.check_pin(&{ self.first_key }, bytes)?;
        self.make_room(bytes)
    }

    /// Does what [`Self::reserve`] does, but skips the pin quota, which the caller has checked if it applies.
    pub(crate) fn make_room(&mut self, bytes: usize) -> Result {
        let budget = &self.keyspace.budget;
        if bytes > budget.max_write_bytes() {
            return Err(Error::too_large(bytes, budget.max_memory()));
        }
        self.check_no_evict_quota(self.written_db, bytes)?;
        let excess = budget.excess(bytes);
        let slot = self.own_slot;
        let has_room = match self.room {
            _ if !self.keyspace.can_evict(self.view.map.settings.eviction) => {
                excess == 0 && !self.shard_of(slot).sink.copies.has_full_follower(slot)
            }
            RoomRequest::Allowed | RoomRequest::Made(_) if excess > 0 => {
                self.room = RoomRequest::Made(bytes.max(1));
                false
            }
            // Nothing may be evicted halfway through a transaction or a script, so a command that cannot ask for room
            // may overdraw the budget by a bounded amount. Eviction catches up afterwards.
            _ => excess <= budget.max_overdraft_bytes(),
        };
        if has_room { Ok(()) } else { Err(Error::FULL) }
    }

    /// Sets the event name that keyspace notifications use for the changes that follow. An empty name silences them.
    pub(crate) fn name_changes(&mut self, event: &'static str) {
        self.shards.iter_mut().for_each(|shard| shard.sink.observers.name_changes(event));
    }

    #[inline]
    fn locate<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        if std::ptr::eq(bytes, self.first_key.bytes) {
            return Key { bytes, ..self.first_key };
        }
        self.view.key(self.first_key.db, bytes)
    }

    #[inline]
    pub(crate) fn shard_of(&mut self, slot: u16) -> &mut Shard {
        match &mut self.copies {
            Some(copies) if slot != self.own_slot => copies,
            _ => &mut self.shards[self.keyspace.position_among(self.shards, slot)],
        }
    }
}

/// Refuses a key that is too long for a collection. The key is looked up again for each element that changes, so its
/// length multiplies a command's cost.
#[inline]
pub(crate) fn check_collection_key(key: &Key<'_>) -> Result {
    let too_long = Error::fixed("ERR the key of a collection is over the limit of 8 KiB");
    if key.bytes.len() <= 8 << 10 { Ok(()) } else { Err(too_long) }
}

/// Returns the most bytes that a command with these arguments may store without calling `Call::reserve`.
#[inline]
pub fn stored_bytes(args: &[&[u8]]) -> usize {
    const ENTRY_OVERHEAD_BYTES: usize = 16;
    args.iter().map(|arg| arg.len() + ENTRY_OVERHEAD_BYTES).sum()
}
