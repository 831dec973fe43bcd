//! Calls a command's handler with what it needs. The caller has already decided that the command runs on this node.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ringcache_access::{Caller, UserId};
use ringcache_base::limits::ReplyLimit;
use ringcache_base::sabotage::Sabotage;
use ringcache_base::{Error, Reply, Result};
use ringcache_cluster::Settings;
use ringcache_engine::observe::Tracker;
use ringcache_engine::{ShardGuard, tracking};
use ringcache_net::Client;
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Value};

use crate::connection::scripts;
use crate::handler::{
    Call, Context, Flags, Handler, KeyedCommand, Parts, Request, RoomRequest, Route, Sender, Session, SlowLog, Spec,
    Table, stored_bytes,
};

/// Runs commands. The node's parts are a private field, so code that holds a dispatcher can do nothing else with them.
pub struct Dispatcher {
    parts: Parts,
}

/// The outcome of one attempt to run a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// The reply has been written, which may be an error.
    Answered,
    /// Nothing has been written. The command is to be run again once there is room for this many bytes.
    NeedsRoom(usize),
}

impl Dispatcher {
    pub fn new(parts: Parts) -> Self {
        Self { parts }
    }

    #[inline]
    pub fn table(&self) -> &'static Table {
        self.parts.table
    }

    pub fn reply_limit(&self) -> ReplyLimit {
        self.parts.clients.reply_limit()
    }

    pub fn node_name(&self) -> &str {
        &self.parts.node.name
    }

    /// Returns the caller whose rights apply to a command that was forwarded for this user.
    #[inline]
    pub fn caller(&self, user: UserId) -> Caller {
        if user == UserId::default() { Caller::Trusted } else { self.parts.access.caller(user) }
    }

    /// Runs a command on the locked shards of its keys. `shards` must be sorted by shard index.
    #[inline]
    pub fn run_keyed(
        &self,
        command: KeyedCommand<'_>,
        shards: &mut [ShardGuard<'_>],
        reply: &mut dyn Reply,
    ) -> Attempt {
        let KeyedCommand { spec, args, now_ms, client, .. } = command;
        let Handler::Keyed(handler, _) = spec.handler else { unreachable!("{} has no keys", spec.name) };

        for shard in shards.iter_mut() {
            shard.begin_command(spec.event, now_ms);
            shard.sink.observers.origin = command.origin;
        }
        let caller =
            if spec.flags.contains(Flags::USES_UNDECLARED_KEYS) { self.caller(command.user) } else { Caller::Trusted };
        let mut call = Call::new(&command, &caller, shards, &self.parts);
        if !command.is_retry {
            call.shards[0].count_command();
            call.sample_keys(spec);
            self.parts.show_to_monitors(command.first_key.db, Sender::Client(client), spec, args);
        }
        let allowed =
            if spec.flags.contains(Flags::GROWS) { call.check_quotas(spec, || stored_bytes(args)) } else { Ok(()) };
        let result = allowed.and_then(|()| handler(&mut call, reply));
        assert!(!(Sabotage::PanicInWrite.is_active() && spec.flags.contains(Flags::WRITE)), "a write was sabotaged");
        let room = call.room;
        shards.iter_mut().for_each(ShardGuard::publish);
        match (room, result) {
            (RoomRequest::Made(bytes), _) => return Attempt::NeedsRoom(bytes),
            (_, Err(error)) => reply.fail(&error),
            (_, Ok(())) => {}
        }
        Attempt::Answered
    }

    /// Runs a command whose handler is [`Handler::Local`].
    pub fn run_local(&self, spec: &Spec, args: &[&[u8]], session: &mut Session, reply: &mut dyn Reply) -> Result {
        let Handler::Local(handler) = spec.handler else { unreachable!("{} is not local", spec.name) };
        let start = self.begin_keyless(spec, args, session)?;
        let result = handler.call(&mut Context { args, session }, &self.parts, reply);
        self.end_keyless(spec, args, session, start);
        if spec.flags.contains(Flags::SESSION) {
            session.publish_info();
        }
        result
    }

    /// Runs a command whose handler is [`Handler::Waiting`]. For a [`Handler::Sweep`], asks `router` to sweep every
    /// slot.
    pub async fn run_waiting(
        &self,
        spec: &Spec,
        command: Command,
        session: &mut Session,
        router: &dyn Route,
    ) -> Result<Value> {
        let args: Vec<Bytes> = command.args.clone();
        let start = self.begin_keyless(spec, &args, session)?;
        let result = match spec.handler {
            Handler::Waiting(handler) => handler(Request { args: &args, session, router }, &self.parts).await,
            _ => Ok(router.sweep(command, std::iter::once(0..SLOT_COUNT).collect()).await),
        };
        self.end_keyless(spec, &args, session, start);
        result
    }

    /// Checks that the cluster's feature level allows the command, and shows the command to monitors. Returns the start
    /// time if the command has to be timed for the slow log.
    fn begin_keyless(&self, spec: &Spec, args: &[impl AsRef<[u8]>], session: &Session) -> Result<Option<Instant>> {
        self.parts.views.settings(|settings| spec.check_level(settings))?;
        self.parts.show_to_monitors(session.db, Sender::Client(session.client.as_deref()), spec, args);
        Ok((!spec.is_quick(args) || self.parts.views.settings(SlowLog::times_every_command)).then(Instant::now))
    }

    fn end_keyless(&self, spec: &Spec, args: &[impl AsRef<[u8]>], session: &Session, start: Option<Instant>) {
        if let Some(start) = start {
            let duration_us = start.elapsed().as_micros() as u64;
            let client = session.client.as_deref();
            self.parts.views.settings(|settings| self.note_duration(settings, duration_us, spec, args, client));
        }
    }

    /// Counts a command whose keys may not be used together, and returns its error.
    pub fn refuse_cross_slot(&self, db: u8) -> Error {
        self.parts.counters.count_cross_slot_error(db);
        Error::CROSS_SLOT
    }

    /// Tells the slow log how long a command took.
    #[inline]
    pub fn note_duration(
        &self,
        settings: &Settings,
        duration_us: u64,
        spec: &Spec,
        args: &[impl AsRef<[u8]>],
        client: Option<&Client>,
    ) {
        self.parts.slow_log.note(settings, duration_us, spec, args, client);
    }

    /// Returns false only if the command runs a script that this node does not have.
    #[inline]
    pub fn has_script(&self, spec: &Spec, args: &[&[u8]]) -> bool {
        !spec.flags.contains(Flags::RUNS_SCRIPT) || scripts::is_ready(&self.parts.scripts, spec, args)
    }

    /// Rewrites a command that runs a script so that it carries the script's text.
    pub async fn inline_script(&self, spec: &Spec, args: &mut [Bytes], router: &dyn Route) -> Result {
        scripts::inline(&self.parts.scripts, router, spec, args).await
    }

    /// Notes that the tracker's client is about to read the command's keys. The caller must not hold a shard's lock.
    pub fn track(&self, tracker: &Arc<Tracker>, db: u8, spec: &Spec, args: &[impl AsRef<[u8]>]) {
        let keys = spec.keys.indexes(args).map(|index| args[index].as_ref());
        tracking::track(&self.parts.keyspace, self.parts.views.load().as_deref(), tracker, db, keys);
    }
}
