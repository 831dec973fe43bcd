//! Serves one Redis connection. Its loop parses everything that has arrived, prefetches, runs the commands, and writes
//! once.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use ringcache_access::Caller;
use ringcache_base::clock::{Millis, SystemClock};
use ringcache_base::{Front, Reply};
use ringcache_commands::Session;
use ringcache_engine::observe::Inbox;
use ringcache_engine::replication::Ticket;
use ringcache_net::{Client, ClientGuard, MemoryCharge, Stream};
use ringcache_proto::v1::{ErrorCode, Routing};
use ringcache_routing::pipeline::{MAX_COMMANDS, Pipeline, Stop};
use ringcache_telemetry::Stopwatch;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::parser::Parser;
use super::responder::{FLUSH_BYTES, Parsed, RespResponder};
use super::writer::Writer;
use super::{buffers, wake_batching};
use crate::frontend::Frontend;

const FIRST_ROUTED_BATCH_LEN: usize = 8;
/// After publishing this many bytes, a connection yields so that the subscribers can send them. Otherwise their
/// mailboxes would fill up, and they would be dropped as too slow.
const PUBLISH_TURN_BYTES: usize = 64 << 10;

pub(super) struct Connection {
    pub(super) frontend: Arc<Frontend>,
    pub(super) stream: Stream,
    client: Arc<Client>,
    pub(super) memory_charge: MemoryCharge,
    pub(super) stopwatch: Stopwatch,
    pub(super) session: Session,
    pub(super) inbox: Arc<Inbox>,
    pub(super) input: Vec<u8>,
    pub(super) last_read_at: Millis,
    pub(super) parser: Parser,
    /// This says how far the parser's batch of commands has been run.
    pub(super) pipeline: Pipeline,
    /// This many commands are routed to other nodes together. The number shrinks when replies are large, since they are
    /// all held in memory at once.
    pub(super) routed_batch_len: usize,
    pub(super) output: Writer,
    /// These replies in `output` wait for followers to confirm a write.
    pub(super) tickets: Vec<(Range<usize>, Ticket)>,
    /// This token is held from the first wait for another node until the replies are sent, so that a shutdown does not
    /// lose them.
    pub(super) shutdown_guard: Option<TaskTrackerToken>,
}

pub(super) async fn serve(frontend: Arc<Frontend>, stream: Stream, guard: ClientGuard, front: Front) {
    let _open = frontend.counters.open_connection();
    let client = &guard.client;
    let routing = if front == Front::Plain { Routing::Forward } else { Routing::Direct };
    let mut session = Session::new(front, routing, frontend.access.caller_before_login());
    session.id = client.id;
    session.peer_address = client.address.to_string();
    session.client = Some(client.clone());
    let mut connection = Connection {
        frontend: frontend.clone(),
        stream,
        client: client.clone(),
        memory_charge: client.memory_charge(),
        stopwatch: Stopwatch::default(),
        session,
        inbox: frontend.inboxes.open(client.id),
        input: Vec::new(),
        last_read_at: 0,
        parser: Parser::default(),
        pipeline: Pipeline::default(),
        routed_batch_len: FIRST_ROUTED_BATCH_LEN,
        output: Writer::default(),
        tickets: Vec::new(),
        shutdown_guard: None,
    };
    if client.is_excess {
        connection.output.error(ErrorCode::Rejected, &client.excess_message());
        connection.session.quitting = true;
    }
    if let Some(Err(error)) = client.hangup.run_until_cancelled(connection.run()).await {
        tracing::debug!(address = %client.address, %error, "a Redis connection failed");
    }
    frontend.inboxes.close(client.id);
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        loop {
            let (parsed, batch_len) = match self.session.caller {
                Caller::Anonymous => (self.parser.parse_before_login(&mut self.input), 1),
                _ => (self.parser.parse(&mut self.input, self.frontend.views.limits()), MAX_COMMANDS),
            };
            // More input may be read while a command or its reply waits, which this length lets the loop detect.
            let received = self.input.len();
            self.pipeline.reset();
            self.push_invalidations();
            while self.pipeline.next < self.parser.len() && !self.session.quitting {
                match self.run_here() {
                    _ if self.session.quitting => {}
                    Stop::Finished if self.output.bytes.len() < FLUSH_BYTES => {}
                    Stop::Finished | Stop::Full => self.flush().await?,
                    Stop::TurnOver => {
                        self.flush().await?;
                        tokio::task::yield_now().await;
                    }
                    Stop::SetAside => self.pipeline.next = Box::pin(self.run_routed(self.pipeline.next)).await?,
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
                wake_batching::join_round().await;
            }
            self.flush().await?;
            if self.input.len() > received {
                self.parser.compact(&mut self.input);
            } else if self.read().await? == 0 {
                return Ok(());
            }
        }
    }

    /// Runs the batch's next commands, for as long as they can be answered at once.
    fn run_here(&mut self) -> Stop {
        let Self { frontend, client, session, input, parser, pipeline, output, tickets, stopwatch, .. } = self;
        let (view, first) = (frontend.views.load(), pipeline.next);
        buffers::borrow(&mut output.bytes);

        let mut responder = RespResponder { frontend, session, output, tickets, view: view.as_deref(), reply_start: 0 };
        stopwatch.start();
        let requests = Parsed { parser, input };
        let stop = pipeline.run(
            &frontend.router.executor,
            view.as_deref(),
            &SystemClock,
            Some(client),
            &requests,
            &mut responder,
        );
        stopwatch.count(pipeline.next - first);
        stop
    }
}
