//! Runs those of a connection's commands that have to wait: for another node, for a key, or for followers.

use std::io;

use bytes::Bytes;
use prost::Message;
use ringcache_base::{Error, Reply, write_value};
use ringcache_commands::{Flags, Handler, Route, Spec, Words};

use ringcache_proto::v1::{Command, ErrorCode, Value};
use ringcache_routing::Router;
use ringcache_routing::pipeline::MAX_COMMANDS;

use super::connection::Connection;
use super::responder::{WAKES_OTHERS, note_writes};
use super::writer::Writer;

const ROUTED_BATCH_BYTES: usize = 8 << 20;

impl Connection {
    /// Runs the command at index `first` through the router. If it has keys, the keyed commands that follow it run too.
    /// Returns the index of the next command to run.
    pub(super) async fn run_routed(&mut self, first: usize) -> io::Result<usize> {
        let frontend = self.frontend.clone();
        self.shutdown_guard = Some(frontend.shutdown.requests.token());
        if frontend.shutdown.closing.is_cancelled() {
            self.session.quitting = true;
            return Ok(first);
        }
        let specs = self.specs_to_route(first);
        let (spec, count) = (specs[0], specs.len());
        if self.must_confirm_before(&specs) {
            self.confirm().await;
            return Ok(first);
        }
        if let Handler::Local(_) = spec.handler {
            self.run_login(spec, first).await;
            return Ok(first + 1);
        }
        let mut commands: Vec<Command> =
            specs.iter().zip(first..).map(|(spec, index)| self.begin_routed(spec, index)).collect();
        let may_wait = spec.may_wait(&commands[0].args);
        if may_wait {
            self.stopwatch.stop(&frontend.latencies, self.session.front);
        }
        let values: Vec<Value> = match spec.handler {
            Handler::Keyed(..) if may_wait => self.while_connected(frontend.router.run_each(commands)).await?,
            Handler::Keyed(..) => self.run_together(&frontend.router, commands).await,
            _ => vec![frontend.router.run_keyless(&mut self.session, spec, commands.remove(0)).await],
        };
        self.stopwatch.count(if may_wait { 0 } else { count });
        self.session.end_command(spec);
        values.into_iter().for_each(|value| write_value(&value, &mut self.output));
        Ok(first + count)
    }

    /// Returns the specs of the command at index `first`, and of those after it that may be routed together with it.
    fn specs_to_route(&self, first: usize) -> Vec<&'static Spec> {
        let may_join = |&(spec, index): &(&Spec, usize)| {
            let args: Words<'_> = self.parser.command(index, &self.input).collect();
            matches!(spec.handler, Handler::Keyed(..))
                && spec.wait(&args).is_none()
                && spec.authorize(&self.session.caller, &args).is_ok()
        };
        let specs = self.pipeline.commands[first..].iter().map_while(|command| command.spec());
        let count = specs.clone().take(self.routed_batch_len).zip(first..).take_while(may_join).count();
        specs.take(count.max(1)).collect()
    }

    /// Whether these commands may wake another client while earlier writes still wait for their followers. A failover could
    /// otherwise keep the push of a job, and lose its data. A transaction may hold any command.
    fn must_confirm_before(&self, specs: &[&Spec]) -> bool {
        !self.tickets.is_empty() && specs.iter().any(|spec| spec.flags.intersects(WAKES_OTHERS | Flags::UNQUEUED))
    }

    /// Runs a command that logs in. A local command is set aside only when its password needs the slow check.
    async fn run_login(&mut self, spec: &Spec, index: usize) {
        let args: Words<'_> = self.parser.command(index, &self.input).collect();
        if let Some(login) = spec.login(&args) {
            self.frontend.access.prepare(login).await;
        }
        if let Err(error) = self.frontend.dispatcher().run_local(spec, &args, &mut self.session, &mut self.output) {
            self.output.error(error.code, &error.message);
        }
    }

    /// Copies a command out of the input, and notes what it is going to read and write.
    fn begin_routed(&mut self, spec: &Spec, index: usize) -> Command {
        let session = &mut self.session;
        let version = self.frontend.views.version();
        let mut command =
            session.command(self.parser.command(index, &self.input).map(Bytes::copy_from_slice).collect());
        if let Handler::Keyed(..) = spec.handler {
            if let Some(tracker) = session.tracker_for(spec) {
                self.frontend.dispatcher().track(tracker, session.db, spec, &command.args);
                command.track = true;
            }
            session.end_command(spec);
            match &*self.frontend.views.load() {
                Some(view) => note_writes(
                    session,
                    view,
                    spec,
                    view.layout.slot_of(session.db, spec.keys.first_of(&command.args)),
                    &command.args,
                ),
                None => session.note_write(None, version),
            }
        } else if spec.flags.contains(Flags::WRITE) {
            session.note_write(None, version);
        }
        command
    }

    /// Runs keyed commands concurrently. The size of their replies decides how many are routed together next time.
    async fn run_together(&mut self, router: &Router, commands: Vec<Command>) -> Vec<Value> {
        let mut values = vec![Value::default(); commands.len()];
        let mut bytes = 0;
        let done = |index: usize, value: Value| {
            bytes += value.encoded_len();
            values[index] = value;
            self.update_memory_charge(bytes);
        };
        router.run_all(commands, done).await;
        self.routed_batch_len = (values.len() * ROUTED_BATCH_BYTES / bytes.max(1)).clamp(1, MAX_COMMANDS);
        values
    }

    /// Waits for the followers, and replaces each reply that they did not confirm with an error.
    pub(super) async fn confirm(&mut self) {
        self.shutdown_guard = Some(self.frontend.shutdown.requests.token());
        let mut unknown = self.frontend.router.confirm(std::mem::take(&mut self.tickets)).await;
        unknown.sort_unstable_by_key(|reply| std::cmp::Reverse(reply.start));
        unknown.dedup();
        let mut error = Writer::default();
        error.error(ErrorCode::OutcomeUnknown, &Error::UNCONFIRMED.message);
        for reply in unknown {
            self.output.bytes.splice(reply, error.bytes.iter().copied());
        }
    }
}
