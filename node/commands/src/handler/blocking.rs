//! What a row says about a command that can wait, such as `BLPOP`.
//!
//! The command's handler never waits. It answers null if there is nothing for it, and the router runs it again later.

use bytes::Bytes;
use ringcache_engine::observe::WakeCondition;
use ringcache_proto::v1::Value;

use crate::args::timeout_ms;

#[derive(Clone, Copy)]
pub struct Blocking {
    pub cue: WakeCondition,
    /// Reads from the command's words how it waits. The result is `None` if it does not.
    pub(crate) wait: fn(&[&[u8]]) -> Option<Wait>,
    /// Makes the command that puts back what this one has taken, from its words and its reply.
    pub(crate) give_back: Option<GiveBackFn>,
}

pub(crate) type GiveBackFn = fn(&[Bytes], Value) -> Vec<Bytes>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wait {
    /// `None` means for ever.
    pub limit_ms: Option<u64>,
    /// The command's outcome can change with time alone, so it is run again this often.
    pub retry_ms: Option<u64>,
    /// These are the indexes of the words that ask for the wait, such as `BLOCK` and its timeout. The list is empty for a
    /// command that always waits.
    pub option_words: Vec<usize>,
    /// Each pair has the index of a stream's key and the index of its id, where that id is `$` or `+`. Such an id stands for
    /// the end of the stream when the command began.
    pub relative_ids: Vec<(usize, usize)>,
}

impl Blocking {
    /// Describes a command whose last word is its timeout in seconds.
    pub(crate) const fn on(cue: WakeCondition) -> Self {
        Self { cue, wait: |args| Some(Wait::seconds(args[args.len() - 1])), give_back: None }
    }

    pub(crate) const fn waits(self, wait: fn(&[&[u8]]) -> Option<Wait>) -> Self {
        Self { wait, ..self }
    }

    pub(crate) const fn gives_back(self, give_back: GiveBackFn) -> Self {
        Self { give_back: Some(give_back), ..self }
    }

    /// Returns the command that undoes this one, for a client that has left before it got the reply. There is none if
    /// the command has taken nothing, or has only moved it to a place where it is safe.
    pub fn undo(&self, args: &[Bytes], reply: Value) -> Option<Vec<Bytes>> {
        let has_taken = matches!(reply.kind, Some(ringcache_proto::v1::value::Kind::Array(_)));
        self.give_back.filter(|_| has_taken).map(|give_back| give_back(args, reply))
    }
}

impl Wait {
    /// Reads a timeout in seconds. An invalid one is left for the handler to refuse.
    pub(crate) fn seconds(timeout: &[u8]) -> Self {
        Self { limit_ms: timeout_ms(timeout).ok().flatten(), ..Self::default() }
    }
}
