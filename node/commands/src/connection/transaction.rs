//! `MULTI` and `WATCH`: what a connection gathers before `EXEC`, which [`exec`] then runs.

use bytes::Bytes;
use ringcache_base::limits::{Limits, MAX_ARGS};
use ringcache_base::{Error, Reply, Result};
use ringcache_cluster::Views;
use ringcache_engine::Keyspace;
use ringcache_proto::slot_of;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Routing, Value};
use ringcache_telemetry::Counters;

use super::{block, exec};
use crate::args::database;
use crate::handler::rows::*;
use crate::handler::{
    Context, Flags, Handler, QueuedCommand, Request, Scripts, Session, Spec, Table, Transaction, WatchedKey,
};

const MAX_WATCHED_KEYS: usize = 4096;
/// What a queued or watched word costs beyond its bytes.
const WORD_OVERHEAD_BYTES: usize = 64;
const CONTROL: Flags = SESSION.union(Flags::UNQUEUED);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Transactions", rows: &[
    local("multi", 1, CONTROL, multi, ""),
    waiting("exec", 1, CONTROL, awaited!(exec; table, keyspace, views, scripts, counters), ""),
    local("discard", 1, CONTROL, discard, ""),
    waiting("watch", -2, CONTROL, awaited!(watch; views), "key...").with_keys(KEYS),
    local("unwatch", 1, SESSION, unwatch, ""),
] };

impl Transaction {
    /// Counts a command's words, and the words that will frame it in a block, against the transaction's limits.
    fn charge(&mut self, words: &[impl AsRef<[u8]>], limits: Limits) -> Result {
        let count = words.len() + 3;
        let bytes = words.iter().map(|word| word.as_ref().len()).sum::<usize>() + count * WORD_OVERHEAD_BYTES;
        if self.bytes + bytes > limits.request_bytes {
            return Err(Error::transaction_too_large(limits));
        } else if self.words + count > MAX_ARGS - 3 {
            return Err(Error::rejected(format!("ERR the transaction is over the limit of {MAX_ARGS} words")));
        }
        self.bytes += bytes;
        self.words += count;
        Ok(())
    }
}

impl Session {
    /// Whether commands are being queued.
    #[inline]
    pub fn is_in_multi(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.db.is_some())
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// Queues a command that came after `MULTI`. If the command is refused, `EXEC` will be refused too.
    pub fn queue(&mut self, views: &Views, spec: Result<&'static Spec>, args: &[&[u8]]) -> Result {
        let routing = self.routing;
        let transaction = self.transaction.get_or_insert_default();
        let queued = spec.and_then(|spec| {
            spec.authorize(&self.caller, args)?;
            if spec.flags.intersects(Flags::NO_TRANSACTION.union(INTERNAL)) {
                return Err(Error::fixed("ERR Command not allowed inside a transaction"));
            }
            let db = transaction.db.unwrap_or(0);
            check_slots(views, routing, db, spec, args)?;
            transaction.charge(args, views.limits())?;
            let owned = args.iter().map(|arg| Bytes::copy_from_slice(arg));
            transaction.steps.push(QueuedCommand { spec, db, args: owned.collect() });
            transaction.db = Some(if spec.flags.contains(Flags::SELECTS_DATABASE) {
                database(args[1]).ok().filter(|&db| views.layout().check_level(db).is_ok()).unwrap_or(db)
            } else {
                db
            });
            Ok(())
        });
        transaction.is_aborted |= queued.is_err();
        queued
    }
}

/// Redirects a command whose keys are on another node. Cluster clients expect that when they queue it, not at `EXEC`.
/// A transaction in a whole database is forwarded instead.
fn check_slots(views: &Views, routing: Routing, db: u8, spec: &Spec, args: &[&[u8]]) -> Result {
    let (Some(view), Routing::Direct, Handler::Keyed(..)) = (views.get(), routing, &spec.handler) else {
        return Ok(());
    };
    if view.layout.home_of(db).is_some() {
        return Ok(());
    }
    view.check_redirect(spec.keys.indexes(args).map(|index| slot_of(args[index])))
}

fn multi(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if context.session.is_in_multi() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    context.session.transaction.get_or_insert_default().db = Some(context.session.db);
    reply.ok();
    Ok(())
}

fn discard(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if !context.session.is_in_multi() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    unwatch(context, reply)
}

fn unwatch(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    context.session.transaction = None;
    reply.ok();
    Ok(())
}

async fn watch(Request { args, session, router }: Request<'_>, views: &Views) -> Result<Value> {
    if session.is_in_multi() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let db = session.db;
    let keys = &args[1..];
    let is_spread = views.layout().home_of(db).is_none();
    if session.routing == Routing::Direct && is_spread && keys.iter().any(|key| slot_of(key) != slot_of(&keys[0])) {
        return Err(Error::CROSS_SLOT);
    }
    let transaction = session.transaction.get_or_insert_default();
    let room = match transaction.guards.len() + keys.len() {
        ..=MAX_WATCHED_KEYS => keys.iter().try_for_each(|key| transaction.charge(&[key], views.limits())),
        _ => Err(Error::rejected(format!("ERR a connection can watch at most {MAX_WATCHED_KEYS} keys"))),
    };
    // A client may ignore this error and believe that it is watching the keys, so its `EXEC` must fail.
    room.inspect_err(|_| transaction.is_aborted = true)?;
    let commands = keys.iter().map(|key| session.command(vec![block::WATCH.into(), key.clone()])).collect();
    let stamps = router.run_each(commands).await;
    if let Some(failure) = stamps.iter().find(|stamp| stamp.as_integer().is_none()) {
        return Ok(failure.clone());
    }
    let guards = keys.iter().cloned().zip(stamps.iter().filter_map(Value::as_integer));
    session.transaction.get_or_insert_default().guards.extend(guards.map(|(key, stamp)| WatchedKey { db, key, stamp }));
    Ok(Kind::Status("OK".into()).into())
}

async fn exec(
    Request { session, router, .. }: Request<'_>,
    table: &Table,
    keyspace: &Keyspace,
    views: &Views,
    scripts: &Scripts,
    counters: &Counters,
) -> Result<Value> {
    match session.transaction.take_if(|transaction| transaction.db.is_some()) {
        None => Err(Error::fixed("ERR EXEC without MULTI")),
        Some(transaction) if transaction.is_aborted => {
            Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."))
        }
        Some(transaction) => {
            session.track_steps(keyspace, views, router, &transaction.steps).await;
            exec::run(*transaction, session, router, table, views, scripts, counters).await
        }
    }
}
