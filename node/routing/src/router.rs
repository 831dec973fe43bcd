//! The router is the entry to the slow path. It runs commands wherever in the cluster they belong, waiting as long as
//! that takes.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_base::{Error, Front, Result, ValueReply};
use ringcache_cluster::{Settings, Slots, Views};
use ringcache_commands::{Flags, Handler, Route, Session, Spec, borrow};
use ringcache_engine::replication::Ticket;
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Routing, Value};
use ringcache_telemetry::Counters;
use tokio_util::sync::CancellationToken;

use crate::blocking::Blocker;
use crate::confirm::confirm;
use crate::executor::Executor;
use crate::forward::Forwarder;
use crate::gather::Gather;
use crate::options::{Options, check};
use crate::scatter::Scatter;

pub struct Router {
    pub executor: Executor,
    forwarder: Arc<Forwarder>,
    views: Arc<Views>,
    counters: Arc<Counters>,
    /// Blocked commands give up when this is cancelled.
    closing: CancellationToken,
    /// A blocked command can leave work behind for the router, which must then outlive it.
    shared: Weak<Self>,
}

impl Router {
    pub fn new(
        executor: Executor,
        forwarder: Arc<Forwarder>,
        views: Arc<Views>,
        counters: Arc<Counters>,
        closing: CancellationToken,
    ) -> Arc<Self> {
        Arc::new_cyclic(|shared| Self { executor, forwarder, views, counters, closing, shared: shared.clone() })
    }

    /// Runs commands wherever they belong, and reports each result with its command's index as soon as it is known.
    ///
    /// Commands for one slot run in order. A command without keys runs after all before it, and before all after it.
    /// So does one that blocks, or that needs copies from other slots. One that may wake other clients waits for the writes
    /// before it.
    pub async fn run_all(&self, commands: Vec<Command>, mut done: impl FnMut(usize, Value) + Send) {
        let mut scatter = self.scatter();
        for (index, mut command) in commands.into_iter().enumerate() {
            let (spec, options) = match self.check_with_script(&mut command).await {
                Ok(checked) => checked,
                Err(error) => {
                    done(index, error.into());
                    continue;
                }
            };
            if let Some(wait) = spec.wait(&command.args) {
                scatter.run(&mut done).await;
                done(index, Box::pin(self.blocker().run(spec, wait, options, command)).await);
                continue;
            }
            if spec.flags.contains(Flags::READS_COPIES)
                && let Some(view) = self.views.get()
                && let Some(gather) = Gather::of(&view, spec, options, &command.args)
            {
                scatter.run(&mut done).await;
                let max_bytes = self.executor.replicator.keyspace.budget.max_write_bytes() / 2;
                done(index, Box::pin(gather.run(self, &view, spec, command, max_bytes)).await);
                continue;
            }
            match (&spec.handler, command.slots) {
                (Handler::Keyed(..), _) => {
                    let slot = || self.views.layout().slot_of(options.db, spec.keys.first_of(&command.args));
                    if spec.flags.contains(Flags::WAKES)
                        && options.routing == Routing::Forward
                        && scatter.has_write_outside(slot())
                    {
                        scatter.run(&mut done).await;
                    }
                    scatter.add_keyed(index, spec, options, command, &mut done);
                }
                (Handler::Sweep(..), Some(range)) if range.first <= range.last && range.last < SLOT_COUNT.into() => {
                    let slots = range.first as u16..range.last as u16 + 1;
                    scatter.add_sweep(index, spec, options, command, [slots], true);
                }
                (Handler::Sweep(..), Some(_)) => done(index, Error::fixed("ERR invalid range of slots").into()),
                _ => {
                    scatter.run(&mut done).await;
                    let mut session =
                        Session::new(Front::Grpc, options.routing, self.executor.dispatcher.caller(options.user));
                    session.db = options.db;
                    done(index, self.run_keyless(&mut session, spec, command).await);
                }
            }
        }
        scatter.run(&mut done).await;
    }

    /// Waits until each ticket is settled one way or the other. Returns the labels of those whose outcome is unknown.
    pub async fn confirm<L>(&self, tickets: Vec<(L, Ticket)>) -> Vec<L> {
        confirm(&self.executor.replicator, self.views.settings(Settings::hold_ms), tickets).await
    }

    fn check(&self, command: &Command) -> Result<(&'static Spec, Options)> {
        check(self.executor.dispatcher.table(), command, self.views.limits())
    }

    /// Checks a command, and has it carry the text of any script that it runs, since its primary may not have the
    /// script.
    async fn check_with_script(&self, command: &mut Command) -> Result<(&'static Spec, Options)> {
        let (spec, options) = self.check(command)?;
        if !spec.flags.contains(Flags::RUNS_SCRIPT) {
            return Ok((spec, options));
        }
        self.executor.dispatcher.inline_script(spec, &mut command.args, self).await?;
        self.check(command)
    }

    fn scatter(&self) -> Scatter<'_> {
        Scatter::new(&self.executor, &self.forwarder, &self.views)
    }

    fn blocker(&self) -> Blocker<'_> {
        let Self { executor, forwarder, views, counters, closing, shared } = self;
        let router = shared.upgrade().expect("the router is borrowed, so it exists");
        Blocker { router, executor, forwarder, views, counters, closing }
    }
}

/// The futures are boxed because the commands that they run may call the router in turn.
impl Route for Router {
    fn run_each(&self, commands: Vec<Command>) -> BoxFuture<'_, Vec<Value>> {
        Box::pin(async move {
            let mut values: Vec<Value> = vec![Value::default(); commands.len()];
            self.run_all(commands, |index, value| values[index] = value).await;
            values
        })
    }

    fn run_keyless<'a>(
        &'a self,
        session: &'a mut Session,
        spec: &'static Spec,
        command: Command,
    ) -> BoxFuture<'a, Value> {
        Box::pin(async move {
            if session.front == Front::Grpc && spec.flags.contains(Flags::SESSION) {
                let advice = "over gRPC, use the command's fields, or a script for a transaction";
                return Error::rejected(format!("ERR {} needs a Redis connection; {advice}", spec.title())).into();
            }
            self.counters.count_command();
            let dispatcher = &self.executor.dispatcher;
            let result = if let Handler::Local(_) = spec.handler {
                let mut reply = ValueReply::default();
                dispatcher.run_local(spec, &borrow(&command.args), session, &mut reply).map(|()| reply.take())
            } else {
                dispatcher.run_waiting(spec, command, session, self).await
            };
            result.unwrap_or_else(Value::from)
        })
    }

    fn sweep(&self, command: Command, slots: Vec<Slots>) -> BoxFuture<'_, Value> {
        Box::pin(async move {
            let (spec, options) = match self.check(&command) {
                Ok(checked) => checked,
                Err(error) => return error.into(),
            };
            let mut scatter = self.scatter();
            let mut result = Value::default();
            scatter.add_sweep(0, spec, options, command, slots, false);
            scatter.run(&mut |_, value| result = value).await;
            result
        })
    }

    fn broadcast(&self, args: Vec<Bytes>) -> BoxFuture<'_, Vec<Value>> {
        Box::pin(self.forwarder.broadcast(args))
    }
}
