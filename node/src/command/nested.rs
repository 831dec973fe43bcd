//! Running one command inside another, on the shards that the outer one holds.

use ringcache_base::{Error, Front, Reply, Result};
use ringcache_proto::v1::{ErrorCode, Routing};
use ringcache_proto::{SLOT_COUNT, size};

use super::args::database;
use super::keys::scan;
use super::{Call, Context, Flags, Handler, Session, Spec, Sweep, Visitor, resolve};
use crate::telemetry::{Sender, show};

/// Followers get the changes of a transaction or script together, so all of them wait in memory until it ends.
const MAX_CHANGE_BYTES: usize = 512 << 20;

const FOREIGN_KEY: Error = Error::fixed(
    "ERR Script attempted to access keys that do not hash to the same slot (pass its keys as KEYS, and give them one \
     {tag})",
);
const NOT_FROM_SCRIPT: Error = Error::fixed("ERR This Redis command is not allowed from script");
const WHOLE_KEYSPACE: Error =
    Error::fixed("ERR a script can use a command on the whole keyspace only in a cluster of one node");

impl Call<'_, '_> {
    /// Runs a command for a script.
    pub(crate) fn run_nested(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result {
        let spec = resolve(args).map_err(|error| match error.message.starts_with("ERR wrong number") {
            true => Error::fixed("ERR Wrong number of args calling Redis command from script"),
            false => Error::fixed("ERR Unknown Redis command called from script"),
        })?;
        ringcache_base::limits::check_sizes(args, self.limits())?;
        if spec.name == "select" {
            self.first_key.db = database(args[1])?;
            reply.ok();
            return Ok(());
        }
        if spec.flags.has(Flags::SESSION.and(Flags::INTERNAL).and(Flags::NO_SCRIPT).and(Flags::NESTS)) {
            return Err(NOT_FROM_SCRIPT);
        }
        if !may_write && (spec.flags.has(Flags::WRITE) || matches!(spec.name, "publish" | "spublish")) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        self.run_inner(Sender::Script, spec, args, reply)
    }

    /// A command that would block answers as if its time were up.
    pub(super) fn run_inner(
        &mut self,
        sender: Sender<'_>,
        spec: &Spec,
        args: &[&[u8]],
        reply: &mut dyn Reply,
    ) -> Result {
        self.caller.authorize(spec, args)?;
        spec.check_keys(args, self.limits())?;
        let (slot, limit) = (self.first_key.slot, self.keyspace.budget.max_write_bytes().min(MAX_CHANGE_BYTES));
        if spec.flags.has(Flags::WRITE) && self.shard_of(slot).sink.queued_bytes(slot) > limit {
            let message =
                format!("OOM a transaction or script has made over {} of changes", size::format(limit as u64));
            return Err(Error::new(ErrorCode::OutOfMemory, message));
        }
        self.node.inspect(|node| show(node, self.first_key.db, sender, spec, args));
        self.shards[0].count_command();
        self.shards.iter_mut().for_each(|shard| shard.begin_command(spec.event, self.now_ms));
        let result = match spec.handler {
            Handler::Keyed(handler, _) => {
                let mut inner = self.inner(spec, args)?;
                if spec.flags.has(Flags::GROWS) {
                    let bytes = super::stored_bytes(args);
                    inner.check_pins(spec, || bytes)?;
                    inner.make_way(bytes)?;
                }
                handler(&mut inner, reply)
            }
            Handler::Sweep(handler, _) => self.sweep(args, |sweep| handler(sweep, reply)),
            Handler::Waiting(_) if spec.name == "scan" => self.sweep(args, |sweep| scan::scan_held(sweep, reply)),
            Handler::Local(handler) => {
                let session = &mut Session::new(Front::Plain, Routing::Forward, self.caller.clone());
                handler(&mut Context { args, node: self.node.ok_or(NOT_FROM_SCRIPT)?, session }, reply)
            }
            Handler::Waiting(_) => Err(NOT_FROM_SCRIPT),
        };
        self.shards.iter_mut().for_each(|shard| shard.publish());
        result
    }

    fn sweep(&mut self, args: &[&[u8]], run: impl FnOnce(&mut Sweep<'_>) -> Result) -> Result {
        if !self.has_every_slot {
            return Err(WHOLE_KEYSPACE);
        }
        let (now_ms, db, map, caller) = (self.now_ms, self.first_key.db, &*self.view.map, self.caller);
        let enter = &mut |slot: u16, visit: &mut Visitor<'_>| match self.shard_of(slot) {
            shard if shard.leads(slot) => visit(shard),
            _ => std::ops::ControlFlow::Continue(()),
        };
        run(&mut Sweep { args, now_ms, db, slots: 0..SLOT_COUNT, map, caller, enter })
    }
}

impl<'shard> Call<'_, 'shard> {
    fn inner<'i>(&'i mut self, spec: &Spec, args: &'i [&'i [u8]]) -> Result<Call<'i, 'shard>> {
        let mut first_key = None;
        for index in spec.keys.indexes(args) {
            first_key = first_key.or(Some(self.reach(args[index]).ok_or(FOREIGN_KEY)?.1));
        }
        let Self { now_ms, has_every_slot, keyspace, view, node, client, caller, .. } = *self;
        let (first_key, shards) = (first_key.unwrap_or(self.first_key), &mut *self.shards);
        Ok(Call {
            args,
            now_ms,
            first_key,
            shards,
            has_every_slot,
            wanted_bytes: None,
            keyspace,
            view,
            node,
            client,
            caller,
        })
    }
}
