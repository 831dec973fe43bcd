//! Runs commands that wait for a [`WakeCondition`], such as `BLPOP` and `LOCK.WAIT`.
//!
//! The node that received the command runs it without waiting. If there was nothing to take, it waits until the primary
//! of one of its keys says that there is, and runs it again. Only that waiting is long, and it changes nothing, so it
//! can be dropped when the client leaves, and begun again elsewhere when a slot moves or fails over.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::future::select_all;
use ringcache_base::Error;
use ringcache_cluster::{Incarnation, View, Views};
use ringcache_commands::{AWAIT, Block, Flags, Route, Spec, number, timeout_ms};
use ringcache_engine::observe::WakeCondition;
use ringcache_engine::{BlockedOn, Keyspace, await_wake};
use ringcache_proto::slot_of;
use ringcache_proto::v1::cache_client::CacheClient;
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_proto::v1::{Ack, Command, ErrorCode, Null, Routing, Value};
use ringcache_telemetry::Counters;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::forward::{Forwarder, RECHECK};
use crate::options::Options;

const MAX_KEYS: usize = 1024;

/// Holds what a blocked command needs while it waits.
pub(crate) struct Blocker<'a> {
    pub(crate) router: &'a dyn Route,
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) forwarder: &'a Forwarder,
    pub(crate) views: &'a Views,
    pub(crate) counters: &'a Counters,
    pub(crate) closing: &'a CancellationToken,
}

impl Blocker<'_> {
    /// Runs a command that [blocks](Spec::blocks_for). Dropping the future gives up.
    pub(crate) async fn run(&self, spec: &Spec, options: Options, mut command: Command) -> Value {
        if spec.flags.contains(Flags::SYNC) {
            command.set_ack(Ack::Sync);
        }
        let args = &command.args;
        let cue = spec.blocks_for.unwrap_or(WakeCondition::Vacancy);
        // A command that also stores, such as `BLMOVE`, waits only for its first key. Its last key is the destination.
        let sources = spec.keys.indexes(args).take(if spec.flags.contains(Flags::GROWS) { 1 } else { MAX_KEYS + 1 });
        let start = Instant::now();
        let since_us = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        let wants: Vec<BlockedOn<'_>> =
            sources.map(|index| BlockedOn { db: options.db, key: &args[index], cue, since_us }).collect();
        if wants.len() > MAX_KEYS {
            return Error::rejected(format!("ERR a command can wait for at most {MAX_KEYS} keys")).into();
        }
        let mut blocked_count_guard = None;
        loop {
            for attempt in attempts(
                self.views
                    .load()
                    .as_ref()
                    .is_some_and(|view| view.is_alone || view.layout.home_of(options.db).is_some()),
                spec,
                options,
                args,
            ) {
                let mut block = Block::new(Bytes::copy_from_slice(spec.keys.first_of(&attempt)));
                block.push(spec, options.db, &attempt);
                let value =
                    self.router.run_each(vec![Command { args: block.into_args(), ..command.clone() }]).await.remove(0);
                match if value.as_error().is_some() { value } else { value.into_items().pop().unwrap_or_default() } {
                    Value { kind: Some(ValueKind::Null(_) | ValueKind::NullArray(_)) } => {}
                    answer => return answer,
                }
            }
            // The attempts have checked the arguments, so there is a timeout, and at least one key.
            let limit_ms = timeout_ms(&args[spec.timeout_index(args.len())]).ok().flatten();
            let deadline = start + Duration::from_millis(limit_ms.unwrap_or(0));
            blocked_count_guard.get_or_insert_with(|| self.counters.count_blocked());
            tokio::select! {
                biased;
                () = self.closing.cancelled() => {
                    return Error::new(ErrorCode::Unavailable, "UNBLOCKED this node is stopping".into()).into();
                }
                () = sleep_until(deadline), if limit_ms.is_some() => return ValueKind::NullArray(Null::default()).into(),
                _ = select_all(wants.iter().map(|want| Box::pin(self.await_anywhere(want, options)))) => {}
            }
        }
    }

    /// Returns when the command is worth running again, wherever the key's slot goes meanwhile.
    async fn await_anywhere(&self, want: &BlockedOn<'_>, options: Options) {
        loop {
            let view = self.views.wait_for(|_| true).await;
            let slot = view.layout.slot_of(want.db, want.key);
            let is_ready = match view.other_primary(slot) {
                None => await_wake(self.keyspace, self.views, self.closing, want).await,
                Some(_) if !options.forwards(&view) => true,
                primary @ Some(peer) => tokio::select! {
                    saw_cue = self.await_at(&view, peer, want) => saw_cue,
                    _ = self.views.wait_for(|view| view.other_primary(slot) != primary) => continue,
                },
            };
            if is_ready {
                return;
            }
            sleep(RECHECK).await;
        }
    }

    /// Waits for the condition on another node, and returns whether that node saw it. The wait uses a gRPC call of its own
    /// rather than the shared stream, so that dropping the future ends the wait there at once.
    async fn await_at(&self, view: &View, peer: Incarnation, want: &BlockedOn<'_>) -> bool {
        let args = vec![AWAIT.into(), want.key.clone(), number(want.cue.number()), number(want.since_us)];
        let command = Command { args, database: want.db.into(), ..Default::default() };
        let Some(channel) = self.forwarder.channel_to(peer, &view.map).await else { return false };
        let Ok(response) = CacheClient::new(channel).execute(command).await else {
            self.forwarder.forget_channel(peer);
            return false;
        };
        response.get_ref().as_integer() == Some(1)
    }
}

/// Returns the commands to try in turn. That is the command itself, or one command for each key if it may be split and
/// its keys are in several slots.
fn attempts(is_alone: bool, spec: &Spec, options: Options, args: &[Bytes]) -> impl Iterator<Item = Vec<Bytes>> {
    let keys: Vec<usize> = spec.keys.indexes(args).collect();
    let spans = keys.iter().any(|&key| slot_of(&args[key]) != slot_of(&args[keys[0]]));
    let splits = spans && !is_alone && options.routing == Routing::Forward && !spec.flags.contains(Flags::GROWS);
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
