//! This is the one loop by which every front runs the commands that have arrived together.
//!
//! It looks them all up and prefetches their keys, and then runs each in turn until it has to stop. A front supplies
//! its commands as [`Requests`], and what is particular to its protocol as a [`Responder`].

use std::ops::ControlFlow;

use ringcache_base::Reply;
use ringcache_base::clock::Clock;
use ringcache_cluster::View;
use ringcache_commands::{Handler, Spec, Words};
use ringcache_engine::replication::Ticket;
use ringcache_net::Client;

use crate::admission::Outcome;
use crate::batch::Batch;
use crate::executor::Executor;
use crate::options::Options;
use crate::prefetch::{ENTRY_LEAD, Prefetcher, Prepared};

/// A front passes at most this many commands at a time: enough to overlap their cache misses, and few enough that what
/// is prefetched stays in the cache.
pub const MAX_COMMANDS: usize = 64;

/// Gives access to the commands that have arrived.
pub trait Requests {
    fn count(&self) -> usize;

    /// Appends the words of one command.
    fn words<'a>(&'a self, index: usize, words: &mut Words<'a>);
}

/// Does a front's part in running its commands.
pub trait Responder {
    /// Finds a command's row and database. It is called once for each command, in order, before any of them runs.
    fn look_up(&mut self, index: usize, args: &[&[u8]]) -> Option<(&'static Spec, u8)>;

    /// Returns whether the replies so far should be sent before another command runs.
    fn is_full(&self) -> bool;

    /// Says what is to be done with a command. The front must [release](Batch::release) the batch before it does
    /// anything that may lock a shard. There is no batch while the node has no map.
    fn decide(&mut self, index: usize, command: Resolved, args: &[&[u8]], batch: Option<&mut Batch<'_>>) -> Decision;

    /// Returns where the next reply is to be written.
    fn reply(&mut self) -> &mut dyn Reply;

    /// Reports that a keyed command's reply has been written. The reply must wait for the tickets, which the front
    /// takes.
    fn answered(&mut self, index: usize, command: Prepared, args: &[&[u8]], tickets: &mut Vec<Ticket>);

    /// Hands over a command that cannot be answered at once. The front returns `Break` if the commands after it must
    /// wait for it.
    fn set_aside(&mut self, index: usize, command: Resolved, args: &[&[u8]]) -> ControlFlow<()>;
}

/// Holds the result of looking a command up.
#[derive(Clone, Copy)]
pub enum Resolved {
    Keyed(Prepared),
    /// The command has no keys, or the node has no map yet.
    Other(&'static Spec),
    Invalid,
}

pub enum Decision {
    /// The command is to run on this node's shards, if it may.
    Run(Prepared, Options),
    /// The front has answered the command by itself.
    Answered,
    SetAside,
}

/// Says why the loop has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Finished,
    /// The front is to send its replies.
    Full,
    /// The front is to send its replies, and let other tasks run.
    TurnOver,
    /// The next command has been set aside, and the others wait for it.
    SetAside,
}

/// Records how far a front has got with its commands.
#[derive(Default)]
pub struct Pipeline {
    /// This is empty until the commands have been looked up.
    pub commands: Vec<Resolved>,
    /// This is the index of the first command that has not been dealt with.
    pub next: usize,
}

impl Resolved {
    pub fn spec(self) -> Option<&'static Spec> {
        match self {
            Self::Keyed(Prepared { spec, .. }) | Self::Other(spec) => Some(spec),
            Self::Invalid => None,
        }
    }

    fn keyed(self) -> Option<Prepared> {
        if let Self::Keyed(command) = self { Some(command) } else { None }
    }
}

impl Pipeline {
    /// Starts again, for other commands.
    #[inline]
    pub fn reset(&mut self) {
        self.commands.clear();
        self.next = 0;
    }

    /// Runs commands from [`next`](Self::next) on.
    #[inline]
    pub fn run(
        &mut self,
        executor: &Executor,
        view: Option<&View>,
        clock: &dyn Clock,
        client: Option<&Client>,
        requests: &impl Requests,
        responder: &mut impl Responder,
    ) -> Stop {
        let mut batch: Option<Batch<'_>> = view.map(|view| Batch::new(executor, view, clock, client));
        if self.commands.is_empty() {
            self.look_up(view.zip(batch.as_mut()), requests, responder);
        }
        let mut args = Words::new();
        while let Some(&command) = self.commands.get(self.next) {
            if responder.is_full() {
                return Stop::Full;
            }
            if let Some(batch) = &mut batch {
                if batch.is_turn_over() {
                    return Stop::TurnOver;
                }
                if let Some(&Resolved::Keyed(later)) = self.commands.get(self.next + ENTRY_LEAD) {
                    later.prefetch_entry(&mut batch.shards);
                }
            }
            args.clear();
            requests.words(self.next, &mut args);
            let is_answered = match (responder.decide(self.next, command, &args, batch.as_mut()), &mut batch) {
                (Decision::Run(command, options), Some(batch)) => {
                    let command = command.refreshed(&args, options.db, batch.view());
                    let is_done = batch.run(command, &args, options, responder.reply()) == Outcome::Done;
                    if is_done {
                        responder.answered(self.next, command, &args, batch.tickets());
                    }
                    is_done
                }
                (Decision::Answered, _) => true,
                (Decision::Run(..), None) | (Decision::SetAside, _) => false,
            };
            if !is_answered && responder.set_aside(self.next, command, &args).is_break() {
                return Stop::SetAside;
            }
            self.next += 1;
        }
        Stop::Finished
    }

    #[inline]
    fn look_up(
        &mut self,
        mut joined: Option<(&View, &mut Batch<'_>)>,
        requests: &impl Requests,
        responder: &mut impl Responder,
    ) {
        let mut args = Words::new();
        let mut prefetcher = Prefetcher::default();
        for index in 0..requests.count() {
            args.clear();
            requests.words(index, &mut args);
            self.commands.push(match (responder.look_up(index, &args), &mut joined) {
                (Some((spec, db)), Some((view, batch))) if matches!(spec.handler, Handler::Keyed(..)) => {
                    let command = Prepared::new(spec, &args, db, view);
                    prefetcher.add(command, &mut batch.shards);
                    Resolved::Keyed(command)
                }
                (Some((spec, _)), _) => Resolved::Other(spec),
                (None, _) => Resolved::Invalid,
            });
        }
        if let Some((_, batch)) = joined {
            prefetcher.finish(self.commands.iter().filter_map(|command| command.keyed()), &mut batch.shards);
        }
    }
}
