//! Runs the commands of one gRPC message that can be answered at once, and sets the others aside.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashSet;
use prost::Message;
use ringcache_base::limits::Limits;
use ringcache_base::{Error, Front, Result, ValueReply};
use ringcache_proto::v1::{Command, Reply, Value};
use smallvec::SmallVec;

use crate::access::Caller;
use crate::command::{Handler, Spec, resolve};
use crate::net::Client;
use crate::node::Node;
use crate::replication::Ticket;
use crate::route::{self, Batch, ENTRY_LEAD, Options, Outcome, Prepared};
use crate::tracking::{self, Tracker};

/// Commands prefetched together.
const GROUP: usize = 64;
/// A response takes no more replies once it is this large, or this long.
pub(super) const RESPONSE_BYTES: usize = 1 << 20;
const RESPONSE_REPLIES: usize = 1024;

/// A valid command: where its first key is, if it has keys, and its options.
type Checked = (Option<Prepared>, Options);

/// One message's commands.
pub(super) struct Dispatch {
    caller: Caller,
    client: Arc<Client>,
    /// When the message came.
    since: Instant,
    commands: VecDeque<Command>,
    /// What could not be answered at once.
    pub(super) later: Later,
    /// Slots with a command in `later`, which commands after it must not overtake.
    blocked: HashSet<u16>,
    is_all_blocked: bool,
}

#[derive(Default)]
pub(super) struct Later {
    since: Option<Instant>,
    commands: Vec<Command>,
    /// Replies that wait for followers, and their tickets, labelled with indexes into `unconfirmed`.
    unconfirmed: Vec<Reply>,
    tickets: Vec<(usize, Ticket)>,
}

impl Dispatch {
    pub(super) fn new(caller: Caller, client: Arc<Client>) -> Self {
        Self {
            caller,
            client,
            since: Instant::now(),
            commands: VecDeque::new(),
            later: Later::default(),
            blocked: HashSet::new(),
            is_all_blocked: false,
        }
    }

    /// Takes the next message, once the last is finished.
    pub(super) fn begin(&mut self, mut commands: Vec<Command>) {
        if !matches!(self.caller, Caller::Trusted) {
            commands.iter_mut().for_each(|command| command.user = self.caller.id().0);
        }
        (self.commands, self.blocked, self.is_all_blocked) = (commands.into(), HashSet::new(), false);
        self.since = Instant::now();
    }

    #[inline]
    fn check(&self, command: &Command, limits: Limits) -> Result<(&'static Spec, Options)> {
        let (spec, options) = route::check(command, limits)?;
        self.caller.authorize(spec, &command.args).map(|()| (spec, options))
    }

    /// To be called before anything is run.
    pub(super) fn track(&self, node: &Node, tracker: &Arc<Tracker>) {
        for command in self.commands.iter().filter(|command| command.track) {
            if let Ok((spec, options)) = self.check(command, node.limits()) {
                tracking::track(node, tracker, options.db, spec, &command.args);
            }
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.commands.is_empty()
    }

    /// Runs commands until they are all dealt with or there are enough replies for one response.
    pub(super) fn run(&mut self, node: &Node) -> Vec<Reply> {
        let replies = self.run_some(node);
        node.telemetry.latencies.record(Front::Grpc, self.since, replies.len());
        self.later.since = Some(self.since);
        replies
    }

    fn run_some(&mut self, node: &Node) -> Vec<Reply> {
        let view = node.view.load();
        let Some(view) = view.as_deref() else {
            let mut refusals: Vec<Reply> = Vec::new();
            while let Some(command) = self.commands.pop_front() {
                match self.check(&command, node.limits()) {
                    Ok(_) => self.later.commands.push(command),
                    Err(error) => refusals.push(Reply { id: command.id, value: Some(error.into()) }),
                }
            }
            return refusals;
        };
        let client = self.client.clone();
        let mut batch = Batch::new(node, view).sent_by(&client);
        let (mut replies, mut bytes) = (Vec::with_capacity(self.commands.len().min(RESPONSE_REPLIES)), 0);
        let mut sink = ValueReply::default();
        while !self.commands.is_empty() && replies.len() < RESPONSE_REPLIES {
            let prepare = |command: &Command| {
                let (spec, options) = self.check(command, view.map.settings.limits)?;
                let is_keyed = matches!(spec.handler, Handler::Keyed(..));
                Ok((is_keyed.then(|| batch.prepare(spec, &command.args, options.db)), options))
            };
            let group: SmallVec<[Result<Checked>; GROUP]> = self.commands.iter().take(GROUP).map(prepare).collect();
            batch.prefetch(group.iter().filter_map(|checked| checked.as_ref().ok()?.0));
            let mut group = group.into_iter();
            while let Some(checked) = group.next() {
                if let Some(&Ok((Some(later), _))) = group.as_slice().get(ENTRY_LEAD - 1) {
                    batch.look_ahead(later);
                }
                let command = self.commands.pop_front().expect("the group was taken from these");
                let id = command.id;
                let value = match checked {
                    Ok((prepared, options)) => self.try_run(&mut batch, command, prepared, options, &mut sink),
                    Err(error) => Some(error.into()),
                };
                let Some(value) = value else { continue };
                bytes += value.encoded_len();
                let reply = Reply { id, value: Some(value) };
                if batch.tickets.is_empty() {
                    replies.push(reply);
                } else {
                    self.later
                        .tickets
                        .extend(batch.tickets.drain(..).map(|ticket| (self.later.unconfirmed.len(), ticket)));
                    self.later.unconfirmed.push(reply);
                }
                if bytes >= RESPONSE_BYTES {
                    return replies;
                }
            }
        }
        replies
    }

    fn try_run(
        &mut self,
        batch: &mut Batch<'_>,
        command: Command,
        prepared: Option<Prepared>,
        options: Options,
        sink: &mut ValueReply,
    ) -> Option<Value> {
        let one_slot = prepared.filter(|prepared| prepared.spec.keys.indexes(&command.args).nth(1).is_none());
        let is_free = |prepared: &Prepared| {
            self.later.commands.is_empty()
                || one_slot.is_some() && !self.is_all_blocked && !self.blocked.contains(&prepared.slot)
        };
        if let Some(prepared) = prepared.filter(is_free)
            && batch.run(prepared, &route::borrow(&command.args), options, sink) == Outcome::Done
        {
            return Some(sink.take());
        }
        match one_slot {
            Some(prepared) => drop(self.blocked.insert(prepared.slot)),
            None => self.is_all_blocked = true,
        }
        self.later.commands.push(command);
        None
    }
}

impl Later {
    /// How many replies are owed.
    pub(super) fn len(&self) -> usize {
        self.commands.len() + self.unconfirmed.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.commands.iter().map(Message::encoded_len).chain(self.unconfirmed.iter().map(Message::encoded_len)).sum()
    }

    /// Takes out the commands that may wait for as long as they like.
    pub(super) fn take_blocking(&mut self) -> Vec<Command> {
        self.commands.extract_if(.., |it| resolve(&it.args).is_ok_and(|spec| spec.blocks_for.is_some())).collect()
    }

    pub(super) async fn finish(mut self, node: &Arc<Node>, done: impl Fn(Reply) + Send + Sync) {
        let record =
            |commands: usize| self.since.inspect(|&at| node.telemetry.latencies.record(Front::Grpc, at, commands));
        let is_timed = |command: &Command| resolve(&command.args).is_ok_and(|spec| !spec.may_wait());
        let owed: Vec<(u64, bool)> = self.commands.iter().map(|command| (command.id, is_timed(command))).collect();
        let routed = route::run_all(node, self.commands, |index, value| {
            let (id, is_timed) = owed[index];
            record(is_timed.into());
            done(Reply { id, value: Some(value) });
        });
        let confirmed = async {
            for index in route::confirm(node, self.tickets).await {
                self.unconfirmed[index].value = Some(Error::UNCONFIRMED.into());
            }
            record(self.unconfirmed.len());
            self.unconfirmed.into_iter().for_each(&done);
        };
        tokio::join!(routed, confirmed);
    }
}

/// Runs a single command to its end.
pub(super) async fn execute(node: &Arc<Node>, mut dispatch: Dispatch, command: Command) -> Value {
    dispatch.begin(vec![command]);
    let reply = parking_lot::Mutex::new(dispatch.run(node).pop());
    if dispatch.later.len() > 0 {
        dispatch.later.finish(node, |late| *reply.lock() = Some(late)).await;
    }
    reply.into_inner().and_then(|reply| reply.value).unwrap_or_default()
}
