//! One `Pipeline` stream to one node.
//!
//! There is no batching timer. Whenever the connection can take a message, it takes everything that is queued, so a
//! lone caller waits for nothing and many callers share messages.

mod blocking;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_proto::v1::cache_client::CacheClient;
use ringcache_proto::v1::{self, Command, ErrorCode, Invalidation, PipelineRequest, Reply, Value};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::AbortHandle;

use self::blocking::Connections;
use crate::dial::{Dialer, is_denied};

/// Callers wait while this much is queued and unsent.
const QUEUE_BYTES: usize = 16 << 20;
/// A message takes no further group of commands once it is this large.
const MESSAGE_BYTES: usize = 256 << 10;
/// What a queued command costs beyond its arguments.
const COMMAND_OVERHEAD_BYTES: usize = 128;
/// Callers get a turn after this many replies, so that the node works on their next commands while the rest are handed out.
const REPLIES_PER_TURN: usize = 128;
pub(crate) const MAX_RESPONSE_BYTES: usize = 2 << 30;

/// Hears of changes to the keys that were read with tracking, before the replies that came with them are handed out.
pub trait Listener: std::fmt::Debug + Send + Sync {
    /// This key may have changed.
    fn invalidate(&self, invalidation: &Invalidation);
    /// Any key may have, or the stream has ended.
    fn invalidate_all(&self);
}

/// The way to one node. It connects on first use, and again on the first use after a failure.
#[derive(Debug)]
pub struct Link(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    address: String,
    room: Semaphore,
    state: Mutex<State>,
    blocking: Connections,
    dialer: Dialer,
    listener: Arc<dyn Listener>,
}

#[derive(Debug, Default)]
struct State {
    queue: VecDeque<Group>,
    waiting: HashMap<u64, oneshot::Sender<Value>>,
    next_id: u64,
    /// Commands with a lower id have been handed to the connection.
    first_unsent_id: u64,
    /// Counts streams, so that one that has been given up cannot touch its successor's commands.
    stream: u64,
    task: Option<AbortHandle>,
    /// The node has answered this stream's headers. Nothing is sent before, so a hung node leaves no doubt.
    open: bool,
    has_tracked: bool,
    sender: Option<Waker>,
    /// When a reply last came, or the wait for one began.
    last_progress: Option<Instant>,
}

/// Commands that must travel in one message, and the room they hold in the queue.
#[derive(Debug)]
struct Group {
    first: Command,
    rest: Vec<Command>,
    bytes: usize,
}

/// The reply to one command. Failures of the link arrive as errors in the value.
///
/// Dropping it withdraws the command if it is still queued.
#[derive(Debug)]
pub struct Pending {
    id: u64,
    reply: oneshot::Receiver<Value>,
}

impl Future for Pending {
    type Output = Value;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Value> {
        let closed = |_| failure(ErrorCode::OutcomeUnknown, "the link was closed");
        Pin::new(&mut self.reply).poll(context).map(|reply| reply.unwrap_or_else(closed))
    }
}

impl Link {
    /// A link to the node with this gRPC address.
    pub fn new(address: &str, dialer: Dialer, listener: Arc<dyn Listener>) -> Self {
        let (room, state, blocking) = (Semaphore::new(QUEUE_BYTES), Mutex::default(), Connections::new(dialer.clone()));
        Self(Arc::new(Shared { address: address.into(), room, state, blocking, dialer, listener }))
    }

    /// The node's gRPC address.
    pub fn address(&self) -> &str {
        &self.0.address
    }

    /// The way to the same node for commands that wait there.
    pub fn blocking(&self) -> &Connections {
        &self.0.blocking
    }

    /// Queues a command, once the queue has room.
    pub async fn send(&self, mut command: Command) -> Pending {
        let bytes = self.reserve(std::slice::from_ref(&command)).await;
        let mut state = self.0.state.lock();
        let pending = state.expect_reply(&mut command);
        self.enqueue(&mut state, Group { first: command, rest: Vec::new(), bytes });
        pending
    }

    /// Queues commands that travel in one message, so that those for one slot run in order.
    pub async fn send_together(&self, mut commands: Vec<Command>) -> Vec<Pending> {
        if commands.is_empty() {
            return Vec::new();
        }
        let bytes = self.reserve(&commands).await;
        let mut state = self.0.state.lock();
        let pending = commands.iter_mut().map(|command| state.expect_reply(command)).collect();
        self.enqueue(&mut state, Group { first: commands.remove(0), rest: commands, bytes });
        pending
    }

    /// Gives up on a reply. Returns true if the command was not sent, and now never will be.
    pub fn withdraw(&self, pending: Pending) -> bool {
        let mut state = self.0.state.lock();
        state.waiting.remove(&pending.id).is_some() && pending.id >= state.first_unsent_id
    }

    /// Whether commands have waited this long without any reply arriving.
    pub(crate) fn is_stalled(&self, patience: Duration) -> bool {
        let state = self.0.state.lock();
        !state.waiting.is_empty() && state.last_progress.is_some_and(|time| time.elapsed() > patience)
    }

    /// Closes the stream and fails everything that waits on it.
    pub fn reset(&self, reason: &str) {
        let stream = self.0.state.lock().stream;
        self.0.close(stream, ErrorCode::OutcomeUnknown, reason);
    }

    async fn reserve(&self, commands: &[Command]) -> usize {
        let size = |command: &Command| COMMAND_OVERHEAD_BYTES + command.args.iter().map(|arg| arg.len()).sum::<usize>();
        let bytes = commands.iter().map(size).sum::<usize>().min(QUEUE_BYTES);
        match self.0.room.try_acquire_many(bytes as u32) {
            Ok(permit) => permit.forget(),
            Err(_) => self.0.room.acquire_many(bytes as u32).await.expect("the semaphore is never closed").forget(),
        }
        bytes
    }

    fn enqueue(&self, state: &mut State, group: Group) {
        state.queue.push_back(group);
        if let Some(sender) = state.sender.take() {
            sender.wake();
        }
        if state.task.is_none() {
            state.task = Some(tokio::spawn(self.0.clone().run(state.stream)).abort_handle());
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.reset("the link was closed");
    }
}

impl State {
    fn expect_reply(&mut self, command: &mut Command) -> Pending {
        if self.waiting.is_empty() {
            self.last_progress = Some(Instant::now());
        }
        self.has_tracked |= command.track;
        command.id = self.next_id;
        self.next_id += 1;
        let (sender, reply) = oneshot::channel();
        self.waiting.insert(command.id, sender);
        Pending { id: command.id, reply }
    }

    /// Whether anyone still waits for this command. Forgets it if not.
    fn is_wanted(&mut self, id: u64) -> bool {
        let wanted = self.waiting.get(&id).is_some_and(|caller| !caller.is_closed());
        if !wanted {
            self.waiting.remove(&id);
        }
        wanted
    }
}

impl Shared {
    async fn run(self: Arc<Self>, stream: u64) {
        match self.exchange(stream).await {
            Ok(()) => self.close(stream, ErrorCode::Unavailable, &format!("{} is stopping", self.address)),
            Err((fate, reason)) => self.close(stream, fate, &reason),
        }
    }

    /// Runs the stream. `Ok` means that the node closed it in good order, and ran nothing that it did not answer.
    async fn exchange(self: &Arc<Self>, stream: u64) -> Result<(), (ErrorCode, String)> {
        let unknown = |reason: String| (ErrorCode::OutcomeUnknown, reason);
        let broken = |status: tonic::Status| match is_denied(&status) {
            true => (ErrorCode::Denied, status.message().to_owned()),
            false => unknown(format!("the connection to {} broke: {}", self.address, status.message())),
        };
        let channel = self.dialer.dial(&self.address).await.map_err(unknown)?;
        let mut client = CacheClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let shared = self.clone();
        let requests = futures_util::stream::poll_fn(move |context| shared.poll_request(stream, context));
        let mut responses = client.pipeline(requests).await.map_err(broken)?.into_inner();
        if let mut state = self.state.lock()
            && state.stream == stream
        {
            state.open = true;
            state.sender.take().into_iter().for_each(Waker::wake);
        }
        while let Some(response) = responses.message().await.map_err(broken)? {
            response.invalidations.iter().for_each(|invalidation| self.listener.invalidate(invalidation));
            if response.invalidate_all {
                self.listener.invalidate_all();
            }
            let mut replies = response.replies.into_iter();
            while replies.len() > 0 {
                self.deliver(replies.by_ref().take(REPLIES_PER_TURN));
                if replies.len() > 0 {
                    tokio::task::yield_now().await;
                }
            }
            if response.closing {
                return Ok(());
            }
        }
        Err(unknown(format!("{} closed the stream", self.address)))
    }

    fn deliver(&self, replies: impl Iterator<Item = Reply>) {
        let mut state = self.state.lock();
        state.last_progress = Some(Instant::now());
        for reply in replies {
            if let Some(caller) = state.waiting.remove(&reply.id) {
                let _ = caller.send(reply.value.unwrap_or_default());
            }
        }
    }

    fn poll_request(&self, stream: u64, context: &Context<'_>) -> Poll<Option<PipelineRequest>> {
        let mut state = self.state.lock();
        if state.stream != stream {
            return Poll::Ready(None);
        }
        let mut commands: Vec<Command> = Vec::with_capacity(state.queue.len().min(1024));
        let mut bytes = 0;
        while state.open && (bytes < MESSAGE_BYTES || commands.is_empty()) {
            let Some(group) = state.queue.pop_front() else { break };
            bytes += group.bytes;
            for command in std::iter::once(group.first).chain(group.rest) {
                state.first_unsent_id = command.id + 1;
                if state.is_wanted(command.id) {
                    commands.push(command);
                }
            }
        }
        self.room.add_permits(bytes);
        if commands.is_empty() {
            state.sender = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(PipelineRequest { commands }))
    }

    /// Ends the stream. Commands that were sent fail with `fate_of_sent`; the rest certainly did not run.
    fn close(&self, stream: u64, fate_of_sent: ErrorCode, reason: &str) {
        let mut state = self.state.lock();
        if state.stream != stream {
            return;
        }
        let next_id = state.next_id;
        let fresh = State { next_id, first_unsent_id: next_id, stream: stream + 1, ..State::default() };
        let old = std::mem::replace(&mut *state, fresh);
        drop(state);
        if old.open && old.has_tracked {
            self.listener.invalidate_all();
        }
        self.room.add_permits(old.queue.iter().map(|group| group.bytes).sum());
        for (id, caller) in old.waiting {
            let is_final = id < old.first_unsent_id || fate_of_sent == ErrorCode::Denied;
            let code = if is_final { fate_of_sent } else { ErrorCode::Unavailable };
            let _ = caller.send(failure(code, reason));
        }
        old.sender.into_iter().for_each(Waker::wake);
        old.task.iter().for_each(AbortHandle::abort);
    }
}

pub(crate) fn failure(code: ErrorCode, reason: &str) -> Value {
    v1::Error { code: code.into(), message: reason.into(), ..Default::default() }.into()
}
