//! Runs the commands of one gRPC message that can be answered at once, and sets the others aside.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashSet;
use prost::Message;
use ringcache_access::Caller;
use ringcache_base::clock::SystemClock;
use ringcache_base::limits::Limits;
use ringcache_base::{Error, Front, Result, ValueReply};
use ringcache_commands::{Flags, Spec, Table, Words};
use ringcache_engine::observe::Tracker;
use ringcache_engine::replication::Ticket;
use ringcache_net::Client;
use ringcache_proto::v1::{Command, Reply, Routing, Value};
use ringcache_routing::pipeline::{Decision, MAX_COMMANDS, Pipeline, Requests, Resolved, Responder, Stop};
use ringcache_routing::{Batch, Options, Prepared};
use smallvec::SmallVec;

use super::deferred::Deferred;
use crate::frontend::Frontend;

/// A response takes no more replies once it has this many bytes, or `RESPONSE_REPLIES` replies.
pub(super) const RESPONSE_BYTES: usize = 1 << 20;
const RESPONSE_REPLIES: usize = 1024;

/// Holds the commands of one message while they are being run.
pub(super) struct Dispatch {
    caller: Caller,
    client: Arc<Client>,
    /// The message came at this time.
    since: Instant,
    commands: VecDeque<Command>,
    pipeline: Pipeline,
    pub(super) deferred: Deferred,
    waiting_slots: WaitingSlots,
    /// The last run took so long that other tasks should run before the next.
    pub(super) is_turn_over: bool,
}

/// Records the slots that have a command set aside. Later commands for those slots must not overtake it.
#[derive(Default)]
struct WaitingSlots {
    slots: HashSet<u16>,
    is_all: bool,
}

/// Collects the replies for one response.
#[derive(Default)]
struct Response {
    replies: Vec<Reply>,
    bytes: usize,
}

/// A group is up to `MAX_COMMANDS` consecutive commands of a message, which run together.
struct Group<'a>(&'a [Command]);

/// Answers the commands of a group. Replies carry their commands' ids, so they need not be in order.
struct GrpcResponder<'a> {
    commands: &'a [Command],
    caller: &'a Caller,
    table: &'a Table,
    limits: Limits,
    /// Each command has its options here, or the reason why it is refused.
    checked: SmallVec<[Result<Options>; MAX_COMMANDS]>,
    sink: ValueReply,
    response: &'a mut Response,
    deferred: &'a mut Deferred,
    waiting_slots: &'a mut WaitingSlots,
    /// Each bit says that the command with its index has been set aside.
    set_aside: u64,
}

const _: () = assert!(MAX_COMMANDS <= u64::BITS as usize);

impl Dispatch {
    pub(super) fn new(caller: Caller, client: Arc<Client>) -> Self {
        Self {
            caller,
            client,
            since: Instant::now(),
            commands: VecDeque::new(),
            pipeline: Pipeline::default(),
            deferred: Deferred::default(),
            waiting_slots: WaitingSlots::default(),
            is_turn_over: false,
        }
    }

    /// Takes the next message. The previous one must be finished.
    pub(super) fn begin(&mut self, mut commands: Vec<Command>) {
        if !matches!(self.caller, Caller::Trusted) {
            for command in &mut commands {
                (command.user, command.lane, command.waited_us) = (self.caller.id().0, 0, 0);
            }
        }
        self.commands = commands.into();
        self.waiting_slots = WaitingSlots::default();
        self.since = Instant::now();
    }

    /// Tracks the keys of the commands that ask for it. It must be called before any of them runs.
    pub(super) fn track(&self, frontend: &Frontend, tracker: &Arc<Tracker>) {
        let dispatcher = frontend.dispatcher();
        for command in self.commands.iter().filter(|command| command.track) {
            if let Ok((spec, options)) = check(command, &self.caller, dispatcher.table(), frontend.views.limits()) {
                dispatcher.track(tracker, options.db, spec, &command.args);
            }
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.commands.is_empty()
    }

    /// Runs commands until they are all dealt with, there are enough replies for one response, or the turn is over.
    pub(super) fn run(&mut self, frontend: &Frontend) -> Vec<Reply> {
        let mut response =
            Response { replies: Vec::with_capacity(self.commands.len().min(RESPONSE_REPLIES)), bytes: 0 };
        let mut stop = Stop::Finished;
        while stop == Stop::Finished && !self.commands.is_empty() && response.replies.len() < RESPONSE_REPLIES {
            stop = self.run_group(frontend, &mut response);
        }
        self.is_turn_over = stop == Stop::TurnOver;
        frontend.latencies.record(Front::Grpc, self.since, response.replies.len());
        self.deferred.since = Some(self.since);
        response.replies
    }

    fn run_group(&mut self, frontend: &Frontend, response: &mut Response) -> Stop {
        let commands: &[Command] = self.commands.make_contiguous();
        let commands = &commands[..commands.len().min(MAX_COMMANDS)];
        let view = frontend.views.load();
        let mut responder = GrpcResponder {
            commands,
            caller: &self.caller,
            table: frontend.dispatcher().table(),
            limits: view.as_ref().map_or_else(|| frontend.views.limits(), |view| view.map.settings.limits),
            checked: SmallVec::new(),
            sink: ValueReply::default(),
            response,
            deferred: &mut self.deferred,
            waiting_slots: &mut self.waiting_slots,
            set_aside: 0,
        };
        self.pipeline.reset();
        let executor = &frontend.router.executor;
        let client = Some(&*self.client);
        let stop = self.pipeline.run(executor, view.as_deref(), &SystemClock, client, &Group(commands), &mut responder);
        let set_aside = responder.set_aside;
        drop(responder);
        let dealt_with = self.commands.drain(..self.pipeline.next).enumerate();
        self.deferred
            .commands
            .extend(dealt_with.filter(|(index, _)| set_aside >> index & 1 == 1).map(|(_, command)| command));
        stop
    }
}

#[inline]
fn check(command: &Command, caller: &Caller, table: &Table, limits: Limits) -> Result<(&'static Spec, Options)> {
    let (spec, options) = ringcache_routing::check(table, command, limits)?;
    spec.authorize(caller, &command.args)?;
    Ok((spec, options))
}

/// Returns the command's slot, if the command is keyed and names at most one key.
#[inline]
fn only_slot(command: Resolved, args: &[&[u8]]) -> Option<u16> {
    let Resolved::Keyed(Prepared { spec, slot, .. }) = command else { return None };
    spec.keys.indexes(args).nth(1).is_none().then_some(slot)
}

impl Requests for Group<'_> {
    fn count(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn words<'a>(&'a self, index: usize, words: &mut Words<'a>) {
        self.0[index].args.iter().for_each(|word| words.push(word));
    }
}

impl Responder for GrpcResponder<'_> {
    #[inline]
    fn look_up(&mut self, index: usize, _: &[&[u8]]) -> Option<(&'static Spec, u8)> {
        let checked = check(&self.commands[index], self.caller, self.table, self.limits);
        let found = checked.as_ref().ok().map(|&(spec, options)| (spec, options.db));
        self.checked.push(checked.map(|(_, options)| options));
        found
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.response.bytes >= RESPONSE_BYTES
    }

    #[inline]
    fn decide(&mut self, index: usize, command: Resolved, args: &[&[u8]], _: Option<&mut Batch<'_>>) -> Decision {
        let WaitingSlots { slots, is_all } = &*self.waiting_slots;
        let is_free =
            || !is_all && (slots.is_empty() || only_slot(command, args).is_some_and(|slot| !slots.contains(&slot)));
        match (&self.checked[index], command) {
            // A write that may wake others must not overtake one that is being forwarded.
            (Ok(Options { routing: Routing::Forward, .. }), Resolved::Keyed(Prepared { spec, .. }))
                if !slots.is_empty() && spec.flags.contains(Flags::WAKES) =>
            {
                Decision::SetAside
            }
            (Ok(options), Resolved::Keyed(prepared)) if is_free() => Decision::Run(prepared, *options),
            (Ok(_), _) => Decision::SetAside,
            (Err(error), _) => {
                let reply = self.count_reply(index, Error::clone(error).into());
                self.response.replies.push(reply);
                Decision::Answered
            }
        }
    }

    #[inline]
    fn reply(&mut self) -> &mut dyn ringcache_base::Reply {
        &mut self.sink
    }

    #[inline]
    fn answered(&mut self, index: usize, _: Prepared, _: &[&[u8]], tickets: &mut Vec<Ticket>) {
        let value = self.sink.take();
        let reply = self.count_reply(index, value);
        if tickets.is_empty() {
            self.response.replies.push(reply);
        } else {
            let label = self.deferred.unconfirmed.len();
            self.deferred.tickets.extend(tickets.drain(..).map(|ticket| (label, ticket)));
            self.deferred.unconfirmed.push(reply);
        }
    }

    fn set_aside(&mut self, index: usize, command: Resolved, args: &[&[u8]]) -> ControlFlow<()> {
        match only_slot(command, args) {
            Some(slot) => drop(self.waiting_slots.slots.insert(slot)),
            None => self.waiting_slots.is_all = true,
        }
        self.set_aside |= 1 << index;
        ControlFlow::Continue(())
    }
}

impl GrpcResponder<'_> {
    /// Makes a command's reply, and counts its size against the response.
    #[inline]
    fn count_reply(&mut self, index: usize, value: Value) -> Reply {
        self.response.bytes += value.encoded_len();
        Reply { id: self.commands[index].id, value: Some(value) }
    }
}

/// Runs a single command to its end.
pub(super) async fn execute(frontend: &Frontend, mut dispatch: Dispatch, command: Command) -> Value {
    dispatch.begin(vec![command]);
    let reply = parking_lot::Mutex::new(dispatch.run(frontend).pop());
    if dispatch.deferred.len() > 0 {
        dispatch.deferred.finish(frontend, |deferred| *reply.lock() = Some(deferred)).await;
    }
    reply.into_inner().and_then(|reply| reply.value).unwrap_or_default()
}
