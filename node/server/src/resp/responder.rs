//! Adapts a Redis connection to the command pipeline: it applies the session's state, and writes the replies in order.

use std::ops::{ControlFlow, Range};

use ringcache_base::{Reply, Result};
use ringcache_cluster::View;
use ringcache_commands::{Flags, Handler, Session, Spec, Words};
use ringcache_engine::replication::Ticket;

use ringcache_routing::pipeline::{Decision, Requests, Resolved, Responder};
use ringcache_routing::{Batch, Options, Prepared};

use super::parser::Parser;
use super::writer::Writer;
use crate::frontend::Frontend;

/// Replies are sent once there are this many bytes of them, even if more commands have arrived.
pub(super) const FLUSH_BYTES: usize = 128 << 10;
/// A command with one of these flags waits until the connection's earlier writes to other slots have been confirmed.
pub(super) const WAKES_OTHERS: Flags = Flags::WAKES.union(Flags::PUBLISHES);

/// Pairs the parser's batch of commands with the input that holds their words.
pub(super) struct Parsed<'a> {
    pub(super) parser: &'a Parser,
    pub(super) input: &'a [u8],
}

pub(super) struct RespResponder<'a> {
    pub(super) frontend: &'a Frontend,
    pub(super) session: &'a mut Session,
    pub(super) output: &'a mut Writer,
    /// These replies in `output` must wait for their tickets.
    pub(super) tickets: &'a mut Vec<(Range<usize>, Ticket)>,
    pub(super) view: Option<&'a View>,
    /// The reply of the running command starts here in `output`.
    pub(super) reply_start: usize,
}

impl Requests for Parsed<'_> {
    #[inline]
    fn count(&self) -> usize {
        self.parser.len()
    }

    #[inline]
    fn words<'a>(&'a self, index: usize, words: &mut Words<'a>) {
        self.parser.command(index, self.input).for_each(|word| words.push(word));
    }
}

impl Responder for RespResponder<'_> {
    #[inline]
    fn look_up(&mut self, _: usize, args: &[&[u8]]) -> Option<(&'static Spec, u8)> {
        Some((self.frontend.dispatcher().table().resolve(args).ok()?, self.session.db))
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.output.bytes.len() >= FLUSH_BYTES || self.session.quitting
    }

    #[inline]
    fn decide(&mut self, _: usize, command: Resolved, args: &[&[u8]], batch: Option<&mut Batch<'_>>) -> Decision {
        let decision = self.try_decide(command, args, batch).unwrap_or_else(|error| {
            self.output.error(error.code, &error.message);
            Decision::Answered
        });
        if let (Decision::Answered, Some(spec)) = (&decision, command.spec()) {
            self.session.end_command(spec);
        }
        decision
    }

    #[inline]
    fn reply(&mut self) -> &mut dyn Reply {
        self.reply_start = self.output.bytes.len();
        self.output
    }

    #[inline]
    fn answered(&mut self, _: usize, command: Prepared, args: &[&[u8]], tickets: &mut Vec<Ticket>) {
        if !tickets.is_empty() {
            let reply = self.reply_start..self.output.bytes.len();
            self.tickets.extend(tickets.drain(..).map(|ticket| (reply.clone(), ticket)));
        }
        if let Some(view) = self.view {
            note_writes(self.session, view, command.spec, command.slot, args);
        }
        self.session.end_command(command.spec);
    }

    /// Replies go out in order, so no command runs before this one is answered.
    fn set_aside(&mut self, _: usize, _: Resolved, _: &[&[u8]]) -> ControlFlow<()> {
        ControlFlow::Break(())
    }
}

impl RespResponder<'_> {
    /// Decides how a command is to run. An error becomes the command's reply.
    #[inline]
    fn try_decide(&mut self, command: Resolved, args: &[&[u8]], batch: Option<&mut Batch<'_>>) -> Result<Decision> {
        let session = &mut *self.session;
        let dispatcher = self.frontend.dispatcher();
        let spec = command.spec();
        if let Some(spec) = spec {
            session.check_while_listening(spec)?;
        }
        if session.is_in_multi() && !spec.is_some_and(|spec| spec.flags.contains(Flags::UNQUEUED)) {
            session.queue(&self.frontend.views, dispatcher.table().resolve(args), args)?;
            self.output.status("QUEUED");
            return Ok(Decision::Answered);
        }
        // Looking an invalid command up again gives its error.
        let spec = spec.map_or_else(|| dispatcher.table().resolve(args), Ok)?;
        spec.authorize(&session.caller, args)?;
        if !self.tickets.is_empty() && spec.flags.intersects(WAKES_OTHERS) {
            let slot = if let Resolved::Keyed(command) = command { Some(command.slot) } else { None };
            if self.tickets.iter().any(|(_, ticket)| Some(ticket.slot()) != slot) {
                return Ok(Decision::SetAside);
            }
        }
        if let Resolved::Keyed(command) = command {
            if let (Some(tracker), Some(batch)) = (session.tracker_for(spec), batch) {
                batch.release();
                dispatcher.track(tracker, session.db, spec, args);
            }
            let (origin, user) = (session.origin(), session.caller.id());
            return Ok(Decision::Run(command, Options { origin, user, ..Options::new(session.db, session.routing) }));
        }
        let has_slow_login = || spec.login(args).is_some_and(|login| self.frontend.access.needs_slow_check(login));
        if !matches!(spec.handler, Handler::Local(_)) || has_slow_login() {
            return Ok(Decision::SetAside);
        }
        if let Some(batch) = batch {
            batch.release();
        }
        self.frontend.counters.count_command();
        dispatcher.run_local(spec, args, session, self.output)?;
        Ok(Decision::Answered)
    }
}

/// Remembers the slots that a command writes, for `WAIT`.
#[inline]
pub(super) fn note_writes(session: &mut Session, view: &View, spec: &Spec, first_slot: u16, args: &[impl AsRef<[u8]>]) {
    if spec.flags.contains(Flags::WRITE) {
        session.note_write(Some(first_slot), view.map.version);
        if !spec.keys.is_single() {
            for key in spec.keys.indexes(args).skip(1) {
                session.note_write(Some(view.layout.slot_of(session.db, args[key].as_ref())), view.map.version);
            }
        }
    }
}
