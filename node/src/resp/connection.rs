//! One Redis connection: parse everything that has arrived, prefetch, run it, write once.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use ringcache_base::clock::Millis;
use ringcache_base::{Front, Reply};
use ringcache_proto::slot_of;
use ringcache_proto::v1::{ErrorCode, Routing};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::moderation;
use super::parser::{MAX_BATCH, Parser};
use super::writer::Writer;
use crate::access::Caller;
use crate::command::{self, Context, Flags, Handler, LocalFn, Session, Spec, login_in};
use crate::net::{self, Client, Hold, Seat, Stream};
use crate::node::Node;
use crate::replication::Ticket;
use crate::route::{Batch, ENTRY_LEAD, Options, Outcome, Prepared, Words};
use crate::telemetry::{Sender, SlowLog, Stopwatch, show};
use crate::tracking::Inbox;

/// Replies are sent once there are this many, even if more commands have arrived.
pub(super) const FLUSH_BYTES: usize = 128 << 10;
const FIRST_STRIDE: usize = 8;
/// After publishing this much, a connection lets its subscribers send it, or they would seem to be slow.
const PUBLISH_TURN_BYTES: usize = 64 << 10;

pub(super) struct Connection {
    pub(super) node: Arc<Node>,
    pub(super) stream: Stream,
    client: Arc<Client>,
    pub(super) hold: Hold,
    pub(super) stopwatch: Stopwatch,
    pub(super) session: Session,
    pub(super) inbox: Arc<Inbox>,
    pub(super) input: Vec<u8>,
    pub(super) last_read_at: Millis,
    pub(super) parser: Parser,
    /// One for each command of the parser's batch.
    pub(super) steps: Vec<Step>,
    /// How many commands go to other nodes together. It shrinks when their replies, which are held whole, are large.
    pub(super) stride: usize,
    pub(super) output: Writer,
    /// Replies in `output` that wait for followers.
    pub(super) tickets: Vec<(Range<usize>, Ticket)>,
    /// Held from the first wait for another node until the replies are sent, so that a shutdown does not lose them.
    pub(super) busy: Option<TaskTrackerToken>,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Keyed(Prepared),
    /// Keyless, or keyed on a node that has no map yet.
    Other(&'static Spec),
    Invalid,
}

impl Step {
    pub(super) fn spec(self) -> Option<&'static Spec> {
        if let Self::Keyed(Prepared { spec, .. }) | Self::Other(spec) = self { Some(spec) } else { None }
    }
}

pub(super) async fn serve(node: Arc<Node>, stream: Stream, seat: Seat, front: Front) {
    let (_open, client) = (node.counters.open_connection(), &seat.client);
    let routing = if front == Front::Plain { Routing::Forward } else { Routing::Direct };
    let mut session = Session::new(front, routing, node.access.stranger());
    (session.id, session.peer_address, session.client) = (client.id, client.address.to_string(), Some(client.clone()));
    let mut connection = Connection {
        node: node.clone(),
        stream,
        client: client.clone(),
        hold: client.hold(),
        stopwatch: Stopwatch::default(),
        session,
        inbox: node.inboxes.open(client.id),
        input: Vec::new(),
        last_read_at: 0,
        parser: Parser::default(),
        steps: Vec::new(),
        stride: FIRST_STRIDE,
        output: Writer::default(),
        tickets: Vec::new(),
        busy: None,
    };
    if client.is_excess {
        connection.output.error(ErrorCode::Rejected, &net::too_many_connections(&node));
        connection.session.quitting = true;
    }
    if let Some(Err(error)) = client.hangup.run_until_cancelled(connection.run()).await {
        tracing::debug!(address = %client.address, %error, "a Redis connection failed");
    }
    node.inboxes.close(client.id);
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        loop {
            let (parsed, batch_len) = match self.session.caller {
                Caller::Anonymous => (self.parser.parse_guardedly(&mut self.input), 1),
                _ => (self.parser.parse(&mut self.input, self.node.limits()), MAX_BATCH),
            };
            // More may be taken in while a command or its reply waits.
            let received = self.input.len();
            self.steps.clear();
            self.push_invalidations();
            let mut next = 0;
            while next < self.parser.len() && !self.session.quitting {
                self.stopwatch.start();
                let first = next;
                next = self.run_here(first);
                self.stopwatch.count(next - first);
                if self.output.bytes.len() >= FLUSH_BYTES {
                    self.flush().await?;
                } else if next < self.parser.len() && !self.session.quitting {
                    next = Box::pin(self.run_routed(next)).await?;
                }
            }
            self.push_invalidations();
            if let (Err(error), false) = (parsed, self.session.quitting) {
                self.output.error(ErrorCode::Rejected, &format!("ERR Protocol error: {error}"));
            }
            if parsed.is_err() || self.session.quitting {
                return Box::pin(self.close()).await;
            }
            if self.session.published_bytes >= PUBLISH_TURN_BYTES {
                self.session.published_bytes = 0;
                tokio::task::yield_now().await;
            }
            if self.parser.len() == batch_len {
                if self.parser.consumed() > FLUSH_BYTES.max(self.input.len() / 2) {
                    self.parser.compact(&mut self.input);
                }
                tokio::task::consume_budget().await;
                continue;
            }
            if self.parser.len() != 1 {
                moderation::join_round().await;
            }
            self.flush().await?;
            if self.input.len() > received {
                self.parser.compact(&mut self.input);
            } else if self.read().await? == 0 {
                return Ok(());
            }
        }
    }

    /// Runs commands from `first` on, until one cannot be answered at once or the output is large. Returns the next.
    fn run_here(&mut self, first: usize) -> usize {
        let Self { node, client, session, input, parser, steps, output, tickets, .. } = self;
        let view = node.view.load();
        let mut batch = view.as_deref().map(|view| Batch::new(node, view).sent_by(client));
        let mut args = Words::new();
        if steps.is_empty() {
            for index in 0..parser.len() {
                args.clear();
                parser.command(index, input).for_each(|arg| args.push(arg));
                steps.push(match (command::resolve(&args), &mut batch) {
                    (Ok(spec @ Spec { handler: Handler::Keyed(..), .. }), Some(batch)) => {
                        Step::Keyed(batch.prepare(spec, &args, session.db))
                    }
                    (Ok(spec), _) => Step::Other(spec),
                    (Err(_), _) => Step::Invalid,
                });
            }
            if let Some(batch) = &mut batch {
                batch.prefetch(
                    steps.iter().filter_map(|step| if let Step::Keyed(command) = step { Some(*command) } else { None }),
                );
            }
        }
        let version = view.as_ref().map_or(0, |view| view.map.version);
        for (index, &step) in steps.iter().enumerate().skip(first) {
            let start = output.bytes.len();
            if start >= FLUSH_BYTES || session.quitting {
                return index;
            }
            args.clear();
            parser.command(index, input).for_each(|arg| args.push(arg));
            let refusal = step.spec().and_then(|spec| session.caller.authorize(spec, &args).err());
            let result = match (step, &mut batch) {
                (Step::Keyed(Prepared { spec, .. }) | Step::Other(spec), _)
                    if session.is_only_listening() && !spec.runs_while_listening() =>
                {
                    Err(spec.refusal_while_listening())
                }
                _ if session.is_in_multi() && !step.spec().is_some_and(|spec| spec.flags.has(Flags::UNQUEUED)) => {
                    session.queue(node, command::resolve(&args), &args).map(|()| output.status("QUEUED"))
                }
                _ if let Some(refusal) = refusal => Err(refusal),
                (Step::Other(spec), _) if login_in(spec, &args).is_some_and(|it| node.access.needs_preparing(it)) => {
                    return index;
                }
                (Step::Keyed(command), Some(batch)) => {
                    if let Some(&Step::Keyed(later)) = steps.get(index + ENTRY_LEAD) {
                        batch.look_ahead(later);
                    }
                    if session.tracking.is_some() {
                        batch.release();
                        session.track(node, session.db, command.spec, &args);
                    }
                    let options = Options {
                        db: session.db,
                        routing: session.routing,
                        ack: None,
                        origin: session.origin(),
                        user: session.caller.id(),
                    };
                    if batch.run(command, &args, options, output) != Outcome::Done {
                        return index;
                    }
                    if !batch.tickets.is_empty() {
                        tickets.extend(batch.tickets.drain(..).map(|ticket| (start..output.bytes.len(), ticket)));
                    }
                    note_writes(session, command.spec, command.slot, &args, version);
                    session.end_command(command.spec);
                    continue;
                }
                (Step::Other(spec @ Spec { handler: Handler::Local(handler), .. }), _) => {
                    batch.iter_mut().for_each(Batch::release);
                    node.counters.count_command();
                    run_local(spec, *handler, &mut Context { args: &args, node, session }, output)
                }
                (Step::Invalid, _) => command::resolve(&args).map(drop),
                _ => return index,
            };
            result.unwrap_or_else(|error| output.error(error.code, &error.message));
            step.spec().inspect(|spec| session.end_command(spec));
        }
        steps.len()
    }
}

pub(super) fn run_local(
    spec: &Spec,
    handler: LocalFn,
    context: &mut Context<'_>,
    output: &mut Writer,
) -> ringcache_base::Result {
    let Context { node, args, .. } = *context;
    show(node, context.session.db, Sender::Client(context.session.client.as_deref()), spec, args);
    let start = node.settings(|settings| SlowLog::start(settings, spec, args));
    let result = handler(context, output);
    if let Some(start) = start {
        node.settings(|it| node.telemetry.slow_log.finish(it, start, (spec, args), context.session.client.as_deref()));
    }
    if spec.flags.has(Flags::SESSION) {
        context.session.publish_traits();
    }
    result
}

/// Remembers the slots that a command writes, for `WAIT`.
#[inline]
pub(super) fn note_writes(
    session: &mut Session,
    spec: &Spec,
    first_slot: u16,
    args: &[impl AsRef<[u8]>],
    version: u64,
) {
    if spec.flags.has(Flags::WRITE) {
        session.note_write(Some(first_slot), version);
        if !spec.keys.is_single() {
            spec.keys
                .indexes(args)
                .skip(1)
                .for_each(|key| session.note_write(Some(slot_of(args[key].as_ref())), version));
        }
    }
}
