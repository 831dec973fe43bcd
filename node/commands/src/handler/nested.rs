//! Running one command inside another, on the shards that the outer one holds.

use ringcache_base::{Error, Front, Reply, Result};
use ringcache_engine::Shard;
use ringcache_proto::v1::{ErrorCode, Routing};
use ringcache_proto::{SLOT_COUNT, size};
use ringcache_store::Key;

use super::{Call, Context, Flags, Handler, RoomRequest, Sender, Session, Spec, Sweep, Visitor};
use crate::args::database;

/// The most bytes of changes that a transaction or script may make. Followers get those changes together, so all of
/// them wait in memory until it ends.
const MAX_CHANGE_BYTES: usize = 512 << 20;

const FOREIGN_KEY: Error = Error::fixed(
    "ERR Script attempted to access keys that do not hash to the same slot. Use a whole database, which keeps all its \
     keys together: any from 16 to 255, as in redis://HOST:6379/20. Or pass the keys as KEYS, and give them one {tag}",
);
const NOT_FROM_SCRIPT: Error = Error::fixed("ERR This Redis command is not allowed from script");
const WHOLE_KEYSPACE: Error = Error::fixed(
    "ERR a script can use a command on the whole keyspace only in a cluster of one node, or on the whole database that it \
     was started in: any from 16 to 255, as in redis://HOST:6379/20",
);

impl Call<'_, '_> {
    /// Runs a command for a script.
    pub(crate) fn run_nested(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result {
        let spec = self.table().resolve(args).map_err(|error| match error.message.starts_with("ERR wrong number") {
            true => Error::fixed("ERR Wrong number of args calling Redis command from script"),
            false => Error::fixed("ERR Unknown Redis command called from script"),
        })?;
        ringcache_base::limits::check_sizes(args, self.limits())?;
        if spec.flags.contains(Flags::SELECTS_DATABASE) {
            let db = database(args[1])?;
            self.view.layout.check_level(db)?;
            self.first_key.db = db;
            reply.ok();
            return Ok(());
        }
        if spec
            .flags
            .intersects(Flags::SESSION.union(Flags::INTERNAL).union(Flags::NO_SCRIPT).union(Flags::RUNS_COMMANDS))
        {
            return Err(NOT_FROM_SCRIPT);
        }
        if !may_write && spec.flags.intersects(Flags::WRITE | Flags::PUBLISHES) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        self.run_inner(Sender::Script, spec, args, reply)
    }

    /// Runs one command of a script or transaction. A command that would block answers as if it had timed out.
    pub(crate) fn run_inner(
        &mut self,
        sender: Sender<'_>,
        spec: &Spec,
        args: &[&[u8]],
        reply: &mut dyn Reply,
    ) -> Result {
        spec.authorize(self.caller, args)?;
        spec.check_level(&self.view.map.settings)?;
        spec.check_keys(args, self.limits())?;
        let writes = spec.flags.intersects(Flags::WRITE);
        if writes {
            self.view.layout.check_writable(self.first_key.db)?;
        }
        let slot = self.first_key.slot;
        let limit = self.keyspace.budget.max_write_bytes().min(MAX_CHANGE_BYTES);
        if writes && self.shard_of(slot).sink.copies.queued_bytes(slot) > limit {
            let message =
                format!("OOM a transaction or script has made over {} of changes", size::format(limit as u64));
            return Err(Error::new(ErrorCode::OutOfMemory, message));
        }
        self.parts.show_to_monitors(self.first_key.db, sender, spec, args);
        self.shards[0].count_command();
        self.shards.iter_mut().for_each(|shard| shard.begin_command(spec.event, self.now_ms));
        let result = match spec.handler {
            Handler::Keyed(handler, _) => {
                let mut inner = self.inner(spec, args)?;
                if spec.flags.intersects(Flags::GROWS) {
                    let bytes = super::stored_bytes(args);
                    inner.check_quotas(spec, || bytes)?;
                    inner.make_room(bytes)?;
                }
                handler(&mut inner, reply)
            }
            Handler::Sweep(handler, _) => self.sweep(spec, args, |sweep| handler(sweep, reply)),
            Handler::Local(handler) => {
                let session = &mut Session::new(Front::Plain, Routing::Forward, self.caller.clone());
                handler.call(&mut Context { args, session }, self.parts, reply)
            }
            Handler::Waiting(_) => match spec.with_every_shard {
                Some(handler) => self.sweep(spec, args, |sweep| handler(sweep, reply)),
                None => Err(NOT_FROM_SCRIPT),
            },
        };
        self.has_written |= writes && result.is_ok();
        self.shards.iter_mut().for_each(|shard| shard.publish());
        result
    }

    /// Runs a command in the database `db`. Those of its keys that are in other slots are read from `copies`.
    pub(crate) fn run_with_copies(
        &mut self,
        copies: &mut Shard,
        db: u8,
        spec: &Spec,
        args: &[&[u8]],
        reply: &mut dyn Reply,
    ) -> Result {
        let sender = Sender::Client(self.client);
        let first_key = Key { db, ..self.first_key };
        Call { copies: Some(copies), ..self.reborrow(args, first_key) }.run_inner(sender, spec, args, reply)
    }

    fn sweep(&mut self, spec: &Spec, args: &[&[u8]], run: impl FnOnce(&mut Sweep<'_>) -> Result) -> Result {
        let Key { slot, db, .. } = self.first_key;
        let slots =
            if spec.flags.contains(Flags::ALL_DATABASES) { 0..SLOT_COUNT } else { self.view.layout.slots_of(db) };
        if !self.has_every_slot && slots != (slot..slot + 1) {
            self.parts.counters.count_cross_slot_error(db);
            return Err(WHOLE_KEYSPACE);
        }
        let now_ms = self.now_ms;
        let map = &*self.view.map;
        let caller = self.caller;
        let enter = &mut |slot: u16, visit: &mut Visitor<'_>| match self.shard_of(slot) {
            shard if shard.leads(slot) => visit(shard),
            _ => std::ops::ControlFlow::Continue(()),
        };
        run(&mut Sweep { args, now_ms, db, slots, map, caller, enter })
    }
}

impl<'shard> Call<'_, 'shard> {
    fn inner<'i>(&'i mut self, spec: &Spec, args: &'i [&'i [u8]]) -> Result<Call<'i, 'shard>> {
        let mut first_key = None;
        for (db, index) in spec.keys_in(args, self.first_key.db) {
            first_key = first_key.or(Some(self.accessible_key(db, args[index], FOREIGN_KEY)?.1));
        }
        let first_key = first_key.unwrap_or(self.first_key);
        Ok(Call { written_db: spec.written_database(args, first_key.db), ..self.reborrow(args, first_key) })
    }

    fn reborrow<'i>(&'i mut self, args: &'i [&'i [u8]], first_key: Key<'i>) -> Call<'i, 'shard> {
        let Self { now_ms, has_every_slot, own_slot, has_written, keyspace, view, parts, client, caller, .. } = *self;
        Call {
            args,
            now_ms,
            first_key,
            shards: &mut *self.shards,
            has_every_slot,
            own_slot,
            copies: self.copies.as_deref_mut(),
            room: RoomRequest::NotAllowed,
            has_written,
            written_db: first_key.db,
            keyspace,
            view,
            parts,
            client,
            caller,
        }
    }
}
