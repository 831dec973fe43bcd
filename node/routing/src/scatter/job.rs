//! Describes a command on the slow path, and the parts into which it is cut.

use bytes::Bytes;
use ringcache_base::clock::Millis;
use ringcache_cluster::Slots;
use ringcache_commands::{Flags, Handler, Merge, Spec};
use ringcache_proto::v1::{Command, SlotRange, Value};

use crate::lanes::Lane;
use crate::options::Options;

/// Tracks one command, which runs as one or more parts.
pub(super) struct Job {
    pub(super) index: usize,
    pub(super) spec: &'static Spec,
    pub(super) options: Options,
    pub(super) track: bool,
    /// This combines the parts' results. It is `None` if the command has one part, whose result is the command's.
    pub(super) merge: Option<Merge>,
    /// If this is set, slots that another node leads are left out, rather than forwarded or redirected.
    pub(super) skips_others: bool,
    /// A command that has been split has its keys here, each with its slot.
    pub(super) keys: Vec<(u16, Bytes)>,
    pub(super) parts_left: usize,
    pub(super) results: Vec<(u16, Value)>,
    pub(super) result_bytes: usize,
}

pub(super) struct Part {
    pub(super) job: usize,
    pub(super) args: Vec<Bytes>,
    pub(super) slots: Slots,
    pub(super) lane: Option<Lane>,
    /// The part may have run, having been sent under this version of the map and at this time.
    pub(super) in_doubt_since: Option<(u64, Millis)>,
}

impl Job {
    pub(super) fn new(index: usize, spec: &'static Spec, options: Options, parts_left: usize) -> Self {
        Self {
            index,
            spec,
            options,
            track: false,
            merge: None,
            skips_others: false,
            keys: Vec::new(),
            parts_left,
            results: Vec::new(),
            result_bytes: 0,
        }
    }

    pub(super) fn writes(&self) -> bool {
        self.spec.flags.contains(Flags::WRITE)
    }

    /// Returns the command that the part's primary is to run.
    pub(super) fn command(&self, part: &Part) -> Command {
        let range = SlotRange { first: part.slots.start.into(), last: u32::from(part.slots.end) - 1 };
        let slots = matches!(self.spec.handler, Handler::Sweep(..)).then_some(range);
        Command { track: self.track, slots, ..self.options_of(part).for_primary(part.args.clone()) }
    }

    pub(super) fn options_of(&self, part: &Part) -> Options {
        Options { request: part.lane.as_ref().map(|lane| lane.id).or(self.options.request), ..self.options }
    }
}

impl Part {
    pub(super) fn new(job: usize, args: Vec<Bytes>, slots: Slots) -> Self {
        Self { job, args, slots, lane: None, in_doubt_since: None }
    }
}
