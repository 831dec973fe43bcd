//! A connection's commands that have to wait: for another node, for a key, or for followers.

use std::io;

use bytes::Bytes;
use prost::Message;
use ringcache_base::{Error, Reply, write_value};
use ringcache_proto::slot_of;
use ringcache_proto::v1::{Command, ErrorCode, Value};

use super::connection::{Connection, Step, note_writes, run_local};
use super::parser::MAX_BATCH;
use super::writer::Writer;
use crate::access::Need;
use crate::command::{Context, Flags, Handler, Spec, login_in};
use crate::route::{self, Words};

const STRIDE_BYTES: usize = 8 << 20;

impl Connection {
    /// Runs the command `first` the slow way, with the keyed commands that follow it if it has keys. Returns the next.
    pub(super) async fn run_routed(&mut self, first: usize) -> io::Result<usize> {
        let node = self.node.clone();
        self.busy = Some(node.requests.token());
        if node.closing.is_cancelled() {
            self.session.quitting = true;
            return Ok(first);
        }
        if let Step::Other(spec @ Spec { need: Need::Nothing, handler: Handler::Local(handler), .. }) =
            self.steps[first]
        {
            let args: Words<'_> = self.parser.command(first, &self.input).collect();
            if let Some(login) = login_in(spec, &args) {
                node.access.prepare(login).await;
            }
            let result = run_local(
                spec,
                *handler,
                &mut Context { args: &args, node: &node, session: &mut self.session },
                &mut self.output,
            );
            result.unwrap_or_else(|error| self.output.error(error.code, &error.message));
            return Ok(first + 1);
        }
        let version = node.view().map_or(0, |view| view.map.version);
        let is_plain = |spec: &&Spec| matches!(spec.handler, Handler::Keyed(..)) && spec.blocks_for.is_none();
        let specs = self.steps[first..].iter().map_while(|step| step.spec());
        let is_allowed = |(spec, index): &(&Spec, usize)| {
            self.session
                .caller
                .authorize(spec, &self.parser.command(*index, &self.input).collect::<Words<'_>>())
                .is_ok()
        };
        let count =
            specs.clone().take(self.stride).take_while(is_plain).zip(first..).take_while(is_allowed).count().max(1);
        let specs: Vec<&Spec> = specs.take(count).collect();
        let mut commands: Vec<Command> = (first..first + count).map(|index| self.command(index)).collect();
        for (spec, Command { args, track, .. }) in specs.iter().zip(&mut commands) {
            match spec.handler {
                Handler::Keyed(..) => {
                    *track = self.session.track(&node, self.session.db, spec, args);
                    self.session.end_command(spec);
                    note_writes(&mut self.session, spec, slot_of(spec.keys.first_of(args)), args, version)
                }
                _ if spec.flags.has(Flags::WRITE) => self.session.note_write(None, version),
                _ => {}
            }
        }
        if specs[0].may_wait() {
            self.stopwatch.stop(&node.telemetry.latencies, self.session.front);
        }
        let values = match specs[..] {
            [spec] if spec.blocks_for.is_some() => self.while_connected(route::run_each(&node, commands)).await?,
            [spec] if !is_plain(&spec) => {
                vec![route::run_keyless(&node, &mut self.session, spec, commands.remove(0)).await]
            }
            _ => {
                let (mut values, mut bytes) = (vec![Value::default(); count], 0);
                let done = |index: usize, value: Value| {
                    bytes += value.encoded_len();
                    values[index] = value;
                    self.account(bytes);
                };
                route::run_all(&node, commands, done).await;
                self.stride = (count * STRIDE_BYTES / bytes.max(1)).clamp(1, MAX_BATCH);
                values
            }
        };
        self.stopwatch.count(if specs[0].may_wait() { 0 } else { count });
        self.session.end_command(specs[0]);
        values.into_iter().for_each(|value| write_value(&value, &mut self.output));
        Ok(first + count)
    }

    fn command(&self, index: usize) -> Command {
        self.session.command(self.parser.command(index, &self.input).map(Bytes::copy_from_slice).collect())
    }

    /// Waits for the followers, and replaces each reply that they did not confirm with an error.
    pub(super) async fn confirm(&mut self) {
        self.busy = Some(self.node.requests.token());
        let mut unknown = route::confirm(&self.node, std::mem::take(&mut self.tickets)).await;
        unknown.sort_unstable_by_key(|reply| std::cmp::Reverse(reply.start));
        unknown.dedup();
        let mut error = Writer::default();
        error.error(ErrorCode::OutcomeUnknown, &Error::UNCONFIRMED.message);
        for reply in unknown {
            self.output.bytes.splice(reply, error.bytes.iter().copied());
        }
    }
}
