//! Chooses the entries that trimming removes.

use super::{Stream, StreamId};

/// A run has at most about this many entries, so that a follower can serve its own slots between two.
const ENTRIES_PER_RUN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trim {
    pub threshold: Threshold,
    /// Whether entries may be left if they share a block with one that stays.
    pub is_approximate: bool,
    /// No block is started on if that could remove more entries than this in all.
    pub limit: usize,
    pub references: References,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threshold {
    /// The newest entries stay, up to this many.
    MaxLen(usize),
    /// The entries from this id on stay.
    MinId(StreamId),
}

/// What removing an entry does about the groups that still need it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// The entry goes, and its id stays in their pending lists.
    #[default]
    Keep,
    /// The entry goes, from their pending lists too.
    Delete,
    /// The entry stays until every group has read and acknowledged it.
    AwaitAcknowledgement,
}

/// Adjacent entries that are removed together.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) first: StreamId,
    pub(crate) last: StreamId,
    pub(crate) len: usize,
}

/// Collects runs, and joins those that are adjacent.
#[derive(Default)]
struct Runs {
    runs: Vec<Run>,
    /// Whether nothing has been kept since the last run.
    is_adjacent: bool,
    removed: usize,
}

impl Runs {
    fn push(&mut self, run: Run) {
        match self.runs.last_mut().filter(|open| self.is_adjacent && open.len < ENTRIES_PER_RUN) {
            Some(open) => (open.last, open.len) = (run.last, open.len + run.len),
            None => self.runs.push(run),
        }
        self.is_adjacent = true;
        self.removed += run.len;
    }
}

impl Stream {
    /// Returns the entries that the trim removes.
    pub(crate) fn runs_to_trim(&self, trim: Trim) -> Vec<Run> {
        let mut runs = Runs::default();
        // Whether the threshold lets `len` entries go that end at this id, once `removed` others have gone.
        let may_go = |last: StreamId, len: usize, removed: usize| match trim.threshold {
            Threshold::MaxLen(max_len) => self.len() - removed - len >= max_len,
            Threshold::MinId(min_id) => last < min_id,
        };
        let awaits = trim.references == References::AwaitAcknowledgement;
        let read_by_all = awaits.then(|| self.groups.iter().map(|group| group.progress.last_id).min()).flatten();
        for block in self.log.blocks_from(StreamId::ZERO) {
            if runs.removed + block.len() > trim.limit || read_by_all.is_some_and(|id| id < block.base) {
                break;
            }
            let may_go_whole = may_go(block.newest, block.len(), runs.removed);
            if may_go_whole && !awaits {
                runs.push(Run { first: block.base, last: block.last, len: block.len() });
                continue;
            }
            if trim.is_approximate && trim.references == References::Keep {
                break;
            }
            for id in block.entries().map(|entry| entry.id) {
                if !may_go(id, 1, runs.removed) {
                    break;
                } else if awaits && self.is_needed(id) {
                    runs.is_adjacent = false;
                } else {
                    runs.push(Run { first: id, last: id, len: 1 });
                }
            }
            if !may_go_whole {
                break;
            }
        }
        runs.runs
    }
}
