//! Runs commands that wait for a [`WakeCondition`], such as `BLPOP` and `LOCK.WAIT`.
//!
//! The node that received the command first runs it without waiting. If there was nothing for it, it waits in one of two ways:
//!
//! - The command is *held* on the primary of its keys, where the write that it waits for runs it at once, as in Redis.
//! - The node asks the primaries to *wake* it, and then runs the command again. Locks and fill leases wait like this, and so
//!   does a pop whose keys are in several slots, since two primaries could each hand it an element.
//!
//! Either wait begins again elsewhere when a slot moves or fails over.

mod held;
mod undo;
mod woken;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::select_all;
use ringcache_base::{Error, is_null};
use ringcache_cluster::{Level, View, Views};
use ringcache_commands::{Block, Blocking, Flags, LAST_ID, Route, Spec, Wait, borrow};
use ringcache_engine::observe::WakeCondition;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Ack, Command, ErrorCode, Null, Routing, Value};
use ringcache_telemetry::{Counters, WaitPlace};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use self::held::Held;
use self::undo::Undo;
use crate::executor::Executor;
use crate::forward::{Forwarder, RECHECK};
use crate::options::Options;

const MAX_KEYS: usize = 1024;

/// Holds what a blocked command needs while it waits.
pub(crate) struct Blocker<'a> {
    /// The router is shared, since putting an element back may outlast the command.
    pub(crate) router: Arc<dyn Route>,
    pub(crate) executor: &'a Executor,
    pub(crate) forwarder: &'a Forwarder,
    pub(crate) views: &'a Views,
    pub(crate) counters: &'a Counters,
    pub(crate) closing: &'a CancellationToken,
}

/// Describes a command that is waiting.
struct Waiter {
    spec: &'static Spec,
    blocking: Blocking,
    options: Options,
    wait: Wait,
    /// The client began to wait at this time, which `since_us` gives in Unix microseconds.
    since: Instant,
    since_us: u64,
}

impl Blocker<'_> {
    /// Runs a command that [waits](Spec::wait). Dropping the future gives up.
    pub(crate) async fn run(&self, spec: &'static Spec, wait: Wait, options: Options, mut command: Command) -> Value {
        let Some(blocking) = spec.blocking else { unreachable!("{} does not block", spec.name) };
        if spec.flags.contains(Flags::SYNC) {
            command.set_ack(Ack::Sync);
        }
        let waited = Duration::from_micros(std::mem::take(&mut command.waited_us));
        let since_us =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(waited).as_micros();
        let since = Instant::now().checked_sub(waited).unwrap_or_else(Instant::now);
        let waiter = Waiter { spec, blocking, options, wait, since, since_us: since_us as u64 };
        if waiter.sources(&command.args).count() > MAX_KEYS {
            return Error::rejected(format!("ERR a command can wait for at most {MAX_KEYS} keys")).into();
        }
        if !waited.is_zero() {
            return self.hold_for_peer(&waiter, Held { args: command.args, is_further: command.is_further_wait }).await;
        }
        let last_ids = self.last_ids(&waiter, &command).await;
        if let Some(error) = last_ids.iter().find(|id| id.as_error().is_some()) {
            return error.clone();
        }
        if let Some(answer) = self.poll(&waiter, &command).await {
            return answer;
        }
        for (&(_, word), id) in waiter.wait.relative_ids.iter().zip(last_ids) {
            if let Some(Kind::Data(id)) = id.kind {
                command.args[word] = id;
            }
        }
        self.wait(&waiter, &command).await
    }

    /// Waits for a command that has found nothing, and whose arguments are therefore known to be valid.
    async fn wait(&self, waiter: &Waiter, command: &Command) -> Value {
        let mut count = None;
        loop {
            let view = self.views.wait_for(|_| true).await;
            if let Some(commands) = waiter.commands_to_hold(&view, &command.args) {
                count = None;
                let waits = commands
                    .into_iter()
                    .enumerate()
                    .map(|(index, args)| self.hold(waiter, &view, Held { args, is_further: index > 0 }).boxed());
                if let (Some(answer), ..) = select_all(waits).await {
                    return answer;
                }
                if !waiter.is_due() && self.views.version() == view.map.version {
                    sleep(RECHECK).await;
                }
            } else {
                count.get_or_insert_with(|| self.counters.count_blocked(WaitPlace::Here));
                tokio::select! {
                    biased;
                    () = self.closing.cancelled() => {}
                    () = waiter.due() => {}
                    () = self.await_wake(waiter, &command.args) => {}
                }
            }
            if self.closing.is_cancelled() {
                return stopping();
            } else if waiter.is_due() {
                return timed_out();
            }
            // A client that is already waiting goes on waiting while its slot is not served.
            match self.poll(waiter, command).await {
                Some(answer) if !is_unavailable(&answer) => return answer,
                _ => {}
            }
        }
    }

    /// Returns the last id of each stream that is to be read from its present end.
    async fn last_ids(&self, waiter: &Waiter, command: &Command) -> Vec<Value> {
        let ask = |&(key, _): &(usize, usize)| Command {
            args: vec![LAST_ID.into(), command.args[key].clone()],
            ..command.clone()
        };
        let commands: Vec<Command> = waiter.wait.relative_ids.iter().map(ask).collect();
        if commands.is_empty() { Vec::new() } else { self.router.run_each(commands).await }
    }

    /// Runs the command without waiting. Returns `None` if there was nothing for it.
    async fn poll(&self, waiter: &Waiter, command: &Command) -> Option<Value> {
        let run = |args: Vec<Bytes>| {
            let (router, command) = (self.router.clone(), Command { args, ..command.clone() });
            async move { router.run_each(vec![command]).await.remove(0) }
        };
        let option_words = &waiter.wait.option_words;
        if !option_words.is_empty() {
            let kept = command.args.iter().enumerate().filter(|(index, _)| !option_words.contains(index));
            return Some(run(kept.map(|(_, word)| word.clone()).collect()).await).filter(|value| !is_null(value));
        }
        let is_split = self.views.get().is_some_and(|view| waiter.is_split(&view, &command.args));
        for args in if is_split { waiter.for_each_key(&command.args) } else { vec![command.args.clone()] } {
            // No command waits inside a block.
            let mut block = Block::new(Bytes::copy_from_slice(waiter.spec.keys.first_of(&args)));
            block.push(waiter.spec, waiter.options.db, &args);
            let only_item = |value: Value| {
                if value.as_error().is_some() { value } else { value.into_items().pop().unwrap_or_default() }
            };
            let answer = run(block.into_args()).map(only_item).boxed().shared();
            let mut undo = Undo::new(&self.router, waiter, args, answer.clone().map(Some).boxed());
            let value = answer.await;
            undo.disarm();
            if !is_null(&value) {
                return Some(value);
            }
        }
        None
    }
}

impl Waiter {
    /// Returns the keys that the command waits for. One that also stores, such as `BLMOVE`, waits only for its first.
    fn sources<'a>(&self, args: &'a [Bytes]) -> impl Iterator<Item = &'a Bytes> + use<'a> {
        let count = if self.spec.flags.contains(Flags::GROWS) { 1 } else { usize::MAX };
        self.spec.keys.indexes(args).take(count).map(|index| &args[index])
    }

    fn deadline(&self) -> Option<Instant> {
        self.since.checked_add(Duration::from_millis(self.wait.limit_ms?))
    }

    fn is_due(&self) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= Instant::now())
    }

    async fn due(&self) {
        match self.deadline() {
            Some(deadline) => sleep_until(deadline).await,
            None => std::future::pending().await,
        }
    }

    /// Whether the keys are in several slots, and so have to be tried one at a time.
    fn is_split(&self, view: &View, args: &[Bytes]) -> bool {
        let words = borrow(args);
        let mut slots = self.spec.slots(&words, self.options.db, &view.layout);
        let may_split =
            !view.is_alone && self.options.routing == Routing::Forward && !self.spec.flags.contains(Flags::GROWS);
        may_split && slots.next().is_some_and(|first| slots.any(|slot| slot != first))
    }

    /// Returns the command with each of its keys alone.
    fn for_each_key(&self, args: &[Bytes]) -> Vec<Vec<Bytes>> {
        let keys: Vec<usize> = self.spec.keys.indexes(args).collect();
        let (before, after) = (&args[..keys[0]], &args[keys[0] + keys.len()..]);
        let alone = |(number, &key): (usize, &usize)| match self.blocking.cue {
            WakeCondition::Entries | WakeCondition::GroupEntries => {
                [before, &[args[key].clone(), after[number].clone()]].concat()
            }
            _ => {
                let mut alone = [before, &args[key..=key], after].concat();
                if self.spec.keys.first == 0 {
                    alone[keys[0] - 1] = ringcache_commands::number(1);
                }
                alone
            }
        };
        keys.iter().enumerate().map(alone).collect()
    }

    /// Returns the commands to hold on the primaries, of which the first to be answered counts. Returns `None` if the
    /// waiter has to be woken instead.
    fn commands_to_hold(&self, view: &View, args: &[Bytes]) -> Option<Vec<Vec<Bytes>>> {
        let is_split = self.is_split(view, args);
        match self.blocking.cue {
            WakeCondition::Vacancy | WakeCondition::Fill => None,
            WakeCondition::Elements(_) if is_split || view.map.settings.level < Level::SECOND => None,
            WakeCondition::Entries if is_split => Some(self.for_each_key(args)),
            _ => Some(vec![args.to_vec()]),
        }
    }
}

fn is_unavailable(value: &Value) -> bool {
    value.as_error().is_some_and(|error| error.code() == ErrorCode::Unavailable)
}

fn timed_out() -> Value {
    Kind::NullArray(Null::default()).into()
}

fn stopping() -> Value {
    Error::new(ErrorCode::Unavailable, "UNBLOCKED this node is stopping".into()).into()
}
