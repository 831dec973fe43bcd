//! One Redis connection: parse everything that has arrived, prefetch, run it, write once.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringcache_proto::slot_of;
use ringcache_proto::v1::{Command, ErrorCode, Routing};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::moderation;
use super::parser::{MAX_BATCH, Parser};
use super::writer::Writer;
use crate::clock::Millis;
use crate::command::{self, Context, Error, Flags, Front, Handler, Reply, Session, Spec, write_value};
use crate::node::Node;
use crate::replication::Ticket;
use crate::route::{self, Batch, Options, Outcome, Prepared, Words};
use crate::tracking::Inbox;

const READ_BYTES: usize = 16 << 10;
/// Replies are sent once there are this many, even if more commands have arrived.
pub(super) const FLUSH_BYTES: usize = 128 << 10;
/// After publishing this much, a connection lets its subscribers send it, or they would seem to be slow.
const PUBLISH_TURN_BYTES: usize = 64 << 10;
/// Some clients send a whole pipeline before they read. This much of it is taken in while their replies wait.
const MAX_UNREAD_BYTES: usize = 512 << 20;
/// How long a connection that is being closed may go on sending, so that it gets to read why.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub(super) node: Arc<Node>,
    pub(super) stream: TcpStream,
    pub(super) session: Session,
    pub(super) inbox: Arc<Inbox>,
    pub(super) input: Vec<u8>,
    last_read_at: Millis,
    parser: Parser,
    /// One for each command of the parser's batch.
    steps: Vec<Step>,
    pub(super) output: Writer,
    /// Replies in `output` that wait for followers.
    tickets: Vec<(Range<usize>, Ticket)>,
    /// Held from the first wait for another node until the replies are sent, so that a shutdown does not lose them.
    busy: Option<TaskTrackerToken>,
}

#[derive(Clone, Copy)]
enum Step {
    Keyed(Prepared),
    /// Keyless, or keyed on a node that has no map yet.
    Other(&'static Spec),
    Invalid,
}

impl Step {
    fn spec(self) -> Option<&'static Spec> {
        if let Self::Keyed(Prepared { spec, .. }) | Self::Other(spec) = self { Some(spec) } else { None }
    }
}

pub(super) async fn serve(node: Arc<Node>, stream: TcpStream, address: SocketAddr, front: Front) {
    let open = node.counters.open_connection();
    let mut session = Session::new(front, if front == Front::Plain { Routing::Forward } else { Routing::Direct });
    (session.id, session.peer_address) = (open.id, address.to_string());
    let mut connection = Connection {
        node: node.clone(),
        stream,
        session,
        inbox: node.inboxes.open(open.id),
        input: Vec::new(),
        last_read_at: 0,
        parser: Parser::default(),
        steps: Vec::new(),
        output: Writer::default(),
        tickets: Vec::new(),
        busy: None,
    };
    if let Err(error) = connection.run().await {
        tracing::debug!(%address, %error, "a Redis connection failed");
    }
    node.inboxes.close(open.id);
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        loop {
            let parsed = self.parser.parse(&mut self.input);
            // More may be taken in while a command or its reply waits.
            let received = self.input.len();
            self.steps.clear();
            self.push_invalidations();
            let mut next = 0;
            while next < self.parser.len() && !self.session.quitting {
                next = self.run_here(next);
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
            if self.parser.len() == MAX_BATCH {
                tokio::task::consume_budget().await;
                continue;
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
        let Self { node, session, input, parser, steps, output, tickets, .. } = self;
        let view = node.view.load();
        let mut batch = view.as_deref().map(|view| Batch::new(node, view));
        let mut args = Words::new();
        if steps.is_empty() {
            for index in 0..parser.len() {
                args.clear();
                args.extend(parser.command(index, input));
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
            args.extend(parser.command(index, input));
            let result = match (step, &mut batch) {
                (Step::Keyed(Prepared { spec, .. }) | Step::Other(spec), _)
                    if session.is_only_listening() && !spec.runs_while_listening() =>
                {
                    Err(spec.refusal_while_listening())
                }
                _ if session.is_in_multi() && !step.spec().is_some_and(|spec| spec.flags.has(Flags::UNQUEUED)) => {
                    session.queue(node, command::resolve(&args), &args).map(|()| output.status("QUEUED"))
                }
                (Step::Keyed(command), Some(batch)) => {
                    if session.tracking.is_some() {
                        batch.release();
                        session.track(node, session.db, command.spec, &args);
                    }
                    let options =
                        Options { db: session.db, routing: session.routing, ack: None, origin: session.origin() };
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
                (Step::Other(Spec { handler: Handler::Local(handler), .. }), _) => {
                    batch.iter_mut().for_each(Batch::release);
                    node.counters.count_command();
                    handler(&mut Context { args: &args, node, session }, output)
                }
                (Step::Invalid, _) => command::resolve(&args).map(drop),
                _ => return index,
            };
            result.unwrap_or_else(|error| output.error(error.code, &error.message));
            step.spec().inspect(|spec| session.end_command(spec));
        }
        steps.len()
    }

    /// Runs the command `first` the slow way, with the keyed commands that follow it if it has keys. Returns the next.
    async fn run_routed(&mut self, first: usize) -> io::Result<usize> {
        let node = self.node.clone();
        self.busy = Some(node.requests.token());
        if node.closing.is_cancelled() {
            self.session.quitting = true;
            return Ok(first);
        }
        let version = node.view().map_or(0, |view| view.map.version);
        let is_plain = |spec: &&Spec| matches!(spec.handler, Handler::Keyed(..)) && spec.blocks_for.is_none();
        let specs = self.steps[first..].iter().map_while(|step| step.spec());
        let count = specs.clone().take_while(is_plain).count().max(1);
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
        let values = match specs[..] {
            [spec] if spec.blocks_for.is_some() => self.while_connected(route::run_each(&node, commands)).await?,
            [spec] if !is_plain(&spec) => {
                vec![route::run_keyless(&node, &mut self.session, spec, commands.remove(0)).await]
            }
            _ => route::run_each(&node, commands).await,
        };
        self.session.end_command(specs[0]);
        values.iter().for_each(|value| write_value(value, &mut self.output));
        Ok(first + count)
    }

    /// Sends the replies so far, and then waits for something that may take for ever, unless the client leaves.
    async fn while_connected<T>(&mut self, waiting: impl Future<Output = T>) -> io::Result<T> {
        self.flush().await?;
        self.busy = Some(self.node.requests.token());
        let mut waiting = std::pin::pin!(waiting);
        loop {
            self.input.reserve(READ_BYTES);
            let has_room = self.input.len() < MAX_UNREAD_BYTES;
            tokio::select! {
                biased;
                result = &mut waiting => return Ok(result),
                () = self.inbox.ready() => {
                    self.push_invalidations();
                    self.flush().await?;
                    self.busy = Some(self.node.requests.token());
                }
                bytes = self.stream.read_buf(&mut self.input), if has_room => if bytes? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                },
            }
        }
    }

    fn command(&self, index: usize) -> Command {
        self.session.command(self.parser.command(index, &self.input).map(Bytes::copy_from_slice).collect())
    }

    async fn read(&mut self) -> io::Result<usize> {
        self.parser.compact(&mut self.input);
        if self.input.is_empty() {
            self.input.shrink_to(4 * READ_BYTES);
        }
        self.input.reserve(READ_BYTES);
        if self.session.subscriber.is_some() {
            return Box::pin(self.listen()).await;
        }
        let bytes = match self.session.takes_pushes() {
            true => self.read_or_push().await?,
            false => self.stream.read_buf(&mut self.input).await?,
        };
        moderation::note_read(&mut self.last_read_at);
        Ok(bytes)
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        if self.session.subscriber.is_some() {
            Box::pin(self.confirm_subscriptions()).await;
        }
        if !self.tickets.is_empty() {
            Box::pin(self.confirm()).await;
        }
        let (mut written, mut is_sending) = (0, true);
        while written < self.output.bytes.len() {
            match self.stream.try_write(&self.output.bytes[written..]) {
                Ok(bytes) => written += bytes,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    Box::pin(self.await_room(&mut is_sending)).await?
                }
                Err(error) => return Err(error),
            }
        }
        self.busy = None;
        self.output.bytes.clear();
        self.output.bytes.shrink_to(2 * FLUSH_BYTES);
        Ok(())
    }

    /// Waits until the socket may take more, and meanwhile takes in what the client is still sending.
    async fn await_room(&mut self, is_sending: &mut bool) -> io::Result<()> {
        let listens = *is_sending && self.input.len() < MAX_UNREAD_BYTES;
        let interest = if listens { Interest::WRITABLE | Interest::READABLE } else { Interest::WRITABLE };
        let ready = tokio::select! {
            ready = self.stream.ready(interest) => ready?,
            error = self.overflow() => return Err(error),
        };
        if ready.is_readable() && listens {
            self.input.reserve(READ_BYTES);
            match self.stream.try_read_buf(&mut self.input) {
                Ok(bytes) => *is_sending = bytes > 0,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Waits for the followers, and replaces each reply that they did not confirm with an error.
    async fn confirm(&mut self) {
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

    /// Closing with input unread would reset the connection, and the client could lose the last replies.
    async fn close(&mut self) -> io::Result<()> {
        self.session.subscriber.iter_mut().for_each(|subscriber| subscriber.clear());
        self.flush().await?;
        self.stream.shutdown().await?;
        self.input = Vec::new();
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await;
        Ok(())
    }
}

/// Remembers the slots that a command writes, for `WAIT`.
#[inline]
fn note_writes(session: &mut Session, spec: &Spec, first_slot: u16, args: &[impl AsRef<[u8]>], version: u64) {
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
