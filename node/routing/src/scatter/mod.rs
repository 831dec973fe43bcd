//! Runs the slow path's commands, those that have to wait, go to other nodes, or be cut up by slot.
//!
//! Work goes in rounds. Each round runs what it can here, sends the rest to their primaries, one message for each, and
//! waits for the answers. Once a part is held, redirected or sent, later parts for its slot are treated the same way,
//! which keeps them in order.

mod job;
mod remote;

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;
use prost::Message;
use ringcache_base::clock::{self, Millis, SystemClock};
use ringcache_base::{Error, ValueReply};

use ringcache_cluster::{Incarnation, Settings, Slots, View, Views};
use ringcache_commands::{Flags, Handler, Spec, borrow};
use ringcache_engine::MAX_RESEND_MS;
use ringcache_engine::replication::Ticket;

use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{self, Command, ErrorCode, Routing, Value};

use self::job::{Job, Part};
use crate::admission::Outcome;
use crate::batch::Batch;

use crate::executor::Executor;
use crate::forward::{Forwarder, RECHECK};

use crate::options::Options;
use crate::prefetch::Prepared;

/// A sweep goes at most this many slots at a time, so that other requests get in between.
const PIECE_SLOTS: u16 = 64;
type Done<'a> = dyn FnMut(usize, Value) + Send + 'a;

pub(crate) struct Scatter<'a> {
    executor: &'a Executor,
    forwarder: &'a Forwarder,
    views: &'a Views,
    jobs: Vec<Job>,
    pending: VecDeque<Part>,
}

/// Holds what one round leaves to wait for.
#[derive(Default)]
struct Round {
    /// For each slot with a part that could not run here, this holds the outcome that its later parts get too.
    slot_outcomes: HashMap<u16, Outcome>,
    held: Vec<Part>,
    outbound: BTreeMap<Incarnation, Vec<Part>>,
    unconfirmed: Vec<(Part, Value)>,
    /// Each ticket is labelled with an index into `unconfirmed`.
    tickets: Vec<(usize, Ticket)>,
}

impl<'a> Scatter<'a> {
    pub(crate) fn new(executor: &'a Executor, forwarder: &'a Forwarder, views: &'a Views) -> Self {
        Self { executor, forwarder, views, jobs: Vec::new(), pending: VecDeque::new() }
    }

    pub(crate) fn add_keyed(
        &mut self,
        index: usize,
        spec: &'static Spec,
        mut options: Options,
        command: Command,
        done: &mut Done<'_>,
    ) {
        let job = self.jobs.len();
        let args = command.args;
        let track = command.track;
        let layout = self.views.layout();
        let slot_of = |key: &[u8]| layout.slot_of(options.db, key);
        let first = slot_of(spec.keys.first_of(&args));
        // A client could not have known where to send a script without keys.
        if spec.keys.indexes(&args).next().is_none() {
            options.routing = Routing::Forward;
        }
        let merge = if let Handler::Keyed(_, merge) = spec.handler { merge } else { None };
        if merge.is_none() || spec.keys.indexes(&args).all(|key| slot_of(&args[key]) == first) {
            self.pending.push_back(Part::new(job, args, first..first + 1));
            self.jobs.push(Job { track, ..Job::new(index, spec, options, 1) });
            return;
        }
        if options.routing != Routing::Forward {
            return done(index, self.executor.dispatcher.refuse_cross_slot(options.db).into());
        }
        let keys = spec.keys.indexes(&args).map(|key| (slot_of(&args[key]), args[key].clone())).collect();
        let by_slot = spec.keys.split(&args, slot_of);
        self.jobs.push(Job { merge, keys, track, ..Job::new(index, spec, options, by_slot.len()) });
        self.pending.extend(by_slot.into_iter().map(|(slot, args)| Part::new(job, args, slot..slot + 1)));
    }

    /// Adds a sweep, cut into pieces. `is_exact` means that the command named its slots, so none of them may be left
    /// out.
    pub(crate) fn add_sweep(
        &mut self,
        index: usize,
        spec: &'static Spec,
        options: Options,
        command: Command,
        slots: impl IntoIterator<Item = Slots>,
        is_exact: bool,
    ) {
        let job = self.jobs.len();
        let before = self.pending.len();
        let covers_one_database = !is_exact && !spec.flags.contains(Flags::ALL_DATABASES);
        let bounds = if covers_one_database { self.views.layout().slots_of(options.db) } else { 0..SLOT_COUNT };
        for slots in slots {
            let slots = slots.start.max(bounds.start)..slots.end.min(bounds.end);
            let pieces =
                slots.clone().step_by(PIECE_SLOTS.into()).map(|start| start..slots.end.min(start + PIECE_SLOTS));
            self.pending.extend(pieces.map(|slots| Part::new(job, command.args.clone(), slots)));
        }
        let parts = self.pending.len() - before;
        let is_piece = is_exact && parts == 1 && options.routing != Routing::Forward;
        let merge = if let (Handler::Sweep(_, merge), false) = (&spec.handler, is_piece) { Some(*merge) } else { None };
        let skips_others = !is_exact && options.routing != Routing::Forward;
        self.jobs.push(Job { merge, skips_others, ..Job::new(index, spec, options, parts) });
    }

    /// Whether a write has been added for any slot but this one.
    pub(crate) fn has_write_outside(&self, slot: u16) -> bool {
        self.pending.iter().any(|part| part.slots != (slot..slot + 1) && self.jobs[part.job].writes())
    }

    /// Runs everything that has been added.
    pub(crate) async fn run(&mut self, done: &mut Done<'_>) {
        let replicator = &self.executor.replicator;
        let mut waiting_since = clock::monotonic();
        let mut is_first_round = true;
        while !self.pending.is_empty() {
            let changed = replicator.changed.notified();
            let mut round = Round::default();
            let view = self.views.get();
            if let Some(view) = &view {
                let start = clock::monotonic();
                while !self.take_turn(view, &mut round, done) {
                    tokio::task::yield_now().await;
                }
                // A part that is held after slow commands has not been waiting for its slot while they ran.
                waiting_since += clock::monotonic() - start;
                self.finish_round(view, round, done).await;
            }
            if clock::monotonic() > waiting_since + self.views.settings(Settings::hold_ms) && !is_first_round {
                for part in std::mem::take(&mut self.pending) {
                    let message = match view {
                        Some(_) => format!("CLUSTERDOWN Hash slot {} is not served at the moment", part.slots.start),
                        None => "CLUSTERDOWN This node has not joined a cluster yet".into(),
                    };
                    self.complete(&part, Some(Error::new(ErrorCode::Unavailable, message).into()), done);
                }
            } else if !self.pending.is_empty() {
                let _ = tokio::time::timeout(RECHECK, changed).await;
            }
            is_first_round = false;
        }
        self.jobs.clear();
    }

    /// Runs or sorts pending parts for a short while. Returns whether it got through them all.
    fn take_turn(&mut self, view: &View, round: &mut Round, done: &mut Done<'_>) -> bool {
        let mut batch = Batch::new(self.executor, view, &SystemClock, None);
        while let Some(mut part) = self.pending.pop_front() {
            let is_sweep = matches!(self.jobs[part.job].spec.handler, Handler::Sweep(..));
            // A copy from a disk may have the command's changes, but not the reply that would say so.
            let cannot_resend = |(version, at): (u64, Millis)| {
                view.map.may_have_restored_since(version) || clock::monotonic() > at + MAX_RESEND_MS
            };
            if part.in_doubt_since.is_some_and(cannot_resend) {
                self.complete(
                    &part,
                    Some(unknown("its primary was lost, and its slot may have come back from disk")),
                    done,
                );
                continue;
            }
            let result = if is_sweep {
                self.try_sweep(&mut batch, view, &mut part)
            } else {
                self.try_keyed(&mut batch, view, round, &part)
            };
            let job = &self.jobs[part.job];
            match result {
                Ok(value) if batch.tickets().is_empty() => self.complete(&part, Some(value), done),
                Ok(value) => {
                    round.tickets.extend(batch.tickets().drain(..).map(|ticket| (round.unconfirmed.len(), ticket)));
                    round.unconfirmed.push((part, value));
                }
                Err(Outcome::Elsewhere(_)) if job.skips_others => self.complete(&part, None, done),
                Err(Outcome::Elsewhere(primary)) if job.options.forwards(view) => {
                    round.outbound.entry(primary).or_default().push(part);
                }
                Err(Outcome::Elsewhere(primary)) => {
                    self.complete(&part, Some(view.moved(part.slots.start, primary).into()), done)
                }
                Err(_) => round.held.push(part),
            }
            batch.tickets().clear();
            if is_sweep || self.pending.len() % 256 == 255 {
                batch.read_clock();
            }
            if batch.is_turn_over() && !self.pending.is_empty() {
                return false;
            }
        }
        true
    }

    fn try_keyed(&self, batch: &mut Batch<'_>, view: &View, round: &mut Round, part: &Part) -> Result<Value, Outcome> {
        if let Some(&outcome) = round.slot_outcomes.get(&part.slots.start) {
            return Err(outcome);
        }
        let (spec, options) = (self.jobs[part.job].spec, self.jobs[part.job].options_of(part));
        let args = borrow(&part.args);
        let mut reply = ValueReply::default();
        let command = Prepared::new(spec, &args, options.db, view);
        match batch.run(command, &args, options, &mut reply) {
            Outcome::Done => Ok(reply.take()),
            outcome => Err(*round.slot_outcomes.entry(part.slots.start).or_insert(outcome)),
        }
    }

    /// Tries to run a part of a sweep here. If the job can merge results, the part is first cut down to slots that
    /// share a primary, and the rest is queued again.
    fn try_sweep(&mut self, batch: &mut Batch<'_>, view: &View, part: &mut Part) -> Result<Value, Outcome> {
        let job = &mut self.jobs[part.job];
        let primary = view.map.slots.get(part.slots.start).primary;
        let other = view.map.slots.within(part.slots.clone()).find(|(_, slot)| slot.primary != primary);
        if let Some((other, _)) = other.filter(|_| job.merge.is_some()) {
            self.pending.push_front(Part::new(part.job, part.args.clone(), other.start..part.slots.end));
            job.parts_left += 1;
            part.slots.end = other.start;
        }
        if job.skips_others && primary != view.me {
            return Err(Outcome::Elsewhere(primary));
        }
        batch.sweep(job.spec, part.slots.clone(), &borrow(&part.args), job.options)
    }

    /// Records a part's result, or with `None` that it was left out.
    fn complete(&mut self, part: &Part, value: Option<Value>, done: &mut Done<'_>) {
        let job = &mut self.jobs[part.job];

        let value = value.map(|value| match value.as_error() {
            Some(error) if part.in_doubt_since.is_some() && is_refusal(error) => unknown(&error.message),
            _ => value,
        });
        let Some(merge) = job.merge else { return done(job.index, value.unwrap_or_default()) };
        job.result_bytes += value.as_ref().map_or(0, Value::encoded_len);
        if let Err(error) = self.executor.dispatcher.reply_limit().check(job.result_bytes) {
            job.results = vec![(0, error.into())];
        } else {
            job.results.extend(value.map(|value| (part.slots.start, value)));
        }
        job.parts_left -= 1;
        if job.parts_left == 0 {
            done(job.index, merge.apply(std::mem::take(&mut job.results), &job.keys, job.writes()));
        }
    }
}

/// Whether the error may come from before a command is admitted, and so would tell the client that it has never run.
fn is_refusal(error: &v1::Error) -> bool {
    !matches!(error.code(), ErrorCode::Rejected | ErrorCode::OutcomeUnknown) || error.message.starts_with("MISCONF")
}

fn unknown(why: &str) -> Value {
    Error::unknown_outcome(why).into()
}
