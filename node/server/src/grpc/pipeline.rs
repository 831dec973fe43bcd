//! The `Pipeline` stream. It runs inside the response stream's own task, so a batch costs no channel hop, and a client
//! that does not read stops being read.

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
use ringcache_telemetry::Counted;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Status, Streaming};

use super::bodies::hold;
use super::dispatch::{Dispatch, RESPONSE_BYTES};
use crate::frontend::Frontend;

/// The stream is not read while commands of this many bytes are waiting, each counted with an overhead.
const WAITING_BYTES: usize = 32 << 20;
const COMMAND_OVERHEAD_BYTES: usize = 512;

/// A late reply. It holds its share of the room until it has been passed on.
type Late = (Reply, Arc<OwnedSemaphorePermit>, Option<MemoryCharge>);

struct PipelineStream {
    frontend: Arc<Frontend>,
    client: Arc<Client>,
    /// `None` once no more will be read.
    requests: Option<Streaming<PipelineRequest>>,
    dispatch: Dispatch,
    room: Arc<Semaphore>,
    blocked_room: Arc<Semaphore>,
    late_sender: mpsc::UnboundedSender<Late>,
    late: mpsc::UnboundedReceiver<Late>,
    /// Replies that tasks still owe.
    owed: usize,
    inbox: Arc<Inbox>,
    tracker: Arc<Tracker>,
    closing: CancellationToken,
    is_closed: bool,
    _open: Counted,
}

pub(super) fn serve(
    frontend: Arc<Frontend>,
    caller: Caller,
    client: Arc<Client>,
    requests: Streaming<PipelineRequest>,
) -> BoxStream<PipelineResponse> {
    let (late_sender, late) = mpsc::unbounded_channel();
    let inbox = Arc::<Inbox>::default();
    let pipeline = Box::new(PipelineStream {
        requests: Some(requests),
        dispatch: Dispatch::new(caller, client.clone()),
        room: Arc::new(Semaphore::new(WAITING_BYTES)),
        blocked_room: Arc::new(Semaphore::new(WAITING_BYTES)),
        late_sender,
        late,
        owed: 0,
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
                    tokio::task::yield_now().await;
                } else {
                    tokio::task::consume_budget().await;
                }
                let replies = self.dispatch.run(&self.frontend);
                if !replies.is_empty() {
                    return Ok(Some(self.response(replies)));
                }
                continue;
            }
            let wanted = match self.dispatch.later.len() {
                0 => 0,
                len => (self.dispatch.later.bytes() + len * COMMAND_OVERHEAD_BYTES).min(WAITING_BYTES),
            };
            if wanted == 0 && self.requests.is_none() && self.owed == 0 {
                let says_closing = self.closing.is_cancelled() && !std::mem::replace(&mut self.is_closed, true);
                return Ok(says_closing.then_some(PipelineResponse { closing: true, ..Default::default() }));
            }
            let is_reading = wanted == 0 && self.requests.is_some();
            tokio::select! {
                biased;
                Ok(room) = self.room.clone().acquire_many_owned(wanted as u32), if wanted > 0 => self.finish_later(room),
                Some((first, ..)) = self.late.recv(), if self.owed > 0 => {
                    let replies = self.late_replies(first);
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

    fn finish_later(&mut self, room: OwnedSemaphorePermit) {
        let mut later = std::mem::take(&mut self.dispatch.later);
        self.owed += later.len();
        let (frontend, sender, blocked_room) =
            (self.frontend.clone(), self.late_sender.clone(), self.blocked_room.clone());
        let (client, commands_held) = (self.client.clone(), hold(&self.client, later.bytes()));
        self.frontend.shutdown.requests.spawn(async move {
            let (_commands_held, pass_on) = (commands_held, |reply: Reply, room| {
                let held = hold(&client, reply.encoded_len());
                let _ = sender.send((reply, room, held));
            });
            let (blocking, room) = (later.take_blocking(&frontend), Arc::new(room));
            later.finish(&frontend, |reply| pass_on(reply, room.clone())).await;
            let blocked = blocking.into_iter().map(|command| block(&frontend, command, &blocked_room, room.clone()));
            let blocked: FuturesUnordered<_> = blocked.collect();
            drop(room);
            // A blocked command must not take an element for a client that has gone.
            let mut answers = pin!(blocked.take_until(sender.closed()));
            while let Some((reply, room)) = answers.next().await {
                pass_on(reply, room);
            }
        });
    }

    fn late_replies(&mut self, first: Reply) -> Vec<Reply> {
        let (mut bytes, mut replies) = (first.encoded_len(), vec![first]);
        while bytes < RESPONSE_BYTES
            && let Ok((reply, ..)) = self.late.try_recv()
        {
            bytes += reply.encoded_len();
            replies.push(reply);
        }
        self.owed -= replies.len();
        replies
    }
}

/// Runs a blocking command in room of its own. Were it to keep its message's, what would wake it might never be read.
async fn block(
    frontend: &Frontend,
    command: Command,
    blocked_room: &Arc<Semaphore>,
    room: Arc<OwnedSemaphorePermit>,
) -> (Reply, Arc<OwnedSemaphorePermit>) {
    let (id, bytes) = (command.id, command.encoded_len() + COMMAND_OVERHEAD_BYTES);
    let Ok(own_room) = blocked_room.clone().try_acquire_many_owned(bytes as u32) else {
        let refusal = Error::fixed("ERR the commands blocked on this stream are over the limit of 32 MiB");
        return (Reply { id, value: Some(refusal.into()) }, room);
    };
    drop(room);
    (Reply { id, value: frontend.router.run_each(vec![command]).await.pop() }, Arc::new(own_room))
}
