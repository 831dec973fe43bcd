//! Holds a blocked command on the primary of its keys until a write answers it, and loses no element on the way back.
//!
//! An element may be handed over just as the primary fails, or just as the client leaves. So a command that is held on another
//! node has a [`Lane`], by which its outcome can be asked for, and an element that no client got is put back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use ringcache_base::clock::SystemClock;
use ringcache_base::{Error, is_null};
use ringcache_cluster::{Incarnation, View};
use ringcache_commands::{CANCEL, Flags};
use ringcache_engine::RequestId;
use ringcache_engine::observe::{Queue, WakeCondition};
use ringcache_proto::v1::{Command, ErrorCode, Routing, Value};
use ringcache_telemetry::WaitPlace;
use tokio::time::sleep;

use super::undo::Undo;
use super::{Blocker, Waiter, is_unavailable, timed_out};
use crate::batch::Batch;
use crate::blocked::Blocked;
use crate::confirm::confirm;
use crate::executor::Executor;
use crate::forward::RECHECK;
use crate::lanes::Lane;
use crate::options::Options;

/// A held command serves its queues this often by itself, in case a waiter that was woken ahead of it has gone.
const SERVE_INTERVAL: Duration = Duration::from_millis(500);

/// Holds the words of a command that is to wait on one primary.
pub(super) struct Held {
    pub(super) args: Vec<Bytes>,
    /// The client waits for several keys, with one command for each, and this is not the first. Only the first counts in
    /// `blocked_clients`.
    pub(super) is_further: bool,
}

impl Blocker<'_> {
    /// Holds the command wherever its keys are led. Returns `None` if the wait has ended and the command has not run.
    pub(super) async fn hold(&self, waiter: &Waiter, view: &View, held: Held) -> Option<Value> {
        let slot = view.layout.slot_of(waiter.options.db, waiter.spec.keys.first_of(&held.args));
        match view.other_primary(slot) {
            None => self.hold_here(waiter, view, held, WaitPlace::Here).await,
            Some(peer) if waiter.options.forwards(view) => self.hold_at(waiter, view, peer, held).await,
            Some(peer) => Some(view.moved(slot, peer).into()),
        }
    }

    /// Holds a command that another node has forwarded. That node decides what to do if it cannot be held here.
    pub(super) async fn hold_for_peer(&self, waiter: &Waiter, held: Held) -> Value {
        let answer = match self.views.get() {
            Some(view) => self.hold_here(waiter, &view, held, WaitPlace::ForPeer).await,
            None => None,
        };
        answer.unwrap_or_else(|| match waiter.is_due() {
            true => timed_out(),
            false => {
                Error::new(ErrorCode::Unavailable, "CLUSTERDOWN the command can no longer wait on this node".into())
                    .into()
            }
        })
    }

    async fn hold_here(&self, waiter: &Waiter, view: &View, held: Held, place: WaitPlace) -> Option<Value> {
        let Held { args, is_further } = held;
        let Waiter { spec, options, blocking, .. } = *waiter;
        let queue =
            |key: &Bytes| Queue { id: (&view.key(options.db, key)).into(), key: key.clone(), cue: blocking.cue };
        let queues: Vec<Queue> = waiter.sources(&args).map(queue).collect();
        let blocked = Arc::new(Blocked::new(spec, args, options, queues, (waiter.since_us, rand::random())));
        let _queued = Queued::new(self.executor, &blocked);
        // The node that has forwarded a command is the one that knows whether its client got the answer.
        let mut undo = options.request.is_none().then(|| {
            let blocked = blocked.clone();
            Undo::new(
                &self.router,
                waiter,
                blocked.args.clone(),
                Box::pin(async move {
                    blocked.finish().await;
                    blocked.take_answer()
                }),
            )
        });
        if self.with_batch(|batch| batch.attempt(&blocked)) == Some(true) {
            if !is_further {
                blocked.count(self.counters.count_blocked(place));
            }
            self.await_answer(waiter, view, &blocked).await;
        }
        let tickets = blocked.finish().await.into_iter().map(|ticket| ((), ticket)).collect();
        let is_confirmed = confirm(&self.executor.replicator, view.map.settings.hold_ms(), tickets).await.is_empty();
        undo.iter_mut().for_each(Undo::disarm);
        blocked.take_answer().map(|answer| if is_confirmed { answer } else { Error::UNCONFIRMED.into() })
    }

    /// Returns once the command has been answered, has timed out, or can no longer wait here.
    async fn await_answer(&self, waiter: &Waiter, view: &View, blocked: &Blocked) {
        let slot = blocked.queues.first().map_or(0, |queue| queue.id.slot);
        let mut moved = std::pin::pin!(self.await_move(view, slot, waiter.options.request.map(RequestId::sender)));
        while !blocked.is_over() {
            let interval = match waiter.wait.retry_ms {
                _ if blocked.is_held() => RECHECK,
                Some(ms) => Duration::from_millis(ms),
                None => SERVE_INTERVAL,
            };
            tokio::select! {
                biased;
                () = blocked.changed.notified() => continue,
                () = self.closing.cancelled() => return,
                () = waiter.due() => return,
                () = &mut moved => return,
                () = sleep(interval) => {}
            }
            let is_queue_stale = blocked.is_held() || matches!(waiter.blocking.cue, WakeCondition::Elements(_));
            self.with_batch(|batch| {
                if waiter.wait.retry_ms.is_some() {
                    batch.attempt(blocked);
                }
                batch.serve_queues(&blocked.queues, is_queue_stale);
            });
        }
    }

    async fn hold_at(&self, waiter: &Waiter, view: &View, peer: Incarnation, held: Held) -> Option<Value> {
        let Held { args, is_further } = held;
        let _count = (!is_further).then(|| self.counters.count_blocked(WaitPlace::AtPeer));
        let takes = waiter.spec.flags.contains(Flags::WRITE);
        let lane: Option<Arc<Lane>> = takes.then(|| self.forwarder.lanes.take(view)).flatten().map(Arc::new);
        let options = Options { request: lane.as_ref().map(|lane| lane.id), ..waiter.options };
        let key = Bytes::copy_from_slice(waiter.spec.keys.first_of(&args));
        let slot = view.layout.slot_of(options.db, &key);
        let cancel = Command { routing: Routing::Forward.into(), ..options.for_primary(vec![CANCEL.into(), key]) };
        let mut undo = lane.clone().map(|lane| {
            let (router, cancel) = (self.router.clone(), cancel.clone());
            Undo::new(
                &self.router,
                waiter,
                args.clone(),
                Box::pin(async move {
                    let _lane = lane;
                    router.run_each(vec![cancel]).await.pop()
                }),
            )
        });
        let waited_us = (waiter.since.elapsed().as_micros() as u64).max(1);
        let overdue = async {
            waiter.due().await;
            sleep(Duration::from_millis(view.map.settings.hold_ms())).await;
        };
        let answer = tokio::select! {
            biased;
            answer = self.forwarder.send_blocking(peer, &view.map, Command { waited_us, is_further_wait: is_further, ..options.for_primary(args) }) => answer.ok(),
            () = self.closing.cancelled() => None,
            () = self.await_move(view, slot, None) => None,
            () = overdue => None,
        };
        let answer = match answer.as_ref().map(|answer| answer.as_error().map(|error| error.code())) {
            Some(Some(ErrorCode::Moved | ErrorCode::Unavailable)) => None,
            None | Some(Some(ErrorCode::OutcomeUnknown)) if lane.is_some() => self.cancel(waiter, cancel).await,
            None if takes => Some(Error::unknown_outcome("the connection to its primary was lost").into()),
            _ => answer,
        };
        undo.iter_mut().for_each(Undo::disarm);
        answer
    }

    /// Ends a command whose primary has been lost. Returns its answer if it had one, and `None` if it has not run.
    async fn cancel(&self, waiter: &Waiter, cancel: Command) -> Option<Value> {
        loop {
            let answer = self.router.run_each(vec![cancel.clone()]).await.remove(0);
            if !is_unavailable(&answer) {
                return Some(answer).filter(|answer| !is_null(answer));
            } else if waiter.is_due() || self.closing.is_cancelled() {
                return Some(Error::unknown_outcome("its slot is not served at the moment").into());
            }
        }
    }

    /// Returns once the command would be routed otherwise than under this view, or once the node that forwarded it is down. A
    /// node that hangs closes no connection, and elements must not go on being handed to it.
    async fn await_move(&self, view: &View, slot: u16, sender: Option<Incarnation>) {
        let route = |view: &View| (view.me, view.other_primary(slot), view.is_alone, view.layout.version);
        self.views
            .wait_for(|newer| {
                route(newer) != route(view)
                    || sender.is_some_and(|node| node.0 <= newer.map.version && !newer.map.is_up(node))
            })
            .await;
    }

    fn with_batch<T>(&self, work: impl FnOnce(&mut Batch<'_>) -> T) -> Option<T> {
        let view = self.views.get()?;
        let mut batch = Batch::new(self.executor, &view, &SystemClock, None);
        let result = work(&mut batch);
        batch.serve_ready();
        Some(result)
    }
}

/// Keeps a command in the queues of its keys, until this is dropped.
struct Queued<'a> {
    executor: &'a Executor,
    blocked: &'a Blocked,
}

impl<'a> Queued<'a> {
    fn new(executor: &'a Executor, blocked: &'a Arc<Blocked>) -> Self {
        executor.blocked.add(&executor.replicator.keyspace, blocked);
        Self { executor, blocked }
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.blocked.end();
        self.executor.blocked.remove(&self.executor.replicator.keyspace, self.blocked);
    }
}
