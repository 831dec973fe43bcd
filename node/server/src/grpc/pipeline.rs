//! Serves the `Pipeline` stream. Commands run inside the response stream's own task, so a batch passes through no
//! channel, and the node stops reading from a client that does not read its replies.

use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use prost::Message;
use ringcache_access::Caller;
use ringcache_base::Error;
use ringcache_commands::Route;
use ringcache_engine::observe::{Inbox, Tracker};
use ringcache_net::{Client, MemoryCharge};
use ringcache_proto::v1::{Command, PipelineRequest, PipelineResponse, Reply};
use ringcache_telemetry::CountGuard;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Status, Streaming};

use super::bodies::charge_if_large;
use super::dispatch::{Dispatch, RESPONSE_BYTES};
use crate::frontend::Frontend;

/// The stream is not read while deferred commands take up this many bytes. Each counts as its size plus
/// `COMMAND_OVERHEAD_BYTES`.
const WAITING_BYTES: usize = 32 << 20;
const COMMAND_OVERHEAD_BYTES: usize = 512;

/// The reply to a deferred command keeps its share of `WAITING_BYTES`, and its memory charge, until it joins a
/// response.
type DeferredReply = (Reply, Arc<OwnedSemaphorePermit>, Option<MemoryCharge>);

struct PipelineStream {
    frontend: Arc<Frontend>,
    client: Arc<Client>,
    /// This is `None` once no more requests will be read.
    requests: Option<Streaming<PipelineRequest>>,
    dispatch: Dispatch,
    /// Each permit stands for one byte of deferred commands.
    room: Arc<Semaphore>,
    /// Each permit stands for one byte of blocking commands, such as `BLPOP`.
    blocked_room: Arc<Semaphore>,
    deferred_sender: mpsc::UnboundedSender<DeferredReply>,
    deferred_replies: mpsc::UnboundedReceiver<DeferredReply>,
    /// This counts the deferred commands whose replies have not been put in a response yet.
    pending_replies: usize,
    inbox: Arc<Inbox>,
    tracker: Arc<Tracker>,
    closing: CancellationToken,
    is_closed: bool,
    _open: CountGuard,
}

pub(super) fn serve(
    frontend: Arc<Frontend>,
    caller: Caller,
    client: Arc<Client>,
    requests: Streaming<PipelineRequest>,
) -> BoxStream<PipelineResponse> {
    let (deferred_sender, deferred_replies) = mpsc::unbounded_channel();
    let inbox = Arc::<Inbox>::default();
    let pipeline = Box::new(PipelineStream {
        requests: Some(requests),
        dispatch: Dispatch::new(caller, client.clone()),
        room: Arc::new(Semaphore::new(WAITING_BYTES)),
        blocked_room: Arc::new(Semaphore::new(WAITING_BYTES)),
        deferred_sender,
        deferred_replies,
        pending_replies: 0,
        tracker: Tracker::new(inbox.clone()),
        inbox,
        closing: frontend.shutdown.closing.child_token(),
        is_closed: false,
        _open: frontend.counters.open_connection(),
        frontend,
        client,
    });
    Box::pin(futures_util::stream::try_unfold(pipeline, |mut pipeline| async move {
        Ok(pipeline.next().await?.map(|response| (response, pipeline)))
    }))
}

impl PipelineStream {
    async fn next(&mut self) -> Result<Option<PipelineResponse>, Status> {
        loop {
            if !self.dispatch.is_finished() {
                if self.dispatch.is_turn_over {
                    // A yield lets the runtime poll its sockets and timers only if nothing else wakes the task, and
                    // HTTP/2 wakes this one as soon as it has sent the last reply. So another task does the yielding.
                    let _ = tokio::spawn(tokio::task::yield_now()).await;
                } else {
                    tokio::task::consume_budget().await;
                }
                let replies = self.dispatch.run(&self.frontend);
                if !replies.is_empty() {
                    return Ok(Some(self.response(replies)));
                }
                continue;
            }
            let wanted = match self.dispatch.deferred.len() {
                0 => 0,
                len => (self.dispatch.deferred.bytes() + len * COMMAND_OVERHEAD_BYTES).min(WAITING_BYTES),
            };
            if wanted == 0 && self.requests.is_none() && self.pending_replies == 0 {
                let says_closing = self.closing.is_cancelled() && !std::mem::replace(&mut self.is_closed, true);
                return Ok(says_closing.then_some(PipelineResponse { closing: true, ..Default::default() }));
            }
            let is_reading = wanted == 0 && self.requests.is_some();
            tokio::select! {
                biased;
                Ok(room) = self.room.clone().acquire_many_owned(wanted as u32), if wanted > 0 => self.spawn_deferred(room),
                Some((first, ..)) = self.deferred_replies.recv(), if self.pending_replies > 0 => {
                    let replies = self.take_deferred_replies(first);
                    return Ok(Some(self.response(replies)));
                }
                () = self.inbox.ready() => return Ok(Some(self.response(Vec::new()))),
                () = self.closing.cancelled(), if is_reading => self.requests = None,
                request = async { self.requests.as_mut().expect("it is reading").message().await }, if is_reading => {
                    match request? {
                        Some(request) => {
                            self.dispatch.begin(request.commands);
                            self.dispatch.track(&self.frontend, &self.tracker);
                        }
                        None => self.requests = None,
                    }
                }
            }
        }
    }

    fn response(&self, replies: Vec<Reply>) -> PipelineResponse {
        let mail = self.inbox.take().unwrap_or_default();
        PipelineResponse { replies, closing: false, invalidations: mail.keys, invalidate_all: mail.everything }
    }

    fn spawn_deferred(&mut self, room: OwnedSemaphorePermit) {
        let mut deferred = std::mem::take(&mut self.dispatch.deferred);
        self.pending_replies += deferred.len();
        let frontend = self.frontend.clone();
        let sender = self.deferred_sender.clone();
        let blocked_room = self.blocked_room.clone();
        let client = self.client.clone();
        let commands_charge = charge_if_large(&self.client, deferred.bytes());
        self.frontend.shutdown.requests.spawn(async move {
            let _commands_charge = commands_charge;
            let pass_on = |reply: Reply, room| {
                let charge = charge_if_large(&client, reply.encoded_len());
                let _ = sender.send((reply, room, charge));
            };
            let blocking = deferred.take_blocking(&frontend);
            let room = Arc::new(room);
            deferred.finish(&frontend, |reply| pass_on(reply, room.clone())).await;
            let blocked =
                blocking.into_iter().map(|command| run_blocking(&frontend, command, &blocked_room, room.clone()));
            let blocked: FuturesUnordered<_> = blocked.collect();
            drop(room);
            // A blocked command must not take an element for a client that has gone.
            let mut answers = pin!(blocked.take_until(sender.closed()));
            while let Some((reply, room)) = answers.next().await {
                pass_on(reply, room);
            }
        });
    }

    fn take_deferred_replies(&mut self, first: Reply) -> Vec<Reply> {
        let (mut bytes, mut replies) = (first.encoded_len(), vec![first]);
        while bytes < RESPONSE_BYTES
            && let Ok((reply, ..)) = self.deferred_replies.try_recv()
        {
            bytes += reply.encoded_len();
            replies.push(reply);
        }
        self.pending_replies -= replies.len();
        replies
    }
}

/// Runs a blocking command, which is charged to `blocked_room` instead of its message's `room`. If blocked commands
/// could use up `room`, the stream would stop being read, and the command that wakes them might never arrive.
async fn run_blocking(
    frontend: &Frontend,
    command: Command,
    blocked_room: &Arc<Semaphore>,
    room: Arc<OwnedSemaphorePermit>,
) -> (Reply, Arc<OwnedSemaphorePermit>) {
    let id = command.id;
    let bytes = command.encoded_len() + COMMAND_OVERHEAD_BYTES;
    let Ok(own_room) = blocked_room.clone().try_acquire_many_owned(bytes as u32) else {
        let refusal = Error::fixed("ERR the commands blocked on this stream are over the limit of 32 MiB");
        return (Reply { id, value: Some(refusal.into()) }, room);
    };
    drop(room);
    (Reply { id, value: frontend.router.run_each(vec![command]).await.pop() }, Arc::new(own_room))
}
