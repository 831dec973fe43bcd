//! Commands that wait for a [`Cue`], such as `BLPOP` and `LOCK.WAIT`.
//!
//! The node that received the command runs it without waiting. If there was nothing to take, it waits until the primary
//! of one of its keys says that there is, and runs it again. Only that waiting is long, and it changes nothing, so it
//! can be dropped when the client leaves, and begun again elsewhere when a slot moves or fails over.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::future::select_all;
use ringcache_base::{Error, clock};
use ringcache_cluster::{Incarnation, View};
use ringcache_proto::slot_of;
use ringcache_proto::v1::cache_client::CacheClient;
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_proto::v1::{Ack, Command, ErrorCode, Null, Routing, Value};
use ringcache_store::Access;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Options, RECHECK, run_each};
use crate::command::{AWAIT, Block, Flags, Spec, number, timeout_ms};
use crate::node::Node;
use crate::observe::{Cue, KeyId, Turn};

const MAX_KEYS: usize = 1024;
/// A waiter looks for itself this often. If it sees its cue twice, the one that was woken for it must have gone.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// What a blocked client waits for.
pub(crate) struct Want<'a> {
    pub(crate) db: u8,
    pub(crate) key: &'a Bytes,
    pub(crate) cue: Cue,
    /// When the client began to wait, in Unix microseconds. The earliest is served first.
    pub(crate) since_us: u64,
}

/// Runs a command that [blocks](Spec::blocks_for). Dropping the future gives up.
pub(crate) async fn block(node: &Arc<Node>, spec: &Spec, options: Options, mut command: Command) -> Value {
    if spec.flags.has(Flags::SYNC) {
        command.set_ack(Ack::Sync);
    }
    let (args, cue) = (&command.args, spec.blocks_for.unwrap_or(Cue::Vacancy));
    // The last key of a command that also stores is where it stores.
    let sources = spec.keys.indexes(args).take(if spec.flags.has(Flags::GROWS) { 1 } else { MAX_KEYS + 1 });
    let (start, since_us) =
        (Instant::now(), SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64);
    let wants: Vec<Want<'_>> = sources.map(|index| Want { db: options.db, key: &args[index], cue, since_us }).collect();
    if wants.len() > MAX_KEYS {
        return Error::rejected(format!("ERR a command can wait for at most {MAX_KEYS} keys")).into();
    }
    let mut counted = None;
    loop {
        for attempt in attempts(node, spec, options, args) {
            let mut block = Block::new(Bytes::copy_from_slice(spec.keys.first_of(&attempt)), &[]);
            block.push(spec, options.db, &attempt);
            let value = run_each(node, vec![Command { args: block.into_args(), ..command.clone() }]).await.remove(0);
            match if value.as_error().is_some() { value } else { value.into_items().pop().unwrap_or_default() } {
                Value { kind: Some(ValueKind::Null(_) | ValueKind::NullArray(_)) } => {}
                answer => return answer,
            }
        }
        // The attempts have checked the arguments, so there is a timeout, and at least one key.
        let limit_ms = timeout_ms(&args[spec.timeout_index(args.len())]).ok().flatten();
        let deadline = start + Duration::from_millis(limit_ms.unwrap_or(0));
        counted.get_or_insert_with(|| node.counters.count_blocked());
        tokio::select! {
            biased;
            () = node.closing.cancelled() => {
                return Error::new(ErrorCode::Unavailable, "UNBLOCKED this node is stopping".into()).into();
            }
            () = sleep_until(deadline), if limit_ms.is_some() => return ValueKind::NullArray(Null::default()).into(),
            _ = select_all(wants.iter().map(|want| Box::pin(await_anywhere(node, want, options.routing)))) => {}
        }
    }
}

/// The command, or, if it may be split and its keys are in several slots, the same for each key in turn.
fn attempts(node: &Node, spec: &Spec, options: Options, args: &[Bytes]) -> impl Iterator<Item = Vec<Bytes>> {
    let keys: Vec<usize> = spec.keys.indexes(args).collect();
    let spans = keys.iter().any(|&key| slot_of(&args[key]) != slot_of(&args[keys[0]]));
    let is_alone = node.view().is_some_and(|view| view.is_alone);
    let splits = spans && !is_alone && options.routing == Routing::Forward && !spec.flags.has(Flags::GROWS);
    (0..if splits { keys.len() } else { 1 }).map(move |turn| {
        if !splits {
            return args.to_vec();
        }
        let mut attempt = [&args[..keys[0]], &args[keys[turn]..=keys[turn]], &args[keys[0] + keys.len()..]].concat();
        if spec.keys.first == 0 {
            attempt[keys[0] - 1] = number(1);
        }
        attempt
    })
}

/// Returns when the command is worth running again, wherever the key's slot goes meanwhile.
async fn await_anywhere(node: &Node, want: &Want<'_>, routing: Routing) {
    let slot = slot_of(want.key);
    loop {
        let view = node.await_view(|_| true).await;
        let is_ready = match view.other_primary(slot) {
            None => await_here(node, want).await,
            Some(_) if routing != Routing::Forward => true,
            primary @ Some(peer) => tokio::select! {
                answer = await_at(node, &view, peer, want) => answer == Some(1),
                _ = node.await_view(|view| view.other_primary(slot) != primary) => continue,
            },
        };
        if is_ready {
            return;
        }
        sleep(RECHECK).await;
    }
}

/// A call of its own, rather than the shared stream, so that dropping it ends the wait there at once.
async fn await_at(node: &Node, view: &View, peer: Incarnation, want: &Want<'_>) -> Option<i64> {
    let args = vec![AWAIT.into(), want.key.clone(), number(want.cue.number()), number(want.since_us)];
    let command = Command { args, database: want.db.into(), ..Default::default() };
    let mut client = CacheClient::new(node.forwarder.channel_to(peer, &view.map).await?);
    client.execute(command).await.inspect_err(|_| node.forwarder.forget_channel(peer)).ok()?.get_ref().as_integer()
}

/// Waits for the cue. Returns false if this node does not lead its slot, or stops leading it.
pub(crate) async fn await_here(node: &Node, want: &Want<'_>) -> bool {
    let (mut views, Some(view)) = (node.view_changes.subscribe(), node.view()) else { return false };
    let key = view.hasher.key(slot_of(want.key), want.db, want.key);
    let place = Place { node, key: (&key).into(), turn: (want.since_us, rand::random()) };
    let mut takes_from = Some(Instant::now());
    loop {
        let (woken, patience) = {
            let (mut shard, now_ms) = (node.replicator.keyspace.lock_slot(key.slot), clock::unix_ms());
            if !shard.leads(key.slot) || node.closing.is_cancelled() {
                return false;
            }
            // First, since the look may be what finds that a lock has expired.
            let woken = shard.sink.observers.waiters.add(place.key, place.turn, want.cue);
            let kind = shard.get(&key, now_ms, Access::Update).map(|entry| entry.kind);
            let leased_until_ms =
                shard.sink.observers.leases.held_until_ms(place.key, shard.sink.epoch(key.slot), now_ms);
            let (is_given, patience) = match (want.cue, leased_until_ms) {
                (Cue::Elements(wanted), _) => (kind == Some(wanted), LOOK_INTERVAL),
                (Cue::Vacancy, _) => (kind != Some(ringcache_store::Kind::Lock), LOOK_INTERVAL),
                (Cue::Fill, Some(until_ms)) => (false, Duration::from_millis(until_ms - now_ms)),
                (Cue::Fill, None) => return true,
            };
            takes_from = is_given.then(|| takes_from.unwrap_or_else(|| Instant::now() + LOOK_INTERVAL));
            if takes_from.is_some_and(|time| time <= Instant::now()) {
                return true;
            }
            (woken, patience.min(LOOK_INTERVAL))
        };
        tokio::select! {
            biased;
            Ok(()) = woken => return true,
            _ = timeout(patience, views.changed()) => {}
        }
    }
}

/// A place among a key's waiters, which is given up when this is dropped.
struct Place<'a> {
    node: &'a Node,
    key: KeyId,
    turn: Turn,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.node.replicator.keyspace.lock_slot(self.key.slot).sink.observers.waiters.remove(self.key, self.turn);
    }
}
